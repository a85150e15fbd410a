use std::sync::Arc;
use std::time::Duration;

use pushbell_protocol::{ChannelId, DeviceId, Dialect, MessageRef, Subscription};
use tokio::sync::Mutex;
use tokio::task::AbortHandle;
use tokio::time::timeout;

use crate::apps::Directory;
use crate::expiry::Expiry;
use crate::hub::{Hub, Inbox};
use crate::sql::Database;
use crate::tables::channels::Ending;
use crate::write::{Op, Resumption, Writer};
use crate::{Accepted, Backlog, Error, Limits, Location, Mailbox, OpenError, Push, PushRefusal};

/// How long a new connection waits for the old one's last acks.
const HANDOVER_TIMEOUT: Duration = Duration::from_millis(500);
const TURN_TIMEOUT: Duration = Duration::from_secs(10);
/// How long each step of closing may take.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(3);

/// All mailboxes. Clones share one store.
#[derive(Clone)]
pub struct Store(Arc<Shared>);

struct Shared {
    database: Database,
    hub: Arc<Hub>,
    writer: Writer,
    expiry: Option<AbortHandle>,
    bulk_turn: Mutex<()>,
    directory: Directory,
    limits: Limits,
}

impl Shared {
    async fn open(location: &Location, limits: Limits) -> Result<Self, OpenError> {
        let database = Database::open(location).await?;
        let hub = Arc::<Hub>::default();
        let writer = Writer::spawn(database.clone(), hub.clone(), limits);
        Ok(Self {
            database,
            hub,
            writer,
            expiry: None,
            bulk_turn: Mutex::default(),
            directory: Directory::default(),
            limits,
        })
    }
}

impl Store {
    /// Connects, migrates the schema, and starts writing and expiring in the background.
    pub async fn open(location: &Location, limits: Limits) -> Result<Self, OpenError> {
        let mut shared = Shared::open(location, limits).await?;
        let expiry = Expiry {
            database: shared.database.clone(),
            hub: shared.hub.clone(),
            writer: shared.writer.clone(),
            limits,
        };
        shared.expiry = Some(tokio::spawn(expiry.run()).abort_handle());
        Ok(Self(shared.into()))
    }

    /// Opens the store for an operator's command, beside a server or not. It expires nothing, since
    /// it knows neither the server's limits nor its devices.
    pub async fn administer(location: &Location) -> Result<Self, OpenError> {
        Ok(Self(
            Shared::open(location, Limits::default()).await?.into(),
        ))
    }

    /// Stores a message and tells its device. Success means that the commit is on disk.
    pub async fn push(&self, push: Push) -> Result<Result<Accepted, PushRefusal>, Error> {
        self.writer().ask(|reply| Op::Push(push, reply)).await
    }

    /// Deletes a message, if it is still waiting.
    pub async fn withdraw(&self, message: MessageRef) -> Result<(), Error> {
        self.writer()
            .ask(|reply| Op::Remove(vec![message], reply))
            .await
    }

    /// Blocks an endpoint, or lifts the block. Returns whether the endpoint exists.
    pub async fn set_blocked(&self, endpoint: Subscription, blocked: bool) -> Result<bool, Error> {
        let ending = blocked.then_some(Ending::Blocked);
        self.writer()
            .ask(|reply| Op::End(vec![endpoint], ending, reply))
            .await
    }

    /// Opens the mailbox of a new device. Nothing is stored until it registers a channel.
    pub fn new_device(&self, dialect: Dialect) -> Mailbox {
        self.attach(DeviceId::random(), dialect).0
    }

    /// Opens a known device's mailbox, taking it over from any older holder.
    ///
    /// `channels` is the device's own list, if it gave one. Channels not on it are deleted, and one
    /// that the store does not know has the whole device forgotten. `None` is the answer for that,
    /// and for a device that is unknown in this dialect.
    pub async fn resume(
        &self,
        device: DeviceId,
        dialect: Dialect,
        channels: Option<Vec<ChannelId>>,
    ) -> Result<Option<Mailbox>, Error> {
        let mut mailbox = self.take_over(device, dialect).await;
        let resumption = Resumption {
            device,
            dialect,
            channels,
        };
        let backlog = self
            .writer()
            .ask(|reply| Op::Resume(resumption, reply))
            .await?;
        Ok(backlog.map(|backlog| {
            mailbox.backlog = backlog;
            mailbox
        }))
    }

    /// Checks that the writer reaches the database.
    pub async fn check(&self) -> Result<(), Error> {
        self.writer().ask(|reply| Op::See(Vec::new(), reply)).await
    }

    /// Sends every mailbox [`Notice::Closing`](crate::Notice::Closing), commits their last acks and
    /// disconnects.
    pub async fn close(&self) {
        self.0.expiry.iter().for_each(AbortHandle::abort);
        let holders_gone = async {
            for inbox in self.hub().close() {
                inbox.released().await;
            }
        };
        let _ = timeout(CLOSE_TIMEOUT, holders_gone).await;
        if timeout(CLOSE_TIMEOUT, self.writer().stop()).await.is_err() {
            tracing::warn!("the last acks were not saved, so their messages will be sent again");
        }
        let _ = timeout(CLOSE_TIMEOUT, self.database().close()).await;
    }

    /// However many fan-outs are busy, the write queue holds one slice of theirs at a time.
    pub(crate) async fn in_turn<T>(
        &self,
        slice: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let _turn = timeout(TURN_TIMEOUT, self.0.bulk_turn.lock())
            .await
            .map_err(|_| Error::Overloaded)?;
        slice.await
    }

    /// This comes before any look at the device, so that no message falls between its backlog and
    /// its notices.
    pub(crate) async fn take_over(&self, device: DeviceId, dialect: Dialect) -> Mailbox {
        let (mailbox, older) = self.attach(device, dialect);
        if let Some(older) = older {
            let _ = timeout(HANDOVER_TIMEOUT, older.released()).await;
        }
        mailbox
    }

    fn attach(&self, device: DeviceId, dialect: Dialect) -> (Mailbox, Option<Arc<Inbox>>) {
        let (inbox, older) = self.hub().attach((device, dialect));
        let backlog = Backlog::default();
        (
            Mailbox {
                store: self.clone(),
                inbox,
                device,
                dialect,
                backlog,
            },
            older,
        )
    }

    pub(crate) fn database(&self) -> &Database {
        &self.0.database
    }

    pub(crate) fn directory(&self) -> &Directory {
        &self.0.directory
    }

    pub(crate) fn limits(&self) -> Limits {
        self.0.limits
    }

    pub(crate) fn hub(&self) -> &Hub {
        &self.0.hub
    }

    pub(crate) fn writer(&self) -> &Writer {
        &self.0.writer
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.expiry.iter().for_each(AbortHandle::abort);
    }
}
