//! A node's own part: it listens for hints, shows that it is alive, and rescans.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use super::fetcher::Fetcher;
use super::{Hint, NodeId, nodes, notify_channel};
use crate::clock;
use crate::db::{Database, Listener};
use crate::error::Error;
use crate::live::ConnectedDevices;
use crate::mailbox::devices;
use crate::writer::op::Op;
use crate::writer::task::Writer;

const RETRY: Duration = Duration::from_millis(250);
const HEARTBEAT: Duration = Duration::from_secs(3);
/// A node that is silent for this long counts as dead, and its devices as absent.
const LEASE: Duration = Duration::from_secs(15);
const SLICE: usize = 512;

#[derive(Clone)]
pub(crate) struct Membership {
    pub(crate) id: NodeId,
    pub(crate) database: Database,
    pub(crate) connected: Arc<ConnectedDevices>,
    pub(crate) writer: Writer,
}

impl Membership {
    /// Returns once other nodes can reach this one, with the work that keeps it so.
    pub(crate) async fn join(
        self,
        rescan_interval: Duration,
    ) -> Result<impl Future<Output = ()>, Error> {
        let listener = self.database.listen(&notify_channel(self.id)).await?;
        self.beat(None).await?;
        Ok(async move {
            let missed = Notify::new();
            let (fetcher, fetching) = Fetcher::new(&self.database, &self.connected);
            tokio::join!(
                self.keep_listening(listener, &fetcher, &missed),
                fetching,
                self.keep_rescanning(&missed, rescan_interval),
                self.keep_beating(),
                self.connected.hint_sender.run(&self.database),
            );
        })
    }

    /// Sends the last hints, and gives up every route at once.
    pub(crate) async fn leave(&self) -> Result<(), Error> {
        self.connected.hint_sender.flush(&self.database).await?;
        let id = self.id;
        self.database
            .with_connection(async move |db| nodes::delete(db, id).await)
            .await
    }

    async fn keep_listening(&self, mut listener: Listener, fetcher: &Fetcher<'_>, missed: &Notify) {
        loop {
            let Err(error) = self.listen(listener, fetcher).await;
            tracing::warn!(%error, "cannot hear from other nodes; their messages wait in the database");
            listener = loop {
                match self.database.listen(&notify_channel(self.id)).await {
                    Ok(listener) => break listener,
                    Err(_) => sleep(RETRY).await,
                }
            };
            tracing::info!("hearing from other nodes again");
            missed.notify_one();
        }
    }

    async fn listen(
        &self,
        mut listener: Listener,
        fetcher: &Fetcher<'_>,
    ) -> Result<Infallible, Error> {
        loop {
            let payload = listener.next().await?;
            let hints = payload.split(' ').filter_map(Hint::parse);
            self.take(hints.filter_map(|hint| fetcher.try_queue(hint).err()));
        }
    }

    fn take(&self, hints: impl Iterator<Item = Hint>) {
        let absent = hints
            .filter(|hint| !self.connected.apply_hint(*hint))
            .map(|hint| hint.holder.0);
        let absent: Vec<_> = absent.collect();
        // Their routes are stale, and a successor elsewhere may be waiting for them to go.
        if !absent.is_empty() {
            self.writer.try_enqueue(Op::Leave(absent));
        }
    }

    async fn keep_rescanning(&self, missed: &Notify, interval: Duration) {
        loop {
            let _ = timeout(interval, missed.notified()).await;
            rescan(&self.database, &self.connected).await;
        }
    }

    async fn keep_beating(&self) {
        let (mut up_since, mut pause) = (Instant::now(), HEARTBEAT);
        loop {
            sleep(pause).await;
            // After an outage all look dead, until they have had time to show otherwise.
            let lease = (up_since.elapsed() > HEARTBEAT * 2).then_some(LEASE);
            pause = HEARTBEAT;
            if self.beat(lease).await.is_err() {
                (up_since, pause) = (Instant::now(), RETRY);
            }
        }
    }

    /// With a lease, it also ends the nodes whose own has run out.
    async fn beat(&self, lease: Option<Duration>) -> Result<(), Error> {
        let (id, node) = (self.id, self.connected.this_node());
        let beat = async move |db: &mut _| {
            nodes::beat(db, id, &node).await?;
            match lease {
                Some(lease) => nodes::delete_silent(db, id, clock::millis(lease)).await,
                None => Ok(()),
            }
        };
        self.database.with_connection(beat).await
    }
}

/// Tells each connected device where its mailbox stands.
pub(crate) async fn rescan(database: &Database, connected: &ConnectedDevices) {
    for slice in connected.devices().chunks(SLICE) {
        let rows = loop {
            let slice = slice.to_vec();
            let find = async move |db: &mut _| devices::find(db, &slice).await;
            match database.with_connection(find).await {
                Ok(rows) => break rows,
                Err(_) => sleep(RETRY).await,
            }
        };
        for (id, device) in rows {
            connected.apply_hint(Hint::of(id, &device));
        }
    }
}
