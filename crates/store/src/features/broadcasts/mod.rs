//! Broadcast versions. Each node caches them, and notifies its devices when they change.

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
/// How long a device waits for a refresh before it gets the cached versions.
const READ_TIMEOUT: Duration = Duration::from_secs(1);
/// Notifies at most 40,000 sockets a second, so that pushes are not starved.
const SOCKETS_PER_STEP: usize = 200;
const STEP_PAUSE: Duration = Duration::from_millis(5);

#[derive(Default)]
pub(super) struct Broadcasts {
    current: watch::Sender<Arc<Versions>>,
    /// One task does all the reading, so concurrent requests share a query, and a canceled request
    /// cannot interrupt it.
    refresh_requested: Notify,
    /// When the last refresh began, whether or not it succeeded.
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

    /// Sets a version that has passed [`check`](pushbell_protocol::broadcast::check). Returns false
    /// if the ID is new and there are 1,000 broadcasts already.
    pub async fn set_broadcast(&self, id: &str, version: &str) -> Result<bool, Error> {
        self.change_broadcasts(BroadcastEdit::Set(id.to_owned(), version.to_owned()))
            .await
    }

    /// Removes a broadcast, and returns whether it existed. Devices are not sent the removal.
    pub async fn remove_broadcast(&self, id: &str) -> Result<bool, Error> {
        self.change_broadcasts(BroadcastEdit::Remove(id.to_owned()))
            .await
    }

    async fn change_broadcasts(&self, edit: BroadcastEdit) -> Result<bool, Error> {
        let is_done = self.writer().write(edit).await?;
        // Refresh now, so that this node's devices are notified at once.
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
