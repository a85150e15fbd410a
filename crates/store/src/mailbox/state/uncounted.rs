//! Lets a push leave the rows of its device and its channel alone.
//!
//! Those rows' counters cover the messages up to `devices.position`. Later messages are uncounted. A batch
//! adds them to its own copy of the rows, so every rule sees exact numbers. They are counted for good when
//! the device's row has to be written anyway, which is usually at the ack.

use std::mem;

use foldhash::HashMap;
use pushbell_protocol::MessageRef;

use super::BatchState;
use crate::mailbox::messages::{MAX_UNCOUNTED, QuotaUse};

impl BatchState {
    /// For each device, the position up to which its stored rows have counted.
    pub(super) fn counted_up_to(&self) -> Vec<MessageRef> {
        let mark = |(&device, _)| {
            let position = self.devices.stored(&device)?.position;
            Some(MessageRef { device, position })
        };
        self.devices.iter().filter_map(mark).collect()
    }

    pub(super) fn is_uncounted(&self, message: &QuotaUse) -> bool {
        let stored = self.devices.stored(&message.key.device);
        stored.is_some_and(|device| message.position > device.position)
    }

    pub(super) fn add_uncounted(&mut self, messages: Vec<QuotaUse>) {
        for message in &messages {
            self.devices
                .update(&message.key.device, |device| device.count(message));
            self.channels
                .update(&message.key, |channel| channel.waiting += 1);
        }
        self.uncounted = messages;
    }

    /// Takes uncounted and new messages out of the rows again, for each device whose row has no other change.
    pub(super) fn leave_uncounted(&mut self) {
        let arrivals = self.changes.arrivals.iter();
        let arrivals = arrivals.map(|arrival| arrival.new.quota_use());
        let mut by_device = HashMap::<_, Vec<_>>::default();
        for message in mem::take(&mut self.uncounted).into_iter().chain(arrivals) {
            if !self.replaced.contains(&message.reference()) {
                by_device
                    .entry(message.key.device)
                    .or_default()
                    .push(message);
            }
        }
        for (id, messages) in by_device {
            let Some(stored) = self.devices.stored(&id) else {
                continue;
            };
            let mut counted = stored;
            messages.iter().for_each(|message| counted.count(message));
            if messages.len() <= MAX_UNCOUNTED && self.devices.get(&id) == Some(counted) {
                self.devices.put(id, stored);
                for message in &messages {
                    self.channels
                        .update(&message.key, |channel| channel.waiting -= 1);
                }
            }
        }
    }
}
