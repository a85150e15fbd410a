//! The rules of the mailbox, applied in memory to the rows that one batch has locked.

use std::collections::{HashMap, HashSet};
use std::hash::Hash;
use std::time::Duration;

use pushbell_protocol::{ChannelId, DeviceId, Dialect, MessageRef, Position, Subscription};
use uuid::Uuid;

use super::op::{Registration, Resumption};
use crate::hub::{Holder, Hub};
use crate::message::Kind;
use crate::tables::ChannelKey;
use crate::tables::channels::Channel;
use crate::tables::devices::Device;
use crate::tables::messages::{Footprint, NewMessage, Slot};
use crate::{Accepted, Backlog, Limits, Message, Push, PushRefusal, RegisterRefusal, clock};

/// How long a TTL 0 message waits for a connected device that is busy with earlier ones.
const TRANSIENT_HOLD: Duration = Duration::from_secs(5);

pub(super) struct Ledger {
    limits: Limits,
    now: i64,
    devices: Rows<DeviceId, Device>,
    channels: Rows<ChannelKey, Channel>,
    slots: HashMap<Slot, Footprint>,
    taken_ids: HashSet<ChannelId>,
    replaced: HashSet<MessageRef>,
    tidings: Tidings,
}

/// What connected devices are told after the commit.
#[derive(Default)]
pub(super) struct Tidings {
    pub(super) arrivals: Vec<Arrival>,
    positions: Vec<(Holder, Position)>,
}

impl Tidings {
    pub(super) fn spread(self, hub: &Hub) {
        for (holder, position) in self.positions {
            hub.inbox(holder).inspect(|inbox| inbox.grow(position));
        }
        for Arrival {
            dialect,
            previous,
            new,
        } in self.arrivals
        {
            if let Some(inbox) = hub.inbox((new.device, dialect)) {
                inbox.deliver(previous, new.message);
            }
        }
    }
}

/// A new message, and the position that its mailbox was at.
pub(super) struct Arrival {
    dialect: Dialect,
    previous: Position,
    pub(super) new: NewMessage,
}

/// What has to be written back.
pub(super) struct Changes {
    pub(super) devices: Vec<(DeviceId, Device)>,
    pub(super) channels: Vec<(ChannelKey, Channel)>,
    /// These may include some of the arrivals.
    pub(super) replaced: HashSet<MessageRef>,
    pub(super) tidings: Tidings,
}

impl Ledger {
    pub(super) fn new(devices: Vec<(DeviceId, Device)>, limits: Limits, now: i64) -> Self {
        Self {
            limits,
            now,
            devices: Rows::new(devices),
            channels: Rows::new(Vec::new()),
            slots: HashMap::new(),
            taken_ids: HashSet::new(),
            replaced: HashSet::new(),
            tidings: Tidings::default(),
        }
    }

    pub(super) fn load(
        &mut self,
        channels: Vec<(ChannelKey, Channel)>,
        slots: Vec<(Slot, Footprint)>,
        taken: Vec<ChannelKey>,
    ) {
        self.channels = Rows::new(channels);
        self.slots.extend(slots);
        self.taken_ids
            .extend(taken.into_iter().map(|key| key.channel));
    }

    pub(super) fn into_changes(self) -> Changes {
        Changes {
            devices: self.devices.into_changed(),
            channels: self.channels.into_changed(),
            replaced: self.replaced,
            tidings: self.tidings,
        }
    }

