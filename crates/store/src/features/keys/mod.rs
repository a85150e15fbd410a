//! The secret keys that seal and open endpoint URLs.

mod missing;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use pushbell_protocol::{Keyring, Links, SecretKey, autopush};
use tokio::time::sleep;

pub(super) use self::missing::MissingKeys;
use crate::clock;
use crate::db::{Connection, corrupt, settings};
use crate::error::{Error, OpenError};
use crate::mailbox::data_loss;
use crate::store::Store;
use crate::writer::Feature;

/// The key that was generated because none was configured. Nodes share it through the database.
const GENERATED: &str = "generated_key";
/// The fingerprint of the key that has been sealing this database's endpoints.
const SEALING: &str = "sealing_key_fingerprint";
/// The prefix of numbered settings, each with a rotated key and the time at which it starts
/// sealing.
const ROTATED: &str = "rotated_key_";
/// The settings that hold the imported autopush server's keys.
const AUTOPUSH: [&str; 2] = ["autopush_crypto_keys", "autopush_auth_keys"];

/// Limited because an invalid token is tried against every key.
const MAX_ROTATIONS: usize = 64;
const REFRESH_INTERVAL: Duration = Duration::from_millis(750);
/// A node trusts its list of keys for this long after reading them.
const MAX_KEYS_AGE: Duration = Duration::from_secs(5);
/// In a cluster, a new key starts sealing only after this delay. It exceeds [`MAX_KEYS_AGE`] plus
/// clock skew, so no node gets a URL sealed with the key while it trusts a list without the key.
const SEALING_DELAY: Duration = Duration::from_secs(10);

/// Why no key was generated.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each message documents its variant")]
pub enum RotationRefusal {
    #[error("the key in --secret-key would go on sealing; to rotate it, list a new one before it")]
    Given,
    #[error("the key has been rotated 64 times, which is the limit; give the next in --secret-key")]
    TooMany,
    #[error("another rotation has just happened")]
    Raced,
}

/// When [`Store::follow_keys`] last read the keys, if it is running.
#[derive(Default)]
pub(super) struct KeysReadAt(Mutex<Option<Instant>>);

impl Feature for KeysReadAt {}

/// The keys that a node has before it reads the database.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct LocalKeys {
    /// The keys that the operator configured, newest first.
    pub given: Vec<SecretKey>,
    /// The copy of [`Keys::generated`] from the previous run.
    pub saved: Vec<SecretKey>,
}

/// The keys that a node runs with.
#[non_exhaustive]
pub struct Keys {
    /// Seals with the newest key and opens with all.
    pub keyring: Keyring,
    /// The keys that Pushbell generated. Keep a copy, so that they survive a loss of the database.
    pub generated: Vec<SecretKey>,
    all: Vec<SecretKey>,
    autopush: autopush::Keys,
}

impl Keys {
    /// The key that seals, and then those that only open.
    pub fn all(&self) -> &[SecretKey] {
        &self.all
    }
}

impl Store {
    /// Decides which keys seal and open URLs, generating one if there is none.
    ///
    /// An existing key with an empty database suggests data loss, and starts recovery mode for
    /// `recovery_window`. A configured key counts as existing, since its age is unknown and on a
    /// first start the mode affects no device. After an import the mode would affect devices, so a
    /// configured key does not start it.
    pub async fn choose_keys(
        &self,
        local: &LocalKeys,
        recovery_window: Duration,
    ) -> Result<Keys, OpenError> {
        let (local, timeline) = (local.clone(), self.clock().timeline());
        let choose = async move |db: &mut Connection| {
            if settings::get(db, SEALING).await?.is_none() {
                let is_imported = settings::get(db, AUTOPUSH[0]).await?.is_some();
                if !local.saved.is_empty() || !(local.given.is_empty() || is_imported) {
                    data_loss::start(db, &timeline, recovery_window).await?;
                }
                if local.given.is_empty() {
                    let candidate = local
                        .saved
                        .first()
                        .cloned()
                        .unwrap_or_else(SecretKey::generate);
                    settings::set_once(db, GENERATED, &candidate.expose()).await?;
                }
            }
            let keys = load_keys(db, &local).await?;
            if let Ok(keys) = &keys {
                settings::set(db, SEALING, &keys.all[0].fingerprint()).await?;
            }
            Ok(keys)
        };
        self.database().with_connection(choose).await?
    }

    /// Reads the keys that [`Store::choose_keys`] chose, without writing.
    pub async fn read_keys(&self, local: &LocalKeys) -> Result<Keys, OpenError> {
        let local = local.clone();
        self.database()
            .with_connection(async move |db| load_keys(db, &local).await)
            .await?
    }

    /// Generates a key, and returns the time at which it starts sealing. Older keys still open
    /// URLs.
    pub async fn rotate_key(
        &self,
        local: &LocalKeys,
    ) -> Result<Result<SystemTime, RotationRefusal>, OpenError> {
        if !local.given.is_empty() {
            return Ok(Err(RotationRefusal::Given));
        }
        self.read_keys(local).await?;
        let rotate = async |db: &mut Connection| {
            let count = rotations(&settings::all(db).await?)?.len();
            if count >= MAX_ROTATIONS {
                return Ok(Err(RotationRefusal::TooMany));
            }
            let delay = if db.is_shared() {
                SEALING_DELAY
            } else {
                Duration::ZERO
            };
            let from = shared_time(db).await? + clock::millis(delay);
            let (name, value) = (
                format!("{ROTATED}{count}"),
                format!("{} {from}", SecretKey::generate().expose()),
            );
            settings::set_once(db, &name, &value).await?;
            let is_ours = settings::get(db, &name).await? == Some(value);
            Ok(is_ours
                .then(|| clock::time(from))
                .ok_or(RotationRefusal::Raced))
        };
        Ok(self.database().with_connection(rotate).await?)
    }

