//! Recovery mode: for a while after data loss, an unknown device or channel may be one that was
//! lost. Senders are then asked to retry, because "gone" would make them delete the subscription.

use std::time::{Duration, SystemTime};

use super::device_timeline;
use crate::clock::{self, Timeline};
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

/// When recovery mode began and when it ends, if it is on. Only time in which devices can restore
/// themselves brings the end closer.
async fn span(db: &mut Connection, timeline: &Timeline) -> Result<Option<(i64, i64)>, Error> {
    let until = time(db, UNTIL).await?;
    if until == 0 {
        return Ok(None);
    }
    let since = time(db, SINCE).await?;
    let for_devices = device_timeline::read(db, timeline).await?;
    let until = timeline
        .deadline(since, until)
        .max(for_devices.deadline(since, until));
    Ok((until > timeline.now).then_some((since, until)))
}

/// When recovery mode ends, if it is on.
pub(crate) async fn until(
    db: &mut Connection,
    timeline: &Timeline,
) -> Result<Option<SystemTime>, Error> {
    let span = span(db, timeline).await?;
    Ok(span.map(|(_, until)| clock::time(until)))
}

/// When recovery mode began, if it is on.
pub(crate) async fn since(db: &mut Connection, timeline: &Timeline) -> Result<Option<i64>, Error> {
    Ok(span(db, timeline).await?.map(|(since, _)| since))
}

/// Starts recovery mode, and returns its end. If the mode is already on, it is not extended.
pub(crate) async fn start(
    db: &mut Connection,
    timeline: &Timeline,
    window: Duration,
) -> Result<SystemTime, Error> {
    if let Some(end) = until(db, timeline).await? {
        return Ok(end);
    }
    settings::set(db, SINCE, &timeline.now.to_string()).await?;
    let end = timeline.now.saturating_add(clock::millis(window));
    settings::set(db, UNTIL, &end.to_string()).await?;
    Ok(clock::time(end))
}

pub(crate) async fn stop(db: &mut Connection) -> Result<(), Error> {
    settings::set(db, UNTIL, "0").await
}