    pub(super) fn push(&mut self, push: &Push, hub: &Hub) -> Result<Accepted, PushRefusal> {
        let key = ChannelKey::new(push.to.device, &push.to.channel);
        let mut device = self.devices.get(&key.device).ok_or(PushRefusal::Gone)?;
        let mut channel = self.channels.get(&key).ok_or(PushRefusal::Gone)?;
        if channel.generation != push.to.generation {
            return Err(PushRefusal::Gone);
        }
        let tells_numbers = device.dialect == Dialect::SimplePush;
        if tells_numbers && push.payload.is_some() {
            return Err(PushRefusal::CannotCarryPayload);
        }

        let previous = device.position;
        device.position = Position(self.now.max(previous.0 + 1));
        let mut message = Message::new(device.position, key.channel.clone());
        let accepted = Accepted {
            message: MessageRef {
                device: key.device,
                position: device.position,
            },
        };
        let slot = push.slot.clone().map(|slot| (key.clone(), slot));
        let transient = matches!(
            push.kind,
            Kind::Message {
                ttl: Duration::ZERO
            }
        );
        let keep = match push.kind {
            Kind::Version { given } if given.is_some() && given <= channel.highest_given => false,
            // A channel holds one version, so no quota stands in its way.
            Kind::Version { given } => {
                channel.highest_given = given.or(channel.highest_given);
                message.version = Some(self.next_number(&mut channel, given));
                true
            }
            Kind::Message { .. }
                if transient && !hub.is_connected((key.device, device.dialect)) =>
            {
                self.vacate(slot.as_ref(), &mut device, &mut channel);
                false
            }
            Kind::Message { ttl } => {
                self.check_room(push, slot.as_ref(), &device, &channel)?;
                let life = if transient { TRANSIENT_HOLD } else { ttl };
                message.expires_at = Some(self.now.saturating_add(clock::millis(life)));
                message.version = tells_numbers.then(|| self.next_number(&mut channel, None));
                true
            }
        };

        if keep {
            let size = push.size();
            self.vacate(slot.as_ref(), &mut device, &mut channel);
            channel.waiting += 1;
            device.waiting_bytes += size;
            let footprint = Footprint {
                key: key.clone(),
                position: message.position,
                size,
            };
            self.slots.extend(slot.map(|slot| (slot, footprint)));
            message.slot = push.slot.clone();
            message.payload = push.payload.clone();
            let new = NewMessage {
                device: key.device,
                message,
                urgency: push.urgency,
                transient,
                size,
            };
            self.tidings.arrivals.push(Arrival {
                dialect: device.dialect,
                previous,
                new,
            });
        }
        self.devices.put(key.device, device);
        self.channels.put(key, channel);
        Ok(accepted)
    }

    /// Apps wake only on an increase, so the number always rises.
    fn next_number(&self, channel: &mut Channel, given: Option<i64>) -> u64 {
        let wanted = u64::try_from(given.unwrap_or(self.now / 1000)).unwrap_or(0);
        let lowest = channel.last_told.map_or(0, |told| told.saturating_add(1));
        *channel.last_told.insert(wanted.max(lowest))
    }

    fn check_room(
        &self,
        push: &Push,
        slot: Option<&Slot>,
        device: &Device,
        channel: &Channel,
    ) -> Result<(), PushRefusal> {
        let replaced = slot.and_then(|slot| self.slots.get(slot));
        if replaced.is_none() && channel.waiting >= self.limits.messages_per_channel.into() {
            return Err(PushRefusal::ChannelFull);
        }
        let bytes = device.waiting_bytes + push.size() - replaced.map_or(0, |old| old.size);
        if u64::try_from(bytes).is_ok_and(|bytes| bytes > self.limits.bytes_per_device) {
            return Err(PushRefusal::DeviceFull);
        }
        Ok(())
    }

    fn vacate(&mut self, slot: Option<&Slot>, device: &mut Device, channel: &mut Channel) {
        if let Some(old) = slot.and_then(|slot| self.slots.remove(slot)) {
            channel.waiting -= 1;
            device.waiting_bytes -= old.size;
            self.replaced.insert(MessageRef {
                device: old.key.device,
                position: old.position,
            });
        }
    }

    /// Gives back the room of a deleted message.
    pub(super) fn release(&mut self, footprint: &Footprint) {
        self.channels
            .update(&footprint.key, |channel| channel.waiting -= 1);
        self.devices.update(&footprint.key.device, |device| {
            device.waiting_bytes -= footprint.size
        });
    }

