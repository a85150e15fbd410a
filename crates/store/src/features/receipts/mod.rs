//! Receipts, and the senders who wait for one's outcome.

pub(crate) mod sql;
pub(crate) mod writes;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use pushbell_protocol::MessageRef;
use pushbell_protocol::receipt::State;
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::time::{sleep, timeout};

use crate::clock;
use crate::db::Database;
use crate::error::Error;
use crate::store::Store;

/// Any more are answered at once.
const WAITERS: usize = 10_000;
const SLICE: usize = 512;
const SHORTEST_PAUSE: Duration = Duration::from_millis(25);
/// So that waiters cost the database at most 5,000 rows a second.
const PAUSE_PER_WAITER: Duration = Duration::from_micros(200);

/// What has become of a message, and when.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Receipt {
    pub(crate) state: State,
    pub(crate) stored_at: i64,
    pub(crate) expires_at: Option<i64>,
    pub(crate) sent_at: Option<i64>,
    pub(crate) ended_at: Option<i64>,
}

impl Receipt {
    /// How far it has come.
    pub fn state(&self) -> State {
        self.state
    }

    /// When it was accepted.
    pub fn stored_at(&self) -> SystemTime {
        clock::time(self.stored_at)
    }

    /// When its TTL runs out. One that became a channel's version has none.
    pub fn expires_at(&self) -> Option<SystemTime> {
        self.expires_at.map(clock::time)
    }

    /// When it was first sent to its device.
    pub fn sent_at(&self) -> Option<SystemTime> {
        self.sent_at.map(clock::time)
    }

    /// When it reached its outcome.
    pub fn ended_at(&self) -> Option<SystemTime> {
        self.ended_at.map(clock::time)
    }

    pub(crate) fn new(now: i64, expires_at: Option<i64>) -> Self {
        Self {
            state: State::Stored,
            stored_at: now,
            expires_at,
            sent_at: None,
            ended_at: None,
        }
    }

    pub(crate) fn advance(&mut self, next: State, now: i64) {
        // Even after an outcome: a message may be withdrawn while it is on the wire.
        if next == State::Sent {
            self.sent_at.get_or_insert(now);
        }
        if self.state.may_become(next) {
            self.state = next;
            self.ended_at = next.is_outcome().then_some(now);
        }
    }
}

impl Store {
    /// A message's receipt, if its sender asked for one and it has not been forgotten.
    pub async fn receipt(&self, message: MessageRef) -> Result<Option<Receipt>, Error> {
        let find = async move |db: &mut _| sql::find(db, &[message]).await;
        let found = self.database().with_connection(find).await?;
        Ok(found.first().map(|&(_, receipt)| receipt))
    }

    /// Like [`Store::receipt`], but first waits for the outcome, on any node, for up to `patience`.
    /// It waits less if too many do, or once the store drains.
    pub async fn outcome(
        &self,
        message: MessageRef,
        patience: Duration,
    ) -> Result<Option<Receipt>, Error> {
        let known = self.receipt(message).await?;
        let (sender, outcome) = oneshot::channel();
        let is_open = known.is_some_and(|receipt| !receipt.state.is_outcome());
        if !is_open
            || patience.is_zero()
            || self
                .receipt_watcher()
                .waiters
                .try_send((message, sender))
                .is_err()
        {
            return Ok(known);
        }
        match timeout(patience, outcome).await {
            Ok(Ok(receipt)) => Ok(Some(receipt)),
            _ => self.receipt(message).await,
        }
    }
}

type Waiter = (MessageRef, oneshot::Sender<Receipt>);

/// Reads the receipts of all who wait together. Asking the database works on any node and after any
/// failure, and while nobody waits it costs nothing.
pub(crate) struct ReceiptWatcher {
    waiters: mpsc::Sender<Waiter>,
    dismissed: Arc<Notify>,
}

impl ReceiptWatcher {
    pub(crate) fn spawn(database: Database) -> Self {
        let (waiters, arrivals) = mpsc::channel(WAITERS);
        let dismissed = Arc::<Notify>::default();
        let dismissal = dismissed.clone().notified_owned();
        tokio::spawn(async move {
            tokio::select! {
                () = watch(&database, arrivals) => {}
                () = dismissal => {}
            }
        });
        Self { waiters, dismissed }
    }

    pub(crate) fn ask_to_close(&self) {
        self.dismissed.notify_one();
    }
}

async fn watch(database: &Database, mut arrivals: mpsc::Receiver<Waiter>) {
    let mut waiters = Vec::new();
    while let Some(first) = arrivals.recv().await {
        waiters.push(first);
        while !waiters.is_empty() {
            sleep(SHORTEST_PAUSE + PAUSE_PER_WAITER * waiters.len() as u32).await;
            waiters.extend(std::iter::from_fn(|| arrivals.try_recv().ok()).take(WAITERS));
            waiters.retain(|(_, sender)| !sender.is_closed());
            waiters.truncate(WAITERS);
            let outcomes = outcomes(database, &waiters).await;
            for (message, sender) in
                waiters.extract_if(.., |(message, _)| outcomes.contains_key(message))
            {
                let _ = sender.send(outcomes[&message]);
            }
        }
    }
}

/// A failed read finds none, and the next round tries again.
async fn outcomes(database: &Database, waiters: &[Waiter]) -> HashMap<MessageRef, Receipt> {
    let mut outcomes = HashMap::new();
    for slice in waiters.chunks(SLICE) {
        let wanted: Vec<_> = slice.iter().map(|&(message, _)| message).collect();
        let find = async move |db: &mut _| sql::find(db, &wanted).await;
        let found = database.with_connection(find).await.unwrap_or_default();
        outcomes.extend(
            found
                .into_iter()
                .filter(|(_, receipt)| receipt.state.is_outcome()),
        );
    }
    outcomes
}
