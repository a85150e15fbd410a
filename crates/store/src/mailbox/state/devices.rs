use pushbell_protocol::webpush::Urgency;
use pushbell_protocol::{DeviceId, Dialect, Position};

use super::BatchState;
use crate::clock;
use crate::features::polling::Stranger;
use crate::live::ConnectedDevices;
use crate::mailbox::devices::Device;
use crate::store::mailbox::Backlog;
use crate::writer::op::{Hello, HelloOutcome};

impl BatchState {
    pub(crate) fn known(&self, id: DeviceId, dialect: Dialect) -> Option<Device> {
        self.devices
            .get(&id)
            .filter(|device| device.dialect == dialect)
    }

    pub(crate) fn resume(&mut self, hello: &Hello) -> HelloOutcome {
        let id = hello.device;
        let Some(device) = self.known(id, hello.dialect) else {
            return HelloOutcome::Unknown;
        };
        if hello.is_patient && self.is_held_elsewhere(&device) {
            self.ask_node_to_release(id, device);
            return HelloOutcome::HeldElsewhere;
        }
        self.take_over(id);
        self.mark_seen(id);
        if device.asleep {
            self.devices.update(&id, |device| device.asleep = false);
            self.fell_asleep.remove(&id);
            self.awoke.push(id);
        }
        let is_empty = device.waiting_bytes == 0;
        let start = if is_empty {
            device.position
        } else {
            Position::default()
        };
        HelloOutcome::Open(
            Backlog {
                start,
                end: device.position,
            },
            device.min_urgency,
        )
    }

    pub(crate) fn filter(&mut self, id: DeviceId, min: Urgency) {
        self.devices.update(&id, |device| device.min_urgency = min);
    }

    /// Returns whether the device may go. With a message waiting, nothing would wake it for that.
    pub(crate) fn sleep(&mut self, id: DeviceId, address: &str) -> bool {
        match self.devices.get(&id) {
            Some(device) if device.waiting_bytes > 0 => return false,
            Some(device) => {
                self.devices.put(
                    id,
                    Device {
                        asleep: true,
                        ..device
                    },
                );
                self.fell_asleep.insert(id, address.to_owned());
            }
            // It has no channels, so nothing will come.
            None => {}
        }
        true
    }

    /// A REST device's request. Returns where its mailbox stands.
    pub(crate) fn visit(&mut self, id: DeviceId) -> Result<Position, Stranger> {
        let stranger = if self.recovering_since.is_some() {
            Stranger::MayBeLost
        } else {
            Stranger::Unknown
        };
        let device = self.known(id, Dialect::Rest).ok_or(stranger)?;
        self.mark_seen(id);
        Ok(device.position)
    }

    /// Returns the start of this second, and sees to it that no later change is dated before that,
    /// even if the clock steps back.
    pub(crate) fn fence(&mut self, id: DeviceId) -> Position {
        let second = self.now - self.now % 1000;
        if self
            .devices
            .get(&id)
            .is_some_and(|device| device.position.0 < second - 1)
        {
            self.devices
                .update(&id, |device| device.position = Position(second - 1));
        }
        Position(second)
    }

    /// Returns where its mailbox stands. Later pushes are dated after `last` even if that lies in
    /// the future, since the device would never ask for earlier ones.
    pub(crate) fn see_installation(&mut self, id: DeviceId, last: Position) -> Position {
        self.mark_seen(id);
        let position = self
            .devices
            .get(&id)
            .map(|device| device.position)
            .unwrap_or_default();
        if position < last {
            self.devices.update(&id, |device| device.position = last);
        }
        position.max(last)
    }

    /// Most calls write nothing, which spares the disk when many devices reconnect at once.
    pub(crate) fn mark_seen(&mut self, id: DeviceId) {
        let stale = self.now - clock::millis(self.limits.seen_resolution());
        if self
            .devices
            .get(&id)
            .is_some_and(|device| device.seen_at <= stale)
        {
            self.devices.update(&id, |device| device.seen_at = self.now);
        }
    }

    pub(crate) fn announce(&mut self, id: DeviceId) {
        if let Some(device) = self.devices.get(&id) {
            self.after_commit
                .positions
                .push(((id, device.dialect), device.position));
            self.hint(id, &device, None);
        }
    }

    pub(crate) fn is_absent_too_long(&self, id: DeviceId, connected: &ConnectedDevices) -> bool {
        self.devices.get(&id).is_some_and(|device| {
            self.limits.is_absent_too_long(device.seen_at, self.now)
                && !self.is_connected(id, &device, connected)
        })
    }
}