    pub(super) fn register(
        &mut self,
        registration: &Registration,
    ) -> Result<Subscription, RegisterRefusal> {
        let Registration {
            channel: key,
            dialect,
            key: vapid_key,
        } = registration;
        let existing = self.channels.get(key);
        if existing.is_none() {
            self.count_in_channel(key, *dialect)?;
        }
        let mut channel = existing.unwrap_or_default();
        if existing.is_none() || channel.key != *vapid_key {
            // Messages that were accepted under the old key stay.
            channel.key = *vapid_key;
            channel.generation = random_generation();
            self.channels.put(key.clone(), channel);
        }
        Ok(Subscription::new(
            key.device,
            key.channel.clone(),
            channel.generation,
            channel.key,
        ))
    }

    fn count_in_channel(
        &mut self,
        key: &ChannelKey,
        dialect: Dialect,
    ) -> Result<(), RegisterRefusal> {
        let mut device = self.devices.get(&key.device).unwrap_or(Device {
            dialect,
            position: Position::default(),
            channels: 0,
            waiting_bytes: 0,
            seen_at: self.now,
        });
        if device.channels >= self.limits.channels_per_device.into() {
            return Err(RegisterRefusal::TooManyChannels);
        }
        if !self.taken_ids.insert(key.channel.clone()) {
            return Err(RegisterRefusal::Taken);
        }
        device.channels += 1;
        self.devices.put(key.device, device);
        Ok(())
    }

    pub(super) fn count_off_channel(&mut self, device: DeviceId) {
        self.devices.update(&device, |device| device.channels -= 1);
    }

    pub(super) fn knows(&self, resumption: &Resumption) -> bool {
        self.devices
            .get(&resumption.device)
            .is_some_and(|device| device.dialect == resumption.dialect)
    }

    pub(super) fn resume(&mut self, resumption: &Resumption) -> Option<Backlog> {
        let device = self
            .devices
            .get(&resumption.device)
            .filter(|_| self.knows(resumption))?;
        self.see(resumption.device);
        let is_empty = device.waiting_bytes == 0;
        let start = if is_empty {
            device.position
        } else {
            Position::default()
        };
        Some(Backlog {
            start,
            end: device.position,
        })
    }

    /// Most calls write nothing, which spares the disk when many devices reconnect at once.
    pub(super) fn see(&mut self, id: DeviceId) {
        let stale = self.now - clock::millis(self.limits.seen_resolution());
        if self
            .devices
            .get(&id)
            .is_some_and(|device| device.seen_at <= stale)
        {
            self.devices.update(&id, |device| device.seen_at = self.now);
        }
    }

    pub(super) fn announce(&mut self, id: DeviceId) {
        let standing = self
            .devices
            .get(&id)
            .map(|device| ((id, device.dialect), device.position));
        self.tidings.positions.extend(standing);
    }

    pub(super) fn has_lapsed(&self, id: DeviceId, hub: &Hub) -> bool {
        self.devices.get(&id).is_some_and(|device| {
            self.limits.has_lapsed(device.seen_at, self.now)
                && !hub.is_connected((id, device.dialect))
        })
    }

    pub(super) fn forget(&mut self, id: DeviceId) {
        self.devices.0.remove(&id);
    }
}

fn random_generation() -> i64 {
    // Each half of a UUID has fixed bits where the other has random ones.
    let (high, low) = Uuid::new_v4().as_u64_pair();
    (high ^ low).cast_signed()
}

/// Rows of one table, each with whether it has changed.
struct Rows<K, V>(HashMap<K, (V, bool)>);

impl<K: Eq + Hash, V: Copy> Rows<K, V> {
    fn new(rows: Vec<(K, V)>) -> Self {
        Self(
            rows.into_iter()
                .map(|(key, row)| (key, (row, false)))
                .collect(),
        )
    }

    fn get(&self, key: &K) -> Option<V> {
        self.0.get(key).map(|&(row, _)| row)
    }

    fn put(&mut self, key: K, row: V) {
        self.0.insert(key, (row, true));
    }

    fn update(&mut self, key: &K, change: impl FnOnce(&mut V)) {
        if let Some((row, changed)) = self.0.get_mut(key) {
            change(row);
            *changed = true;
        }
    }

    fn into_changed(self) -> Vec<(K, V)> {
        let changed = self.0.into_iter().filter(|(_, (_, changed))| *changed);
        changed.map(|(key, (row, _))| (key, row)).collect()
    }
}
