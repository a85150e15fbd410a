pub(crate) mod expiry;
pub(crate) mod mailbox;
pub(crate) mod rates;

use std::sync::Arc;
use std::time::Duration;

use pushbell_protocol::receipt::State;
use pushbell_protocol::webpush::Urgency;
use pushbell_protocol::{ChannelId, DeviceId, Dialect, MessageRef, Recipient, Subscription};
use tokio::sync::Mutex;
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use self::expiry::Expiry;
use self::mailbox::{Backlog, Mailbox};
use self::rates::Rates;
use crate::cluster::{Membership, NodeId};
use crate::db::Database;
use crate::error::{Error, OpenError};
use crate::features::apps::directory::AppCache;
use crate::features::blocklist::Blocklist;
use crate::features::broadcasts::Broadcasts;
use crate::features::keys::KeysReadAt;
use crate::features::receipts::ReceiptWatcher;
use crate::live::{ConnectedDevices, Inbox};
use crate::mailbox::channels::EndReason;
use crate::mailbox::columns::random_i64;
use crate::mailbox::message::{Accepted, Push, PushRefusal};
use crate::options::{Limits, Location};
use crate::writer::errands::Errand;
use crate::writer::op::{Hello, HelloOutcome, Op};
use crate::writer::task::Writer;
use crate::writer::transaction::rehearse;

/// How long a new connection waits for the old one's last acks.
const HANDOVER_TIMEOUT: Duration = Duration::from_millis(500);
/// The same for one on another node, in milliseconds between looks.
const HANDOVER_PAUSES: [u64; 5] = [20, 60, 120, 300, 500];
/// A few devices need not take the whole period to leave.
const SLOWEST_DRAIN: Duration = Duration::from_millis(20);
/// For a slice and the wait for its turn, so that in an outage no sender waits for five seconds.
const BULK_SLICE_TIMEOUT: Duration = Duration::from_millis(4_500);
/// How long each step of closing may take.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(3);

/// All mailboxes. Clones share one store.
#[derive(Clone)]
pub struct Store(Arc<Shared>);

struct Shared {
    database: Database,
    connected: Arc<ConnectedDevices>,
    writer: Writer,
    member: Option<Membership>,
    background: Vec<AbortHandle>,
    rates: Arc<Rates>,
    bulk_lock: Mutex<()>,
    directory: AppCache,
    blocklist: Arc<Blocklist>,
    broadcasts: Arc<Broadcasts>,
    receipt_watcher: ReceiptWatcher,
    key_freshness: KeysReadAt,
    limits: Limits,
}

impl Shared {
    async fn open(
        location: &Location,
        limits: Limits,
        node: Option<NodeId>,
    ) -> Result<Self, OpenError> {
        let database = Database::open(location).await?;
        let connected = Arc::new(ConnectedDevices::new(node));
        let writer = Writer::spawn(database.clone(), connected.clone(), limits);
        Ok(Self {
            member: node.map(|id| Membership {
                id,
                database: database.clone(),
                connected: connected.clone(),
                writer: writer.clone(),
            }),
            receipt_watcher: ReceiptWatcher::spawn(database.clone()),
            database,
            connected,
            writer,
            background: Vec::new(),
            rates: Rates::new(limits).into(),
            bulk_lock: Mutex::default(),
            directory: AppCache::default(),
            blocklist: Arc::default(),
            broadcasts: Arc::default(),
            key_freshness: KeysReadAt::default(),
            limits,
        })
    }
}

impl Store {
    /// Connects, migrates the schema, and starts writing and expiring in the background. On Postgres
    /// it joins whichever other stores are open there, as a node of their cluster.
    pub async fn open(location: &Location, limits: Limits) -> Result<Self, OpenError> {
        let node = (!matches!(location, Location::Sqlite(_))).then(random_i64);
        let mut shared = Shared::open(location, limits, node).await?;
        if let Some(member) = shared.member.clone() {
            let membership = member.join(limits.rescan).await?;
            shared
                .background
                .push(tokio::spawn(membership).abort_handle());
        }
        let expiry = Expiry {
            database: shared.database.clone(),
            connected: shared.connected.clone(),
            writer: shared.writer.clone(),
            rates: shared.rates.clone(),
            limits,
        };
        let (blocklist, database) = (shared.blocklist.clone(), shared.database.clone());
        blocklist.refresh(&database).await?;
        let (broadcasts, connected) = (shared.broadcasts.clone(), shared.connected.clone());
        broadcasts.refresh(&database).await?;
        let chores = async move {
            tokio::join!(
                expiry.run(),
                blocklist.keep_fresh(&database),
                broadcasts.keep_telling(&database, &connected),
                crate::features::import::keep_noticing(&database, &connected),
            )
        };
        shared.background.push(tokio::spawn(chores).abort_handle());
        Ok(Self(shared.into()))
    }

    /// Opens the store for an operator's command, beside a server or not. It expires nothing, since
    /// it knows neither the server's limits nor its devices.
    pub async fn administer(location: &Location) -> Result<Self, OpenError> {
        Ok(Self(
            Shared::open(location, Limits::default(), None)
                .await?
                .into(),
        ))
    }

    /// Stores a message and tells its device. Success means that the commit is on disk.
    pub async fn push(&self, push: Push) -> Result<Result<Accepted, PushRefusal>, Error> {
        if let Err(refusal) = self.admit(&push) {
            return Ok(Err(refusal));
        }
        self.writer().write(|reply| Op::Push(push, reply)).await
    }

