//! Broadcasts' versions. Each node keeps a copy, and tells its devices when that changes.

mod sql;

use std::sync::Arc;
use std::time::{Duration, Instant};

use pushbell_protocol::Dialect;
use pushbell_protocol::broadcast::Versions;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use crate::db::{Connection, Database};
use crate::error::Error;
use crate::live::ConnectedDevices;
use crate::store::Store;
use crate::writer::{Feature, PlainWrite};

const CAPACITY: usize = 1_000;
const REFRESH_INTERVAL: Duration = Duration::from_millis(400);
/// How long a device waits for a fresh reading before it gets the last one.
const READ_TIMEOUT: Duration = Duration::from_secs(1);
/// At most 40,000 a second, so that pushes get through between.
const SOCKETS_PER_STEP: usize = 200;
const STEP_PAUSE: Duration = Duration::from_millis(5);

#[derive(Default)]
pub(super) struct Broadcasts {
    current: watch::Sender<Arc<Versions>>,
    /// One task does all the reading, so devices that ask together share a query, and none that gives
    /// up can break one off.
    refresh_requested: Notify,
    /// When the last attempt at a reading began.
    tried_at: watch::Sender<Option<Instant>>,
}

impl Feature for Broadcasts {}

impl Broadcasts {
    async fn refresh(&self, database: &Database) -> Result<(), Error> {
        let began = Instant::now();
        let read = database
            .with_connection(async |db| sql::all(db).await)
            .await;
        let outcome = read.map(|versions| {
            if **self.current.borrow() != versions {
                self.current.send_replace(versions.into());
            }
        });
        self.tried_at.send_replace(Some(began));
        outcome
    }

    async fn run(&self, database: &Database, connected: &ConnectedDevices) {
        let mut changes = self.current.subscribe();
        let notify_devices = async {
            while changes.changed().await.is_ok() {
                for inboxes in connected
                    .inboxes_of(Dialect::WebPush)
                    .chunks(SOCKETS_PER_STEP)
                {
                    inboxes.iter().for_each(|inbox| inbox.notify_broadcast());
                    sleep(STEP_PAUSE).await;
                }
            }
        };
        let read = async {
            loop {
                let _ = timeout(REFRESH_INTERVAL, self.refresh_requested.notified()).await;
                let _ = self.refresh(database).await;
            }
        };
        tokio::join!(notify_devices, read);
    }
}

pub(super) async fn start(store: &Store) -> Result<(), Error> {
    store
        .feature::<Broadcasts>()
        .refresh(store.database())
        .await?;
    store.spawn("broadcasts", |store| async move {
        store
            .feature::<Broadcasts>()
            .run(store.database(), store.connected())
            .await;
    });
    Ok(())
}

impl Store {
    /// The versions as this node last read them.
    pub fn broadcasts(&self) -> Arc<Versions> {
        self.feature::<Broadcasts>().current.borrow().clone()
    }

    /// The versions as they are now, or in an outage, as they were last read.
    pub async fn fresh_broadcasts(&self) -> Arc<Versions> {
        let (asked, mut tried_at) = (
            Instant::now(),
            self.feature::<Broadcasts>().tried_at.subscribe(),
        );
        self.feature::<Broadcasts>().refresh_requested.notify_one();
        let _ = timeout(
            READ_TIMEOUT,
            tried_at.wait_for(|&began| began > Some(asked)),
        )
        .await;
        self.broadcasts()
    }

    /// The versions in the database, for a store that serves no devices.
    pub async fn read_broadcasts(&self) -> Result<Versions, Error> {
        self.database()
            .with_connection(async |db| sql::all(db).await)
            .await
    }

    /// Sets a version that has passed [`check`](pushbell_protocol::broadcast::check). Returns false if
    /// there are 1,000 others.
    pub async fn set_broadcast(&self, id: &str, version: &str) -> Result<bool, Error> {
        self.change_broadcasts(BroadcastEdit::Set(id.to_owned(), version.to_owned()))
            .await
    }

    /// Returns whether it existed. No device is told.
    pub async fn remove_broadcast(&self, id: &str) -> Result<bool, Error> {
        self.change_broadcasts(BroadcastEdit::Remove(id.to_owned()))
            .await
    }

    async fn change_broadcasts(&self, edit: BroadcastEdit) -> Result<bool, Error> {
        let is_done = self.writer().write(edit).await?;
        // So that this node's devices hear at once.
        self.feature::<Broadcasts>().refresh_requested.notify_one();
        Ok(is_done)
    }
}

enum BroadcastEdit {
    /// An ID and its version. The output is false if there are too many others.
    Set(String, String),
    /// The output says whether the ID existed.
    Remove(String),
}

impl PlainWrite for BroadcastEdit {
    type Output = bool;

    async fn run(&self, db: &mut Connection) -> Result<bool, Error> {
        match self {
            Self::Set(id, version) => {
                let known = sql::all(db).await?;
                if known.len() >= CAPACITY && !known.contains_key(id) {
                    return Ok(false);
                }
                sql::set(db, id, version).await.map(|()| true)
            }
            Self::Remove(id) => sql::delete(db, id).await,
        }
    }
}
