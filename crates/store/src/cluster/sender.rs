//! Sends hints to other nodes. It does so after the writer's commit rather than in it, since
//! `NOTIFY` holds a server-wide lock until the commit is on disk.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::sleep;

use super::{nodes, notify_channel};
use crate::db::{Database, Purpose};
use crate::error::Error;
use crate::mailbox::{Changes, DeviceKey, Hint, NodeId};
use crate::writer::Feature;

/// The most hints kept during an outage. Further ones are dropped, and the next rescan covers them.
const CAPACITY: usize = 65_536;
/// A payload has to stay under 8,000 bytes, and a hint has at most 107.
const HINTS_PER_PAYLOAD: usize = 74;
const RETRY: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(crate) struct HintSender {
    waiting: Mutex<HashMap<(NodeId, DeviceKey), Hint>>,
    added: Notify,
}

impl Feature for HintSender {
    fn committed(&self, changes: &Changes) {
        for &(node, hint) in &changes.hints {
            let mut waiting = self.waiting.lock();
            if waiting.len() < CAPACITY {
                waiting
                    .entry((node, hint.device))
                    .or_insert(hint)
                    .merge(hint);
            }
            self.added.notify_one();
        }
    }
}

impl HintSender {
    /// There is no timer: each round sends the hints that came during the last one.
    pub(super) async fn run(&self, database: &Database) {
        loop {
            self.added.notified().await;
            while self.flush(database).await.is_err() {
                sleep(RETRY).await;
            }
        }
    }

    /// Cancel-safe: a hint stays until it has been sent.
    pub(super) async fn flush(&self, database: &Database) -> Result<(), Error> {
        let hints = self.waiting.lock().clone();
        let mut by_node = HashMap::<NodeId, Vec<String>>::new();
        for (&(node, _), hint) in &hints {
            by_node.entry(node).or_default().push(hint.to_string());
        }
        let mut payloads = Vec::new();
        for (node, hints) in by_node {
            payloads.extend(
                hints
                    .chunks(HINTS_PER_PAYLOAD)
                    .map(|some| (notify_channel(node), some.join(" "))),
            );
        }
        if payloads.is_empty() {
            return Ok(());
        }
        database
            .with_connection_for(Purpose::Cluster, async move |db| {
                nodes::notify(db, &payloads).await
            })
            .await?;
        let mut waiting = self.waiting.lock();
        waiting.retain(|key, hint| hints.get(key) != Some(hint));
        waiting.shrink_to(HINTS_PER_PAYLOAD);
        Ok(())
    }
}