    /// Adds keys for opening URLs that autopush issued, for every node. Returns all such keys.
    pub async fn add_autopush_keys(&self, keys: &autopush::Keys) -> Result<autopush::Keys, Error> {
        let added = keys.clone();
        let add = async move |db: &mut Connection| {
            let mut all = autopush_keys(&settings::all(db).await?)?;
            all.merge(&added);
            for (name, list) in AUTOPUSH.into_iter().zip(all.expose()) {
                settings::set(db, name, &list).await?;
            }
            Ok(all)
        };
        self.database().with_connection(add).await
    }

    /// Updates the keyring of `links` from [`Store::read_keys`] every 750 ms, and calls `changed`
    /// after each change. Also records which keys this node holds. Never returns.
    pub async fn follow_keys(
        self,
        local: LocalKeys,
        links: Arc<Links>,
        changed: impl FnMut(&Keys),
    ) {
        tokio::join!(
            self.keep_refreshing_keys(&local, &links, changed),
            missing::keep_recording(&self, &local, &links)
        );
    }

    async fn keep_refreshing_keys(
        &self,
        local: &LocalKeys,
        links: &Links,
        mut changed: impl FnMut(&Keys),
    ) {
        let mut known = Default::default();
        self.feature::<KeysReadAt>()
            .0
            .lock()
            .get_or_insert_with(Instant::now);
        loop {
            let began = Instant::now();
            if let Ok(keys) = self.read_keys(local).await {
                let current = (keys.all.clone(), keys.autopush.clone());
                if current != known {
                    links.keyring().adopt(&keys.keyring);
                    changed(&keys);
                    known = current;
                }
                *self.feature::<KeysReadAt>().0.lock() = Some(began);
            }
            sleep(REFRESH_INTERVAL).await;
        }
    }

    /// Whether another node may be sealing with a key that this one lacks. A token that fails to
    /// open may then be valid, so the response must not make its sender delete it.
    pub fn may_lack_keys(&self) -> bool {
        let read = *self.feature::<KeysReadAt>().0.lock();
        self.node().is_some() && read.is_some_and(|read| read.elapsed() > MAX_KEYS_AGE)
    }
}

fn autopush_keys(settings: &HashMap<String, String>) -> Result<autopush::Keys, Error> {
    let [crypto, auth] = AUTOPUSH.map(|name| settings.get(name).map_or("", String::as_str));
    autopush::Keys::parse(crypto, auth).map_err(|_| corrupt("autopush key"))
}

/// The rotated keys and when each starts sealing, oldest first.
fn rotations(settings: &HashMap<String, String>) -> Result<Vec<(SecretKey, i64)>, Error> {
    let parse = |value: &String| {
        let (key, from) = value.split_once(' ')?;
        key.parse().ok().zip(from.parse().ok())
    };
    let values = (0..).map_while(|count| settings.get(&format!("{ROTATED}{count}")));
    values
        .map(|value| parse(value).ok_or_else(|| corrupt("secret key")))
        .collect()
}

/// By its own clock, a node could seal with a new key before the others have read it.
async fn shared_time(db: &mut Connection) -> Result<i64, Error> {
    Ok(db.remote_time().await?.unwrap_or_else(clock::system_now))
}

async fn load_keys(
    db: &mut Connection,
    local: &LocalKeys,
) -> Result<Result<Keys, OpenError>, Error> {
    let settings = settings::all(db).await?;
    let first = settings.get(GENERATED).map(|key| key.parse::<SecretKey>());
    let first = first.transpose().map_err(|_| corrupt("secret key"))?;
    let rotations = rotations(&settings)?;
    let now = match rotations.is_empty() {
        true => 0,
        false => shared_time(db).await?,
    };
    let (due, pending): (Vec<_>, Vec<_>) = rotations
        .into_iter()
        .rev()
        .partition(|&(_, from)| from <= now);
    let mut generated: Vec<_> = due.into_iter().map(|(key, _)| key).chain(first).collect();
    for key in local.saved.iter().chain(pending.iter().map(|(key, _)| key)) {
        if !generated.contains(key) {
            generated.push(key.clone());
        }
    }

    let (all, sealing) = (
        [&local.given[..], &generated].concat(),
        settings.get(SEALING),
    );
    let autopush = autopush_keys(&settings)?;
    let is_available = |sealing: &String| all.iter().any(|key| key.fingerprint() == *sealing);
    Ok(match all.split_first() {
        Some((current, older)) if sealing.is_none_or(is_available) => Ok(Keys {
            keyring: Keyring::with_autopush(current, older, autopush.clone()),
            autopush,
            generated,
            all,
        }),
        _ => Err(sealing
            .cloned()
            .map_or(OpenError::NoKeyYet, OpenError::MissingKey)),
    })
}
