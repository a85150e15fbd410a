//! The VAPID keys that an operator has blocked. Each node keeps them in memory, since every push asks.

pub(crate) mod sql;

use std::collections::HashSet;
use std::time::{Duration, SystemTime};

use parking_lot::RwLock;
use pushbell_protocol::vapid::KeyHash;
use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};

use crate::clock;
use crate::db::Database;
use crate::error::Error;
use crate::store::Store;
use crate::writer::errands::Errand;
use crate::writer::op::Op;

pub(crate) const CAPACITY: usize = 1_000;
const REFRESH: Duration = Duration::from_millis(750);

#[derive(Default)]
pub(crate) struct Blocklist {
    keys: RwLock<HashSet<KeyHash>>,
    /// So that an older reading never overwrites a newer one.
    reading: Mutex<()>,
}

impl Blocklist {
    pub(crate) async fn refresh(&self, database: &Database) -> Result<Vec<(KeyHash, i64)>, Error> {
        let _turn = timeout(REFRESH * 4, self.reading.lock()).await?;
        let blocked = database
            .with_connection(async |db| sql::all(db).await)
            .await?;
        *self.keys.write() = blocked.iter().map(|&(key, _)| key).collect();
        Ok(blocked)
    }

    /// Through an outage, the last reading holds.
    pub(crate) async fn keep_fresh(&self, database: &Database) {
        loop {
            sleep(REFRESH).await;
            let _ = self.refresh(database).await;
        }
    }
}

impl Store {
    /// Whether pushes signed with this key are to be refused. It takes no query.
    pub fn is_key_blocked(&self, key: KeyHash) -> bool {
        self.blocklist().keys.read().contains(&key)
    }

    /// The blocked keys, each with the time since when, the latest first.
    pub async fn blocked_keys(&self) -> Result<Vec<(KeyHash, SystemTime)>, Error> {
        let blocked = self.blocklist().refresh(self.database()).await?;
        Ok(blocked
            .into_iter()
            .map(|(key, since)| (key, clock::time(since)))
            .collect())
    }

    /// Blocks a key or lifts its block, here at once and on other nodes within a second. Returns
    /// false if 1,000 others are blocked already.
    pub async fn set_key_blocked(&self, key: KeyHash, blocked: bool) -> Result<bool, Error> {
        let errand = if blocked {
            Errand::BlockKey(key)
        } else {
            Errand::UnblockKey(key)
        };
        let fits = self
            .writer()
            .write(|reply| Op::Errand(errand, reply))
            .await?;
        self.blocklist().refresh(self.database()).await?;
        Ok(fits)
    }
}
