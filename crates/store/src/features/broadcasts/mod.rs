//! Broadcasts' versions. Each node keeps a copy, and tells its devices when that changes.

pub(crate) mod sql;

use std::sync::Arc;
use std::time::{Duration, Instant};

use pushbell_protocol::Dialect;
use pushbell_protocol::broadcast::Versions;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use crate::db::Database;
use crate::error::Error;
use crate::live::ConnectedDevices;
use crate::store::Store;
use crate::writer::errands::Errand;
use crate::writer::op::Op;

pub(crate) const CAPACITY: usize = 1_000;
const REFRESH: Duration = Duration::from_millis(400);
/// After this, the last reading will do.
const PATIENCE: Duration = Duration::from_secs(1);
/// At most 40,000 a second, so that pushes get through between.
const SOCKETS_PER_TURN: usize = 200;
const TURN: Duration = Duration::from_millis(5);

#[derive(Default)]
pub(crate) struct Broadcasts {
    current: watch::Sender<Arc<Versions>>,
    /// One task does all the reading, so devices that ask together share a query, and none that gives
    /// up can break one off.
    wanted: Notify,
    /// When the last attempt at a reading began.
    tried_at: watch::Sender<Option<Instant>>,
}

impl Broadcasts {
    pub(crate) async fn refresh(&self, database: &Database) -> Result<(), Error> {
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

    pub(crate) async fn keep_telling(&self, database: &Database, connected: &ConnectedDevices) {
        let mut changes = self.current.subscribe();
        let tell = async {
            while changes.changed().await.is_ok() {
                for inboxes in connected
                    .inboxes_of(Dialect::WebPush)
                    .chunks(SOCKETS_PER_TURN)
                {
                    inboxes.iter().for_each(|inbox| inbox.notify_broadcast());
                    sleep(TURN).await;
                }
            }
        };
        let read = async {
            loop {
                let _ = timeout(REFRESH, self.wanted.notified()).await;
                let _ = self.refresh(database).await;
            }
        };
        tokio::join!(tell, read);
    }
}

impl Store {
    /// The versions as this node last read them.
    pub fn broadcasts(&self) -> Arc<Versions> {
        self.bulletin().current.borrow().clone()
    }

    /// The versions as they are now, or in an outage, as they were last read.
    pub async fn fresh_broadcasts(&self) -> Arc<Versions> {
        let (asked, mut tried_at) = (Instant::now(), self.bulletin().tried_at.subscribe());
        self.bulletin().wanted.notify_one();
        let _ = timeout(PATIENCE, tried_at.wait_for(|&began| began > Some(asked))).await;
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
        self.change_broadcasts(Errand::Broadcast(id.to_owned(), version.to_owned()))
            .await
    }

    /// Returns whether it existed. No device is told.
    pub async fn remove_broadcast(&self, id: &str) -> Result<bool, Error> {
        self.change_broadcasts(Errand::EndBroadcast(id.to_owned()))
            .await
    }

    async fn change_broadcasts(&self, errand: Errand) -> Result<bool, Error> {
        let is_done = self
            .writer()
            .write(|reply| Op::Errand(errand, reply))
            .await?;
        // So that this node's devices hear at once.
        self.bulletin().wanted.notify_one();
        Ok(is_done)
    }
}
