//! Recovery mode: for a while after data loss, an unknown device or channel may be one that was
//! lost. Senders are then asked to retry, because "gone" would make them delete the subscription.

use std::time::{Duration, SystemTime};

use crate::clock;
use crate::db::{Connection, corrupt, settings};
use crate::error::Error;

const SINCE: &str = "recovery_since";
const UNTIL: &str = "recovery_until";

async fn time(db: &mut Connection, name: &str) -> Result<i64, Error> {
    let millis = settings::get(db, name)
        .await?
        .map_or(Ok(0), |millis| millis.parse());
    millis.map_err(|_| corrupt("recovery time"))
}

/// When recovery mode ends, if it is on.
pub(crate) async fn until(db: &mut Connection) -> Result<Option<SystemTime>, Error> {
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

/// Starts recovery mode, and returns its end. If the mode is already on, it is not extended.
pub(crate) async fn start(db: &mut Connection, window: Duration) -> Result<SystemTime, Error> {
    if let Some(end) = until(db).await? {
        return Ok(end);
    }
    settings::set(db, SINCE, &clock::now().to_string()).await?;
    let end = clock::now().saturating_add(clock::millis(window));
    settings::set(db, UNTIL, &end.to_string()).await?;
    Ok(clock::time(end))
}

pub(crate) async fn stop(db: &mut Connection) -> Result<(), Error> {
    settings::set(db, UNTIL, "0").await
}
