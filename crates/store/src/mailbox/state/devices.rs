//! Looking devices up, and tracking when they were last seen.

use pushbell_protocol::{DeviceId, Dialect, Position};

use super::BatchState;
use crate::clock;
use crate::mailbox::devices::Device;

impl BatchState {
    /// A device, if it exists and speaks this dialect.
    pub(crate) fn known(&self, id: DeviceId, dialect: Dialect) -> Option<Device> {
        self.devices
            .get(&id)
            .filter(|device| device.dialect == dialect)
    }

    /// Updates `seen_at` only if it is older than `seen_resolution`, which saves writes when many
    /// devices reconnect at once.
    pub(crate) fn mark_seen(&mut self, id: DeviceId) {
        let stale = self.now - clock::millis(self.limits.seen_resolution());
        self.devices.update(&id, |device| {
            if device.seen_at <= stale {
                device.seen_at = self.now;
            }
        });
    }

    pub(crate) fn is_absent_too_long(&self, id: DeviceId) -> bool {
        self.devices.get(&id).is_some_and(|device| {
            device.seen_at < self.timeline.cutoff(self.limits.longest_unseen())
                && !self.is_connected(id, &device)
        })
    }

    /// Makes the device's later messages come after `floor`, and returns its last position.
    pub(crate) fn raise_position(&mut self, id: DeviceId, floor: Position) -> Position {
        self.devices
            .update(&id, |device| device.position = device.position.max(floor));
        self.devices
            .get(&id)
            .map_or(floor, |device| device.position)
    }
}
