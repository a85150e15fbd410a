//! Fetches the messages that other nodes have stored for this node's devices, up to 512 per query.
//! This is only an optimization: if a fetch fails, the connection reads its own mailbox.

use std::collections::HashMap;
use std::sync::Arc;

use pushbell_protocol::MessageRef;
use tokio::sync::mpsc;

use crate::db::Database;
use crate::live::{ConnectedDevices, Inbox};
use crate::mailbox::{Hint, messages};

const CAPACITY: usize = 4_096;
const PER_QUERY: usize = 512;

pub(super) struct Fetcher<'a> {
    connected: &'a ConnectedDevices,
    queue: mpsc::Sender<(Hint, Arc<Inbox>)>,
}

impl<'a> Fetcher<'a> {
    /// Also returns the future that does the fetching, which the caller must poll.
    pub(super) fn new(
        database: &Database,
        connected: &'a ConnectedDevices,
    ) -> (Self, impl Future<Output = ()>) {
        let (queue, mut queued) = mpsc::channel(CAPACITY);
        let work = async move {
            let mut batch = Vec::new();
            while queued.recv_many(&mut batch, PER_QUERY).await > 0 {
                fetch(database, &batch).await;
                batch
                    .drain(..)
                    .for_each(|(hint, inbox)| inbox.apply_hint(hint));
            }
        };
        (Self { connected, queue }, work)
    }

    /// Queues a fetch of the hinted message. If it cannot, it returns the hint for the caller to
    /// apply.
    pub(super) fn try_queue(&self, hint: Hint) -> Result<(), Hint> {
        let inbox = hint
            .previous
            .and_then(|_| self.connected.inbox(hint.device));
        // A message with TTL 0 goes only to the connection that was open when it was stored.
        let inbox = inbox.filter(|inbox| inbox.connection_number() == Some(hint.connection));
        self.queue
            .try_send((hint, inbox.ok_or(hint)?))
            .or(Err(hint))
    }
}

async fn fetch(database: &Database, batch: &[(Hint, Arc<Inbox>)]) {
    let awaited = batch.iter().filter_map(|(hint, inbox)| {
        let (device, position) = (hint.device.0, hint.position);
        Some((MessageRef { device, position }, (hint.previous?, inbox)))
    });
    let awaited: HashMap<_, _> = awaited.collect();
    let wanted = Vec::from_iter(awaited.keys().copied());
    let find = async move |db: &mut _| messages::find(db, &wanted).await;
    for (device, message) in database.with_connection(find).await.unwrap_or_default() {
        let position = message.position;
        if let Some((previous, inbox)) = awaited.get(&MessageRef { device, position }) {
            inbox.deliver(*previous, message);
        }
    }
}
