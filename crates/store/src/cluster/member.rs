//! A node's cluster tasks: listening for hints, sending heartbeats, and rescanning.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use pushbell_protocol::DeviceId;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use super::fetcher::Fetcher;
use super::{HintSender, Node, nodes, notify_channel};
use crate::clock;
use crate::db::{Connection, Database, Listener, Purpose};
use crate::error::Error;
use crate::live::ConnectedDevices;
use crate::mailbox::{BatchState, Hint, NodeId, devices};
use crate::tasks::Tasks;
use crate::writer::{Write, Writer};

const RETRY: Duration = Duration::from_millis(250);
pub(crate) const HEARTBEAT: Duration = Duration::from_secs(3);
/// A node with no heartbeat for this long counts as dead, and its devices as disconnected.
const LEASE: Duration = Duration::from_secs(15);
const SLICE: usize = 512;

pub(crate) struct Membership {
    pub(crate) id: NodeId,
    pub(crate) name: Arc<Mutex<String>>,
    pub(crate) database: Database,
    pub(crate) connected: Arc<ConnectedDevices>,
    pub(crate) writer: Writer,
    pub(crate) hint_sender: Arc<HintSender>,
    /// The listening connection has been replaced, so hints may have been missed.
    pub(crate) missed_hints: Notify,
}

impl Membership {
    /// Returns once other nodes can reach this one. The background work is spawned on `tasks`.
    pub(crate) async fn join(
        self: &Arc<Self>,
        tasks: &Tasks,
        rescan_interval: Duration,
    ) -> Result<(), Error> {
        let listener = self.database.listen(&notify_channel(self.id)).await?;
        self.heartbeat(None).await?;
        let first_listener = Mutex::new(Some(listener));
        tasks.spawn("cluster listener", self.clone(), move |this| {
            this.keep_listening(first_listener.lock().take())
        });
        tasks.spawn("rescans", self.clone(), move |this| {
            this.keep_rescanning(rescan_interval)
        });
        tasks.spawn("heartbeat", self.clone(), Self::send_heartbeats);
        tasks.spawn("hint sender", self.clone(), |this| async move {
            this.hint_sender.run(&this.database).await
        });
        Ok(())
    }

    /// Sends the last hints and deletes this node's row, which invalidates all its routes at once.
    pub(crate) async fn leave(&self) -> Result<(), Error> {
        self.hint_sender.flush(&self.database).await?;
        let id = self.id;
        self.database
            .with_connection_for(Purpose::Cluster, async move |db| {
                nodes::delete(db, id).await
            })
            .await
    }

    async fn keep_listening(self: Arc<Self>, mut first: Option<Listener>) {
        let (fetcher, fetching) = Fetcher::new(&self.database, &self.connected);
        let listening = async {
            loop {
                let listener = match first.take() {
                    Some(listener) => listener,
                    None => self.reconnect().await,
                };
                let Err(error) = self.listen(listener, &fetcher).await;
                tracing::warn!(%error, "cannot hear from other nodes; their messages wait in the database");
            }
        };
        tokio::join!(listening, fetching);
    }

    async fn reconnect(&self) -> Listener {
        loop {
            if let Ok(listener) = self.database.listen(&notify_channel(self.id)).await {
                tracing::info!("hearing from other nodes again");
                self.missed_hints.notify_one();
                return listener;
            }
            sleep(RETRY).await;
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
            self.apply_hints(hints.filter_map(|hint| fetcher.try_queue(hint).err()));
        }
    }

    fn apply_hints(&self, hints: impl Iterator<Item = Hint>) {
        let absent = hints
            .filter(|hint| !self.connected.apply_hint(*hint))
            .map(|hint| hint.device.0);
        let absent: Vec<_> = absent.collect();
        // These devices' routes are stale, and a new connection on another node may be waiting for
        // them to be cleared.
        if !absent.is_empty() {
            self.writer.try_enqueue(ClearRoutes(absent));
        }
    }

    async fn keep_rescanning(self: Arc<Self>, interval: Duration) {
        loop {
            let _ = timeout(interval, self.missed_hints.notified()).await;
            let misrouted = rescan(&self.database, &self.connected).await;
            for slice in misrouted.chunks(SLICE) {
                // If the queue stays full, the next rescan finds them again.
                let _ = self.writer.enqueue(RestoreRoutes(slice.to_vec())).await;
            }
        }
    }

