//! Checks what a batch adds against the bound on the whole store.

use super::BatchState;
use super::quota::PushTarget;
use crate::error::CreationRefusal;
use crate::mailbox::CreationLimit;
use crate::mailbox::message::{Push, PushRefusal, size_with};
use crate::mailbox::space::ROW_BYTES;

impl BatchState {
    /// Admits a new device or group, with or without an access token.
    pub(crate) fn admit_owner(&mut self, limit: &CreationLimit) -> Result<(), CreationRefusal> {
        self.admit_rows(0, ROW_BYTES)?;
        limit.admit().then_some(()).ok_or(CreationRefusal::TooFast)
    }

    /// Admits `size` more bytes, other than messages, for an owner that holds `held`.
    pub(crate) fn admit_rows(&mut self, held: i64, size: i64) -> Result<(), CreationRefusal> {
        if !self.space.has_room_for_row(held) {
            return Err(CreationRefusal::StoreFull);
        }
        self.space.add(size);
        Ok(())
    }

    /// A push that replaces a message at least as large takes no space.
    pub(super) fn admit_push(&self, push: &Push, target: &PushTarget) -> Result<(), PushRefusal> {
        if self.space.is_disk_full() {
            return Err(PushRefusal::DiskFull);
        }
        let replaced = target.slot.as_ref().and_then(|slot| self.slots.get(slot));
        let replaces = replaced.is_some_and(|old| old.size >= size_with(push.payload.as_ref()));
        let mut held = target.device.waiting_bytes;
        if push.wants_receipt {
            held += self
                .receipts
                .get(&push.to.device)
                .map_or(0, |count| count * ROW_BYTES);
        } else if replaces {
            return Ok(());
        }
        self.admit_holder(target, held)
    }

    /// Admits another message for a device that holds `held` bytes in all.
    pub(crate) fn admit_holder(&self, target: &PushTarget, held: i64) -> Result<(), PushRefusal> {
        let age = self.now - target.device.created_at;
        let has_room = self
            .space
            .has_room_for_message(held, age, || self.is_away(target));
        has_room.then_some(()).ok_or(PushRefusal::StoreFull)
    }
}