    /// Says whether [`Store::push`] would accept this now. It stores nothing, but counts against
    /// the channel's rate.
    pub async fn rehearse(&self, push: Push) -> Result<Result<(), PushRefusal>, Error> {
        if let Err(refusal) = self.admit(&push) {
            return Ok(Err(refusal));
        }
        let (connected, limits) = (self.0.connected.clone(), self.limits());
        self.database()
            .with_connection(async move |db| rehearse(db, &push, &connected, limits).await)
            .await
    }

    fn admit(&self, push: &Push) -> Result<(), PushRefusal> {
        self.rates().admit(Recipient {
            device: push.to.device,
            generation: push.to.generation,
        })
    }

    /// Deletes a message, if it is still waiting.
    pub async fn withdraw(&self, message: MessageRef) -> Result<(), Error> {
        self.writer()
            .write(|reply| Op::Remove(vec![message], State::Withdrawn, reply))
            .await
    }

    /// Blocks an endpoint, or lifts the block. Returns whether the endpoint exists.
    pub async fn set_blocked(&self, endpoint: Subscription, blocked: bool) -> Result<bool, Error> {
        let ending = blocked.then_some(EndReason::Blocked);
        self.writer()
            .write(|reply| Op::End(vec![endpoint], ending, reply))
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
        let mut pauses = HANDOVER_PAUSES.into_iter();
        loop {
            let pause = pauses.next();
            let hello = Hello {
                device,
                dialect,
                channels: channels.clone(),
                is_patient: pause.is_some(),
            };
            match self
                .writer()
                .write(|reply| Op::Resume(hello, reply))
                .await?
            {
                HelloOutcome::HeldElsewhere => {
                    sleep(Duration::from_millis(pause.unwrap_or(0))).await
                }
                HelloOutcome::Unknown => return Ok(None),
                HelloOutcome::Open(backlog, min_urgency) => {
                    (mailbox.backlog, mailbox.min_urgency) = (backlog, min_urgency);
                    return Ok(Some(mailbox));
                }
            }
        }
    }

    /// Checks that the writer reaches the database, and may write there. A node of a cluster must
    /// also be hearing from the others.
    pub async fn check(&self) -> Result<(), Error> {
        self.run(Errand::Probe).await?;
        self.database().check_listener()
    }

    /// Sends each mailbox [`Notice::Closing`](crate::Notice::Closing) in turn, over at most `period`,
    /// so that their devices do not all come back at once. Until its turn, each is served as ever.
    pub async fn drain(&self, period: Duration) {
        self.receipt_watcher().ask_to_close();
        let (inboxes, start) = (self.connected().inboxes(), Instant::now());
        let gap = period
            .div_f64(inboxes.len().max(1) as f64)
            .min(SLOWEST_DRAIN);
        for (turn, inbox) in (0..).zip(inboxes) {
            sleep_until(start + gap * turn).await;
            inbox.ask_to_close();
        }
    }

    /// Sends every mailbox [`Notice::Closing`](crate::Notice::Closing), commits their last acks and
    /// disconnects.
    pub async fn close(&self) {
        let holders_gone = async {
            for inbox in self.connected().close() {
                inbox.released().await;
            }
        };
        let _ = timeout(CLOSE_TIMEOUT, holders_gone).await;
        if timeout(CLOSE_TIMEOUT, self.writer().stop()).await != Ok(true) {
            tracing::warn!("the last acks were not saved, so their messages will be sent again");
        }
        self.0.background.iter().for_each(AbortHandle::abort);
        let disconnect = async {
            if let Some(member) = &self.0.member {
                let _ = member.leave().await;
            }
            self.database().close().await;
        };
        let _ = timeout(CLOSE_TIMEOUT, disconnect).await;
    }

    pub(crate) async fn run(&self, errand: Errand) -> Result<(), Error> {
        self.writer()
            .write(|reply| Op::Errand(errand, reply))
            .await
            .map(drop)
    }

    /// However many fan-outs are busy, the write queue holds one slice of theirs at a time.
    pub(crate) async fn run_bulk_slice<T>(
        &self,
        slice: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let run_bulk_slice = async {
            let _turn = self.0.bulk_lock.lock().await;
            slice.await
        };
        timeout(BULK_SLICE_TIMEOUT, run_bulk_slice)
            .await?
            .map_err(Error::after_partial_work)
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
        let (inbox, older) = self.connected().attach((device, dialect));
        let backlog = Backlog::default();
        (
            Mailbox {
                store: self.clone(),
                inbox,
                device,
                dialect,
                backlog,
                min_urgency: Urgency::VeryLow,
            },
            older,
        )
    }

    pub(crate) fn database(&self) -> &Database {
        &self.0.database
    }

    pub(crate) fn directory(&self) -> &AppCache {
        &self.0.directory
    }

    pub(crate) fn blocklist(&self) -> &Blocklist {
        &self.0.blocklist
    }

    pub(crate) fn bulletin(&self) -> &Broadcasts {
        &self.0.broadcasts
    }

    pub(crate) fn receipt_watcher(&self) -> &ReceiptWatcher {
        &self.0.receipt_watcher
    }

    pub(crate) fn key_freshness(&self) -> &KeysReadAt {
        &self.0.key_freshness
    }

    pub(crate) fn rates(&self) -> &Rates {
        &self.0.rates
    }

    pub(crate) fn limits(&self) -> Limits {
        self.0.limits
    }

    pub(crate) fn connected(&self) -> &ConnectedDevices {
        &self.0.connected
    }

    pub(crate) fn writer(&self) -> &Writer {
        &self.0.writer
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.background.iter().for_each(AbortHandle::abort);
    }
}