    async fn send_heartbeats(self: Arc<Self>) {
        let (mut up_since, mut pause) = (Instant::now(), HEARTBEAT);
        loop {
            sleep(pause).await;
            // After an outage every node looks dead, so give them time for a heartbeat.
            let lease = (up_since.elapsed() > HEARTBEAT * 2).then_some(LEASE);
            pause = HEARTBEAT;
            if self.heartbeat(lease).await.is_err() {
                (up_since, pause) = (Instant::now(), RETRY);
            }
        }
    }

    /// Records a heartbeat. With a `lease`, also deletes nodes whose last heartbeat is older than
    /// that.
    async fn heartbeat(&self, lease: Option<Duration>) -> Result<(), Error> {
        let (id, node) = (
            self.id,
            Node::this(self.name.lock().clone(), self.writer.activity()),
        );
        let heartbeat = async move |db: &mut _| {
            nodes::heartbeat(db, id, &node).await?;
            let all_read_uncounted = nodes::all_read_uncounted(db).await?;
            if let Some(lease) = lease {
                nodes::delete_expired(db, id, clock::millis(lease)).await?;
            }
            Ok(all_read_uncounted)
        };
        let database = &self.database;
        let is_allowed = database
            .with_connection_for(Purpose::Cluster, heartbeat)
            .await?;
        let was_allowed = self.writer.allow_uncounted(is_allowed);
        if was_allowed && !is_allowed {
            tracing::error!(
                "a node of an older release has returned, and misreads the newest messages; stop it"
            );
        }
        Ok(())
    }
}

/// Gives each local connection its device's stored position and connection number, in case a hint
/// was lost.
///
/// A failover may lose recent commits. This returns the connections whose routes it has lost, and
/// closes those whose devices are gone, for that reason or another.
pub(crate) async fn rescan(
    database: &Database,
    connected: &ConnectedDevices,
) -> Vec<(DeviceId, i64)> {
    let mut misrouted = Vec::new();
    for slice in connected.all().chunks(SLICE) {
        // Before the query, so that each of these numbers has been committed by then.
        let numbers = Vec::from_iter(slice.iter().map(|(_, inbox)| inbox.connection_number()));
        let rows = loop {
            let ids = Vec::from_iter(slice.iter().map(|&((id, _), _)| id));
            let find = async move |db: &mut _| {
                let mut rows = devices::find(db, &ids).await?;
                devices::add_uncounted(db, &mut rows).await?;
                Ok(rows)
            };
            match database.with_connection(find).await {
                Ok(rows) => break HashMap::<_, _>::from_iter(rows),
                Err(_) => sleep(RETRY).await,
            }
        };
        for (((id, dialect), inbox), number) in slice.iter().zip(numbers) {
            match rows.get(id).filter(|device| device.dialect == *dialect) {
                Some(device) => {
                    inbox.apply_hint(Hint::of(*id, device));
                    let lost = number.filter(|&number| device.has_lost_route(number));
                    misrouted.extend(lost.map(|number| (*id, number)));
                }
                None if number.is_some() => inbox.mark_removed(),
                None => {}
            }
        }
    }
    misrouted
}

/// Routes devices to this node again, each with the number of its connection.
struct RestoreRoutes(Vec<(DeviceId, i64)>);

impl Write for RestoreRoutes {
    type Output = ();

    fn devices(&self) -> Vec<DeviceId> {
        self.0.iter().map(|&(device, _)| device).collect()
    }

    async fn apply(
        writes: &[&Self],
        _: &mut Connection,
        state: &mut BatchState,
    ) -> Result<Vec<()>, Error> {
        for &(device, connection) in writes.iter().flat_map(|write| &write.0) {
            state.restore_route(device, connection);
        }
        Ok(vec![(); writes.len()])
    }
}

/// Clears the route of each listed device that is no longer connected to this node.
///
/// This write may be dropped, because the next hint for such a device queues it again.
pub(crate) struct ClearRoutes(pub(crate) Vec<DeviceId>);

impl Write for ClearRoutes {
    type Output = ();

    fn devices(&self) -> Vec<DeviceId> {
        self.0.clone()
    }

    async fn apply(
        writes: &[&Self],
        _: &mut Connection,
        state: &mut BatchState,
    ) -> Result<Vec<()>, Error> {
        for &device in writes.iter().flat_map(|write| &write.0) {
            state.clear_route(device);
        }
        Ok(vec![(); writes.len()])
    }
}
