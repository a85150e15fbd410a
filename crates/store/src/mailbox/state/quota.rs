//! Quota accounting: messages per channel, and bytes per device.

use super::BatchState;
use crate::mailbox::channels::Channel;
use crate::mailbox::columns::ChannelKey;
use crate::mailbox::devices::Device;
use crate::mailbox::message::{Message, PushRefusal, size_with};
use crate::mailbox::messages::{QuotaUse, Slot};

/// Copies of the rows that a push changes, so that a refusal leaves no trace.
pub(crate) struct PushTarget {
    pub(crate) key: ChannelKey,
    pub(crate) device: Device,
    pub(crate) channel: Channel,
    pub(crate) slot: Option<Slot>,
}

/// What a push does about a full channel. To evict is to replace its oldest message.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum WhenFull {
    Refuse,
    EvictIfAway,
    Evict,
}

impl BatchState {
    pub(super) fn may_overflow(&self, key: &ChannelKey, arriving: i64) -> bool {
        let waiting = self.channels.get(key).map_or(0, |channel| channel.waiting);
        waiting + arriving > self.limits.messages_per_channel.into()
    }

    /// Checks the quotas, and may evict a message. Eviction cannot be undone, so call this last.
    pub(super) fn reserve_quota(
        &mut self,
        target: &mut PushTarget,
        size: i64,
        may_evict: bool,
    ) -> Result<(), PushRefusal> {
        let replaced = target
            .slot
            .as_ref()
            .and_then(|slot| self.slots.get(slot))
            .map(|old| old.size);
        let is_full =
            replaced.is_none() && target.channel.waiting >= self.limits.messages_per_channel.into();
        let evicted = match is_full {
            true => Some(
                self.oldest_in(&target.key)
                    .filter(|_| may_evict)
                    .ok_or(PushRefusal::ChannelFull)?,
            ),
            false => None,
        };
        let freed = replaced
            .or(evicted.as_ref().map(|old| old.size))
            .unwrap_or(0);
        if u64::try_from(target.device.waiting_bytes + size - freed)
            .is_ok_and(|bytes| bytes > self.limits.bytes_per_device)
        {
            return Err(PushRefusal::DeviceFull);
        }
        if let Some(old) = evicted {
            self.slots
                .retain(|_, holder| holder.reference() != old.reference());
            self.replace(target, &old);
        }
        Ok(())
    }

    fn oldest_in(&mut self, key: &ChannelKey) -> Option<QuotaUse> {
        let oldest = self.oldest.get_mut(key)?;
        while oldest
            .pop_front_if(|old| self.replaced.contains(&old.reference()))
            .is_some()
        {}
        oldest.front().cloned()
    }

    /// Counts a message against the quotas, and returns its size.
    pub(super) fn charge_quota(&mut self, target: &mut PushTarget, message: &mut Message) -> i64 {
        self.empty_slot(target);
        let size = size_with(message.payload.as_ref());
        target.channel.waiting += 1;
        target.device.waiting_bytes += size;
        self.space.add(size);
        let quota_use = || QuotaUse {
            key: target.key.clone(),
            position: message.position,
            size,
        };
        if let Some(oldest) = self
            .oldest
            .get_mut(&target.key)
            .filter(|_| message.version.is_none())
        {
            oldest.push_back(quota_use());
        }
        if let Some(slot) = target.slot.take() {
            message.slot = Some(slot.1.clone());
            self.slots.insert(slot, quota_use());
        }
        size
    }

    pub(super) fn empty_slot(&mut self, target: &mut PushTarget) {
        if let Some(old) = target
            .slot
            .as_ref()
            .and_then(|slot| self.slots.remove(slot))
        {
            self.replace(target, &old);
        }
    }

    fn replace(&mut self, target: &mut PushTarget, old: &QuotaUse) {
        target.channel.waiting -= 1;
        target.device.waiting_bytes -= old.size;
        self.space.add(-old.size);
        self.replaced.insert(old.reference());
    }

    /// Frees the quota of a deleted message.
    pub(super) fn free_quota(&mut self, quota_use: &QuotaUse) {
        self.space.add(-quota_use.size);
        self.channels
            .update(&quota_use.key, |channel| channel.waiting -= 1);
        self.devices.update(&quota_use.key.device, |device| {
            device.waiting_bytes -= quota_use.size
        });
    }
}
