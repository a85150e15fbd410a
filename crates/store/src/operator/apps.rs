//! Removing an app, which spans two features.

use crate::error::Error;
use crate::features::apps::App;
use crate::store::{Delete, Store};

/// Deleting a device deletes all its rows, so each write takes only this many.
const DEVICES_PER_WRITE: i64 = 64;

impl Store {
    /// Removes an app with its installations, and returns how many there were. WebSocket devices
    /// keep their channels, but not their tokens.
    pub async fn remove_app(&self, app: &App) -> Result<usize, Error> {
        // Delete the app first, so that it gains no devices. If a crash interrupts the rest, its
        // scheduled pushes are dropped when they are due, and its devices expire.
        let (app, mut removed) = (app.serial, 0);
        self.delete_app(app).await?;
        self.cancel_scheduled_pushes(app).await?;
        loop {
            let devices = self.first_installations(app, DEVICES_PER_WRITE).await?;
            if devices.is_empty() {
                return Ok(removed);
            }
            removed += devices.len();
            self.writer().write(Delete::Devices(devices)).await?;
        }
    }
}
