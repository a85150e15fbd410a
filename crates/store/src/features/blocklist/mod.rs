//! The VAPID keys that an operator has blocked. Each node caches them, since every push is checked.

mod sql;

use std::collections::HashSet;
use std::time::{Duration, SystemTime};

use parking_lot::RwLock;
use pushbell_protocol::vapid::KeyHash;
use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};

use crate::clock;
use crate::db::{Connection, Database};
use crate::error::Error;
use crate::store::Store;
use crate::writer::{Feature, PlainWrite};

const CAPACITY: usize = 1_000;
const REFRESH_INTERVAL: Duration = Duration::from_millis(750);

#[derive(Default)]
pub(super) struct Blocklist {
    keys: RwLock<HashSet<KeyHash>>,
    /// Serializes refreshes, so that an older list never overwrites a newer one.
    refresh_lock: Mutex<()>,
}

impl Feature for Blocklist {}

impl Blocklist {
    async fn refresh(&self, database: &Database) -> Result<Vec<(KeyHash, i64)>, Error> {
        let _guard = timeout(REFRESH_INTERVAL * 4, self.refresh_lock.lock()).await?;
        let blocked = database
            .with_connection(async |db| sql::all(db).await)
            .await?;
        *self.keys.write() = blocked.iter().map(|&(key, _)| key).collect();
        Ok(blocked)
    }
}

/// Reads the list now and every 750 ms. During an outage, the last list stays in use.
pub(super) async fn start(store: &Store) -> Result<(), Error> {
    store.blocked_keys().await?;
    store.spawn("blocklist", |store| async move {
        loop {
            sleep(REFRESH_INTERVAL).await;
            let _ = store.blocked_keys().await;
        }
    });
    Ok(())
}

impl Store {
    /// Whether pushes signed with this key must be refused. Makes no query.
    pub fn is_key_blocked(&self, key: KeyHash) -> bool {
        self.feature::<Blocklist>().keys.read().contains(&key)
    }

    /// The blocked keys and when each was blocked, newest first.
    pub async fn blocked_keys(&self) -> Result<Vec<(KeyHash, SystemTime)>, Error> {
        let blocked = self.feature::<Blocklist>().refresh(self.database()).await?;
        Ok(blocked
            .into_iter()
            .map(|(key, since)| (key, clock::time(since)))
            .collect())
    }

    /// Blocks a key or lifts its block, here at once and on other nodes within a second. Returns
    /// false if 1,000 others are blocked already.
    pub async fn set_key_blocked(&self, key: KeyHash, blocked: bool) -> Result<bool, Error> {
        let fits = self.writer().write(SetBlocked { key, blocked }).await?;
        self.feature::<Blocklist>().refresh(self.database()).await?;
        Ok(fits)
    }
}

/// The output is false if the list is full.
struct SetBlocked {
    key: KeyHash,
    blocked: bool,
}

impl PlainWrite for SetBlocked {
    type Output = bool;

    async fn run(&self, db: &mut Connection) -> Result<bool, Error> {
        if !self.blocked {
            return sql::delete(db, self.key).await.map(|()| true);
        }
        let listed = sql::all(db).await?;
        if listed.len() >= CAPACITY {
            return Ok(listed.iter().any(|&(key, _)| key == self.key));
        }
        sql::insert(db, self.key, clock::system_now())
            .await
            .map(|()| true)
    }
}
