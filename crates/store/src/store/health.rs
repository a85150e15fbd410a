//! Whether messages can be stored and read. A background task finds out, so that a health check
//! costs no query however often it comes.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pushbell_protocol::webpush::Payload;
use pushbell_protocol::{ChannelId, DeviceId, Dialect, MessageRef, Position};
use tokio::time::sleep;

use super::Store;
use crate::db::Connection;
use crate::error::Error;
use crate::mailbox::channels::{self, Channel};
use crate::mailbox::devices::{self, Device};
use crate::mailbox::messages::{self, NewMessage};
use crate::mailbox::{ChannelKey, Message};
use crate::writer::{Activity, PlainWrite};

const INTERVAL: Duration = Duration::from_secs(1);
/// On SQLite a trial write syncs the disk. Between two, a write that changes nothing has to do.
const TRIAL_INTERVAL_ON_SQLITE: Duration = Duration::from_secs(30);
/// Longer than a probe's timeouts, so an older result means that the task has stopped.
const OLDEST_RESULT: Duration = Duration::from_secs(15);
/// How long a failed batch counts, unless a later batch stores a message.
const FAILURE_COUNTS_FOR: Duration = Duration::from_secs(1);
const TRIAL_PAYLOAD: usize = 4_096;

/// The last probe's result. `None` in a store that does not serve.
#[derive(Default)]
pub(super) struct Health(Mutex<Option<(Instant, Result<(), Error>)>>);

impl Store {
    /// Fails if messages cannot be stored or read. In a cluster, the `LISTEN` connection must also be
    /// up. A store from [`Store::open`] answers from what it has seen, with no query.
    pub async fn check(&self) -> Result<(), Error> {
        self.check_apart_from_bound().await?;
        match self.space().is_full() {
            true => Err(Error::from_text("the store has reached its bound")),
            false => Ok(()),
        }
    }

    /// Like [`Store::check`], but passes at the store's bound, where devices must still get in to take
    /// their messages.
    pub async fn check_apart_from_bound(&self) -> Result<(), Error> {
        let last = self.handle.shared.health.0.lock().clone();
        match last {
            Some((at, _)) if at.elapsed() > OLDEST_RESULT => return Err(Error::TimedOut),
            Some((_, result)) => result?,
            None => self.probe(Some(Probe::Permission)).await?,
        }
        self.writer().check(FAILURE_COUNTS_FOR)?;
        match self.space().is_disk_full() {
            true => Err(Error::from_text("the disk is full")),
            false => self.database().check_listener(),
        }
    }

    async fn probe(&self, write: Option<Probe>) -> Result<(), Error> {
        let read = async |db: &mut _| {
            let (device, position) = (DeviceId::random(), Position::default());
            messages::read_after(db, MessageRef { device, position }, None, position, 0, 1).await
        };
        self.database().with_connection(read).await?;
        let Some(write) = write else { return Ok(()) };
        match self.writer().write(write).await {
            // A full queue is the senders' 429. If the writer is stuck, its batches fail.
            Err(Error::Overloaded) => Ok(()),
            result => result,
        }
    }
}

pub(crate) fn start(store: &Store) {
    // Opening has just used the database.
    *store.handle.shared.health.0.lock() = Some((Instant::now(), Ok(())));
    store.spawn("health probe", keep_probing);
}

async fn keep_probing(store: Store) {
    let (mut before, mut was_well, mut tried_at) = (Activity::default(), true, None::<Instant>);
    loop {
        let activity = store.activity();
        let is_in_doubt = !was_well || activity.failed_commits > before.failed_commits;
        let is_trial_due = store.database().is_shared()
            || tried_at.is_none_or(|at| at.elapsed() > TRIAL_INTERVAL_ON_SQLITE);
        let write = if activity.stored > before.stored && !is_in_doubt {
            None
        } else if is_in_doubt || is_trial_due {
            tried_at = Some(Instant::now());
            Some(Probe::Trial)
        } else {
            Some(Probe::Permission)
        };
        let result = store.probe(write).await;
        match &result {
            Err(error) if was_well => tracing::error!(%error, "messages cannot be stored or read"),
            Ok(()) if !was_well => tracing::info!("messages can be stored and read again"),
            _ => {}
        }
        (before, was_well) = (activity, result.is_ok());
        *store.handle.shared.health.0.lock() = Some((Instant::now(), result));
        sleep(INTERVAL).await;
    }
}

enum Probe {
    /// Changes nothing, but fails where writing is forbidden.
    Permission,
    /// Stores a device with a channel and a message, and deletes them again.
    Trial,
}

impl PlainWrite for Probe {
    type Output = ();

    async fn run(&self, db: &mut Connection) -> Result<(), Error> {
        if let Self::Permission = self {
            return messages::delete_none(db).await;
        }
        let device = DeviceId::random();
        let channel = ChannelId::from(uuid::Uuid::from(device));
        let mut message = Message::new(Position::default(), channel.clone());
        message.payload = Some(Payload::text("x".repeat(TRIAL_PAYLOAD)));
        let message = NewMessage {
            device,
            message,
            size: 0,
        };
        devices::save(db, &[(device, Device::new(Dialect::WebPush, 0))]).await?;
        channels::save(
            db,
            &[(ChannelKey::new(device, &channel), Channel::default())],
        )
        .await?;
        messages::insert(db, &[&message]).await?;
        devices::delete(db, &[device], &[]).await
    }
}
