//! Recovery mode: for a while after a loss of data, an unknown device may be one that was lost.

use std::time::{Duration, SystemTime};

use pushbell_protocol::{DeviceId, Subscription};

use crate::clock;
use crate::db::{Connection, corrupt, settings};
use crate::error::Error;
use crate::store::Store;
use crate::writer::op::Op;

const SINCE: &str = "recovery_since";
const UNTIL: &str = "recovery_until";

/// A channel as its device remembers it.
#[derive(Clone, Debug)]
pub struct Remembered {
    pub(crate) subscription: Subscription,
    pub(crate) sealed_with: i64,
    pub(crate) version: Option<String>,
}

impl Remembered {
    /// Takes the subscription and the key's ID from an endpoint token that has been opened.
    pub fn new(subscription: Subscription, sealed_with: i64, version: Option<String>) -> Self {
        Self {
            subscription,
            sealed_with,
            version,
        }
    }
}

/// Why a device was not restored. Nothing has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each message documents its variant")]
pub enum RestoreRefusal {
    #[error("the server is not in recovery mode")]
    NotRecovering,
    #[error("the server already has this UAID")]
    Known,
    #[error("at least one endpoint is needed, to show that the UAID is yours")]
    NoProof,
    #[error("an endpoint was not issued for this UAID and channel")]
    NotYours,
    #[error("a channel is listed twice")]
    Duplicate,
    #[error("there are more channels than a device may have")]
    TooManyChannels,
}

impl Store {
    /// When recovery mode ends, if it is on.
    pub async fn recovery(&self) -> Result<Option<SystemTime>, Error> {
        self.database()
            .with_connection(async |db| until(db).await)
            .await
    }

    /// Turns recovery mode on for `window`, and returns its end. If it is on, its end stays.
    pub async fn start_recovery(&self, window: Duration) -> Result<SystemTime, Error> {
        self.database()
            .with_connection(async move |db| start(db, window).await)
            .await
    }

    /// Turns recovery mode off.
    pub async fn stop_recovery(&self) -> Result<(), Error> {
        self.database()
            .with_connection(async |db| settings::set(db, UNTIL, "0").await)
            .await
    }

    /// Recreates a lost REST device, so that its old endpoint URLs work again.
    pub async fn restore(
        &self,
        device: DeviceId,
        channels: Vec<Remembered>,
    ) -> Result<Result<(), RestoreRefusal>, Error> {
        let mut ids: Vec<_> = channels
            .iter()
            .map(|channel| &channel.subscription.channel)
            .collect();
        ids.sort_unstable();
        if channels.is_empty() {
            Ok(Err(RestoreRefusal::NoProof))
        } else if channels
            .iter()
            .any(|channel| channel.subscription.device != device)
        {
            Ok(Err(RestoreRefusal::NotYours))
        } else if ids.windows(2).any(|pair| pair[0] == pair[1]) {
            Ok(Err(RestoreRefusal::Duplicate))
        } else {
            self.writer()
                .write(|reply| Op::Restore(device, channels, reply))
                .await
        }
    }
}

async fn time(db: &mut Connection, name: &str) -> Result<i64, Error> {
    let millis = settings::get(db, name)
        .await?
        .map_or(Ok(0), |millis| millis.parse());
    millis.map_err(|_| corrupt("recovery time"))
}

async fn until(db: &mut Connection) -> Result<Option<SystemTime>, Error> {
    let until = time(db, UNTIL).await?;
    Ok((until > clock::now()).then(|| clock::time(until)))
}

/// When recovery mode began, if it is on.
pub(crate) async fn since(db: &mut Connection) -> Result<Option<i64>, Error> {
    match until(db).await? {
        Some(_) => time(db, SINCE).await.map(Some),
        None => Ok(None),
    }
}

pub(crate) async fn start(db: &mut Connection, window: Duration) -> Result<SystemTime, Error> {
    if let Some(end) = until(db).await? {
        return Ok(end);
    }
    settings::set(db, SINCE, &clock::now().to_string()).await?;
    let end = clock::now().saturating_add(clock::millis(window));
    settings::set(db, UNTIL, &end.to_string()).await?;
    Ok(clock::time(end))
}
