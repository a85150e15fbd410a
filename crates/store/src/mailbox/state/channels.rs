use pushbell_protocol::{ChannelId, DeviceId, Dialect, Recipient, ShortId, Subscription, autopush};

use super::BatchState;
use super::quota::WhenFull;
use crate::features::polling::recovery::{Remembered, RestoreRefusal};
use crate::live::ConnectedDevices;
use crate::mailbox::channels::{Channel, EndReason};
use crate::mailbox::columns::{ChannelKey, random_i64};
use crate::mailbox::devices::Device;
use crate::mailbox::message::Push;
use crate::mailbox::messages::version_slot;
use crate::store::mailbox::RegisterRefusal;
use crate::writer::op::Registration;

impl BatchState {
    /// The channel that a subscription's URL still stands for.
    pub(crate) fn channel_of(&self, to: &Subscription) -> Option<Channel> {
        self.channels
            .get(&ChannelKey::of(to))
            .filter(|channel| channel.matches(to))
    }

    pub(crate) fn register(
        &mut self,
        registration: &Registration,
    ) -> Result<Subscription, RegisterRefusal> {
        let Registration {
            channel: key,
            dialect,
            ..
        } = registration;
        let (existing, is_new) = (
            self.channels.get(key),
            self.devices.get(&key.device).is_none(),
        );
        if dialect.is_bridged() && self.known(key.device, *dialect).is_none() {
            return Err(RegisterRefusal::UnknownDevice);
        }
        // Only its URL knew an imported channel's key, so the first that a register names is no change.
        let existing = existing.map(|channel| match channel.key {
            None if channel.generation == autopush::generation(key.device, &key.channel) => {
                self.channels
                    .update(key, |channel| channel.key = registration.key);
                Channel {
                    key: registration.key,
                    ..channel
                }
            }
            _ => channel,
        });
        let renew = match existing {
            None => self.add_channel(key, *dialect).map(|()| true)?,
            // It has been told that the channel expired, so the ID is free again.
            Some(channel) if *dialect == Dialect::Rest => {
                channel.ended.map(|_| true).ok_or(RegisterRefusal::Taken)?
            }
            Some(channel) => {
                channel.key != registration.key
                    || channel.app.is_some_and(|app| Some(app) != registration.app)
            }
        };
        self.note_register(key.device, is_new);
        if let Some(min) = registration.min_urgency.filter(|_| is_new) {
            self.filter(key.device, min);
        }
        let mut channel = existing.unwrap_or_default();
        if renew {
            // Messages that were accepted at the old URL stay.
            channel.key = registration.key;
            channel.generation = random_i64();
            channel.sealed_with = registration.sealed_with;
            channel.ended = None;
            self.channels.put(key.clone(), channel);
            // But to a polling device, the version of an expired channel would look new.
            if *dialect == Dialect::Rest
                && let Some(stale) = self.slots.remove(&version_slot(key))
            {
                self.release(&stale);
                self.replaced.insert(stale.reference());
            }
        }
        if channel.app != registration.app {
            channel.app = registration.app;
            self.channels.put(key.clone(), channel);
        }
        Ok(Subscription::new(
            key.device,
            key.channel.clone(),
            channel.generation,
            channel.key,
        ))
    }

    /// Creates an installation's device, and its one channel.
    pub(crate) fn install(&mut self, to: Recipient, object_id: ShortId, app: i64) {
        let device = Device {
            channels: 1,
            ..Device::new(Dialect::Ppns, self.now)
        };
        let channel = Channel {
            generation: to.generation,
            app: Some(app),
            ..Channel::default()
        };
        self.devices.put(to.device, device);
        self.channels.put(
            ChannelKey::new(to.device, &ChannelId::from(object_id)),
            channel,
        );
    }

    fn add_channel(&mut self, key: &ChannelKey, dialect: Dialect) -> Result<(), RegisterRefusal> {
        let mut device = self
            .devices
            .get(&key.device)
            .unwrap_or(Device::new(dialect, self.now));
        if device.channels >= self.limits.channels_per_device.into() {
            return Err(RegisterRefusal::TooManyChannels);
        }
        // Without a socket, an ID has to be unique only within its device.
        if !self.taken_ids.insert(key.channel.clone())
            && dialect != Dialect::Rest
            && !dialect.is_bridged()
        {
            return Err(RegisterRefusal::Taken);
        }
        device.channels += 1;
        self.devices.put(key.device, device);
        Ok(())
    }

    pub(crate) fn remove_channel(&mut self, device: DeviceId) {
        self.devices.update(&device, |device| device.channels -= 1);
    }

    /// Ends a channel, or with `None` lifts a block. Returns whether the channel exists.
    pub(crate) fn set_end_reason(&mut self, to: &Subscription, ending: Option<EndReason>) -> bool {
        let key = ChannelKey::of(to);

        let Some((mut device, channel)) = self.devices.get(&to.device).zip(self.channel_of(to))
        else {
            return false;
        };
        if channel.ended.map(|(ending, _)| ending) != ending {
            let ended = ending.map(|ending| (ending, self.advance(&mut device)));
            self.devices.put(to.device, device);
            self.channels.put(key, Channel { ended, ..channel });
        }
        true
    }

    pub(crate) fn restore(
        &mut self,
        id: DeviceId,
        channels: &[Remembered],
        connected: &ConnectedDevices,
    ) -> Result<(), RestoreRefusal> {
        if self.devices.get(&id).is_some() {
            return Err(RestoreRefusal::Known);
        }
        if self.recovering_since.is_none() {
            return Err(RestoreRefusal::NotRecovering);
        }
        let count = u32::try_from(channels.len())
            .ok()
            .filter(|&count| count <= self.limits.channels_per_device);
        let count = count.ok_or(RestoreRefusal::TooManyChannels)?;
        self.devices.put(
            id,
            Device {
                channels: count.into(),
                ..Device::new(Dialect::Rest, self.now)
            },
        );
        for Remembered {
            subscription: to,
            sealed_with,
            version,
        } in channels
        {
            let channel = Channel {
                generation: to.generation,
                key: to.key,
                sealed_with: Some(*sealed_with),
                ..Channel::default()
            };
            self.channels.put(ChannelKey::of(to), channel);
            if version.is_some() {
                // Nothing can refuse a version for a live REST channel.
                let _ = self.push(
                    &Push::version(to.clone(), version.as_ref()),
                    WhenFull::Refuse,
                    connected,
                );
            }
        }
        Ok(())
    }
}
