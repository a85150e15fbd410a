//! A second [`Timeline`] for a cluster, which only the nodes that serve devices keep.
//!
//! While just endpoint nodes run, the service is up, but no device could have come back.

use std::time::Duration;

use tokio::time::sleep;

use super::Store;
use super::timekeeping::{LONGEST_UNSAVED, SAVE_INTERVAL};
use crate::clock::{self, Jump, Timeline};
use crate::db::{Connection, settings};
use crate::error::Error;

const SETTING: &str = "device_timeline";

impl Store {
    /// Records that devices can reach this node, for as long as it is polled. Once any node of a
    /// cluster has done so, only such time counts towards [`Limits::device_expiry`](crate::Limits).
    pub async fn record_device_uptime(self) {
        if !self.database().is_shared() {
            return std::future::pending().await;
        }
        loop {
            let own = self.clock().timeline();
            let save = async move |db: &mut Connection| {
                let saved = settings::get(db, SETTING).await?;
                let next = advance(saved.as_deref(), own).to_string();
                settings::swap(db, SETTING, saved.as_deref(), &next).await
            };
            // Health reports a failure, and the time until the next success becomes a gap.
            let _ = self.database().with_connection(save).await;
            sleep(SAVE_INTERVAL).await;
        }
    }

    /// Devices have been able to connect for over `uptime` since any time before the one returned.
    pub(crate) async fn device_cutoff(&self, uptime: Duration) -> Result<i64, Error> {
        let read = async |db: &mut Connection| match db.is_shared() {
            true => settings::get(db, SETTING).await,
            false => Ok(None),
        };
        let saved = self.database().with_connection(read).await?;
        let own = self.clock().timeline();
        let cutoff = own.cutoff(uptime);
        Ok(cutoff.min(advance(saved.as_deref(), own).cutoff(uptime)))
    }
}

/// Brings the saved timeline up to the store's time. Without a usable one, the store's own stands in.
fn advance(saved: Option<&str>, own: Timeline) -> Timeline {
    let Some(last) = saved.and_then(Timeline::parse) else {
        return own;
    };
    let uptime = (own.now - last.now).clamp(0, clock::millis(LONGEST_UNSAVED));
    match last.advance(uptime, uptime, own.now) {
        (_, Some(Jump::Behind(_))) => own,
        (next, _) => next,
    }
}
