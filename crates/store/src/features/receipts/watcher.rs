//! Polls the receipts that senders wait for, up to 512 per query. Polling the database works on any
//! node and after any failure, and costs nothing while nobody waits.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use pushbell_protocol::MessageRef;
use tokio::sync::{Notify, oneshot};
use tokio::time::sleep;

use super::{Receipt, Receipts, sql};
use crate::store::Store;

/// Beyond this limit, senders get the current state without waiting.
const MAX_WAITERS: usize = 10_000;
const SLICE: usize = 512;
const SHORTEST_PAUSE: Duration = Duration::from_millis(25);
/// So that waiters cost the database at most 5,000 rows a second.
const PAUSE_PER_WAITER: Duration = Duration::from_micros(200);

type Waiter = (MessageRef, oneshot::Sender<Receipt>);

#[derive(Default)]
pub(super) struct ReceiptWatcher {
    waiters: Mutex<Vec<Waiter>>,
    added: Notify,
}

impl ReceiptWatcher {
    /// Returns `None` if too many are waiting.
    pub(super) fn add(&self, message: MessageRef) -> Option<oneshot::Receiver<Receipt>> {
        let mut waiters = self.waiters.lock();
        (waiters.len() < MAX_WAITERS).then(|| {
            let (sender, outcome) = oneshot::channel();
            waiters.push((message, sender));
            self.added.notify_one();
            outcome
        })
    }

    /// Drops canceled waiters, and returns the messages that the others wait for.
    fn wanted(&self) -> Vec<MessageRef> {
        let mut waiters = self.waiters.lock();
        waiters.retain(|(_, sender)| !sender.is_closed());
        waiters.iter().map(|&(message, _)| message).collect()
    }

    fn answer(&self, outcomes: &HashMap<MessageRef, Receipt>) {
        let mut waiters = self.waiters.lock();
        for (message, sender) in
            waiters.extract_if(.., |(message, _)| outcomes.contains_key(message))
        {
            let _ = sender.send(outcomes[&message]);
        }
    }
}

pub(crate) async fn watch(store: Store) {
    let watcher = &store.feature::<Receipts>().watcher;
    loop {
        let count = watcher.waiters.lock().len();
        if count == 0 {
            watcher.added.notified().await;
        }
        sleep(SHORTEST_PAUSE + PAUSE_PER_WAITER * count as u32).await;
        for slice in watcher.wanted().chunks(SLICE) {
            let wanted = slice.to_vec();
            let find = async move |db: &mut _| sql::find(db, &wanted).await;
            // After a failed read, the next round tries again.
            let mut found = store
                .database()
                .with_connection(find)
                .await
                .unwrap_or_default();
            found.retain(|(_, receipt)| receipt.state.is_outcome());
            watcher.answer(&HashMap::from_iter(found));
        }
    }
}
