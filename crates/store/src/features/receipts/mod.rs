//! Receipts, and the senders who wait for one's outcome.

mod sql;
mod watcher;
mod writes;

use std::time::{Duration, SystemTime};

use futures_util::future::BoxFuture;
use pushbell_protocol::receipt::ReceiptState;
use pushbell_protocol::{MessageRef, Position};
use tokio::time::timeout;

use self::watcher::ReceiptWatcher;
pub(super) use self::watcher::watch;
use self::writes::ReceiptUpdate;
pub(super) use self::writes::expire;
use crate::clock;
use crate::db::Connection;
use crate::error::Error;
use crate::mailbox::BatchState;
use crate::mailbox::invariants::Invariant;
use crate::mailbox::space::{LARGEST_SHARE_OF_MARGIN, ROW_BYTES};
use crate::store::{Mailbox, Store};
use crate::writer::Feature;

/// What has become of a message, and when.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Receipt {
    state: ReceiptState,
    stored_at: i64,
    expires_at: Option<i64>,
    sent_at: Option<i64>,
    ended_at: Option<i64>,
}

impl Receipt {
    /// The message's current state.
    pub fn state(&self) -> ReceiptState {
        self.state
    }

    /// When the message was accepted.
    pub fn stored_at(&self) -> SystemTime {
        clock::time(self.stored_at)
    }

    /// When the message's TTL runs out. `None` if it was stored as a channel's version.
    pub fn expires_at(&self) -> Option<SystemTime> {
        self.expires_at.map(clock::time)
    }

    /// When the message was first sent to its device.
    pub fn sent_at(&self) -> Option<SystemTime> {
        self.sent_at.map(clock::time)
    }

    /// When the message reached its outcome.
    pub fn ended_at(&self) -> Option<SystemTime> {
        self.ended_at.map(clock::time)
    }

    fn new(now: i64, expires_at: Option<i64>) -> Self {
        Self {
            state: ReceiptState::Stored,
            stored_at: now,
            expires_at,
            sent_at: None,
            ended_at: None,
        }
    }

    fn advance(&mut self, next: ReceiptState, now: i64) {
        // Record the send even after an outcome: a message may be withdrawn while it is in flight.
        if next == ReceiptState::Sent {
            self.sent_at.get_or_insert(now);
        }
        if self.state.may_become(next) {
            self.state = next;
            self.ended_at = next.is_outcome().then_some(now);
        }
    }
}

#[derive(Default)]
pub(super) struct Receipts {
    watcher: ReceiptWatcher,
}

impl Feature for Receipts {
    /// Receipts outlive their messages, so the message quotas do not limit them. While the store is nearly
    /// full, they count towards the space that a device holds.
    fn load<'a>(
        &'a self,
        db: &'a mut Connection,
        state: &'a mut BatchState,
    ) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async {
            let is_nearly_full = state.space.is_nearly_full();
            for (&device, count) in state.receipts.iter_mut().filter(|_| is_nearly_full) {
                *count = sql::count(db, device, LARGEST_SHARE_OF_MARGIN / ROW_BYTES + 1).await?;
            }
            Ok(())
        })
    }

    fn save<'a>(
        &'a self,
        db: &'a mut Connection,
        state: &'a mut BatchState,
    ) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(writes::save(db, &state.changes, state.now))
    }

    fn invariants(&self) -> &'static [Invariant] {
        &[Invariant { problem: "open receipts whose messages are gone", sql: "SELECT device AS id FROM receipts r WHERE device > $1 AND device <= $2 AND ended_at IS NULL
                      AND NOT EXISTS (SELECT 1 FROM messages m WHERE m.device = r.device AND m.position = r.position)" },]
    }
}

impl Mailbox {
    /// Records in a message's receipt, if any, that it was sent or how the device handled it.
    /// Returns once queued. The caller must still call [`Mailbox::ack`].
    pub async fn report(&self, position: Position, state: ReceiptState) -> Result<(), Error> {
        self.store.report(self.reference(position), state).await
    }
}

impl Store {
    pub(super) async fn report(
        &self,
        message: MessageRef,
        event: ReceiptState,
    ) -> Result<(), Error> {
        self.writer().enqueue(ReceiptUpdate(message, event)).await
    }

    /// A message's receipt, if its sender asked for one and the receipt has not expired.
    pub async fn receipt(&self, message: MessageRef) -> Result<Option<Receipt>, Error> {
        let find = async move |db: &mut _| sql::find(db, &[message]).await;
        let found = self.database().with_connection(find).await?;
        Ok(found.first().map(|&(_, receipt)| receipt))
    }

    /// Like [`Store::receipt`], but first waits up to `longest_wait` for the outcome, on any node.
    /// Returns early if 10,000 senders are waiting already, or once the store starts draining.
    pub async fn outcome(
        &self,
        message: MessageRef,
        longest_wait: Duration,
    ) -> Result<Option<Receipt>, Error> {
        let known = self.receipt(message).await?;
        let is_open = known.is_some_and(|receipt| !receipt.state.is_outcome());
        if !is_open || longest_wait.is_zero() {
            return Ok(known);
        }
        let Some(outcome) = self.feature::<Receipts>().watcher.add(message) else {
            return Ok(known);
        };
        let waited = tokio::select! {
            waited = timeout(longest_wait, outcome) => waited.ok().and_then(Result::ok),
            () = self.draining() => None,
        };
        match waited {
            Some(receipt) => Ok(Some(receipt)),
            None => self.receipt(message).await,
        }
    }
}
