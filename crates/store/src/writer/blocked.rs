//! Devices whose rows another transaction keeps locked. Their jobs are held back, so that no batch
//! waits for them.

use std::collections::HashMap;

use parking_lot::Mutex;
use pushbell_protocol::DeviceId;
use tokio::time::Instant;

/// Each with the time at which to look at its lock again. Only the devices of failed batches get in,
/// and each leaves once its row is free.
#[derive(Default)]
pub(super) struct BlockedDevices(Mutex<HashMap<DeviceId, Instant>>);

impl BlockedDevices {
    pub(super) fn block(&self, devices: &[DeviceId], until: Instant) {
        self.0.lock().extend(devices.iter().map(|&id| (id, until)));
    }

    pub(super) fn unblock(&self, devices: &[DeviceId]) {
        let mut blocked = self.0.lock();
        for id in devices {
            blocked.remove(id);
        }
    }

    pub(super) fn unblock_all(&self) {
        self.0.lock().clear();
    }

    pub(super) fn contains_any(&self, devices: &[DeviceId]) -> bool {
        let blocked = self.0.lock();
        devices.iter().any(|id| blocked.contains_key(id))
    }

    pub(super) fn len(&self) -> usize {
        self.0.lock().len()
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        self.0.lock().values().min().copied()
    }

    pub(super) fn due(&self, now: Instant) -> Vec<DeviceId> {
        let blocked = self.0.lock();
        blocked
            .iter()
            .filter(|&(_, &until)| until <= now)
            .map(|(&id, _)| id)
            .collect()
    }
}
