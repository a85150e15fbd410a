//! The refusals that wait in memory for the next save, one entry for each kind.

use std::collections::HashMap;
use std::mem;

use super::entries::{REFUSAL_BYTES, RefusalEntry, ShortDeviceId};

const MAX_PER_DEVICE: usize = 128;
/// However small the store is, one device cannot take all the room.
const SMALLEST_LIMIT: usize = 2 * MAX_PER_DEVICE;

#[derive(Default)]
pub(super) struct UnsavedRefusals {
    by_device: HashMap<ShortDeviceId, Vec<RefusalEntry>>,
    count: usize,
}

impl UnsavedRefusals {
    /// Drops a new kind of refusal if the entries might then take over `bytes` when stored.
    pub(super) fn add(&mut self, mut entry: RefusalEntry, bytes: i64) {
        let limit = (bytes as usize / REFUSAL_BYTES).max(SMALLEST_LIMIT);
        let mut known = self.by_device.get_mut(&entry.device).into_iter().flatten();
        if let Some(earlier) = known.find(|other| other.kind() == entry.kind()) {
            entry.count += earlier.count;
            *earlier = entry;
        } else if self.count < limit && self.of(entry.device).len() < MAX_PER_DEVICE {
            self.by_device.entry(entry.device).or_default().push(entry);
            self.count += 1;
        }
    }

    pub(super) fn of(&self, device: ShortDeviceId) -> &[RefusalEntry] {
        self.by_device.get(&device).map_or(&[], Vec::as_slice)
    }

    pub(super) fn take(&mut self) -> Vec<RefusalEntry> {
        mem::take(self).by_device.into_values().flatten().collect()
    }
}
