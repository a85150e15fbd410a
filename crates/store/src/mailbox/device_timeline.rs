//! A second [`Timeline`] for a cluster, which only the nodes that serve devices keep.
//!
//! While just endpoint nodes run, the service is up, but no device could have come back.

use crate::clock::{self, Jump, LONGEST_UNSAVED, Timeline};
use crate::db::{Connection, settings};
use crate::error::Error;

const SETTING: &str = "device_timeline";

/// The timeline at the time of the store's `own`, which stands in for it where none is kept.
pub(crate) async fn read(db: &mut Connection, own: &Timeline) -> Result<Timeline, Error> {
    let saved = match db.is_shared() {
        true => settings::get(db, SETTING).await?,
        false => None,
    };
    Ok(advance(saved.as_deref(), own))
}

/// Records that devices can reach this node now.
pub(crate) async fn save(db: &mut Connection, own: &Timeline) -> Result<(), Error> {
    let saved = settings::get(db, SETTING).await?;
    let next = advance(saved.as_deref(), own).to_string();
    settings::swap(db, SETTING, saved.as_deref(), &next)
        .await
        .map(drop)
}

fn advance(saved: Option<&str>, own: &Timeline) -> Timeline {
    let Some(mut last) = saved.and_then(Timeline::parse) else {
        return own.clone();
    };
    let uptime = (own.now - last.now).clamp(0, clock::millis(LONGEST_UNSAVED));
    match last.advance(uptime, uptime, own.now) {
        // The store's own timeline has already decided to believe the clock.
        (_, Some(Jump::Behind(_))) => {
            last.now = own.now;
            last
        }
        (next, _) => next,
    }
}
