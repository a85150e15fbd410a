use std::time::Duration;

use pushbell_protocol::receipt::State;
use pushbell_protocol::webpush::Payload;
use pushbell_protocol::{Dialect, JsonPayload, MessageRef, Position, bridge, parse_version, ppns};

use super::BatchState;
use super::after_commit::Arrival;
use super::quota::{PushTarget, WhenFull};
use crate::clock;
use crate::features::receipts::Receipt;
use crate::live::ConnectedDevices;
use crate::mailbox::channels::Channel;
use crate::mailbox::columns::ChannelKey;
use crate::mailbox::message::{Accepted, Kind, Message, Push, PushRefusal, size_with};
use crate::mailbox::messages::{NewMessage, Slot, version_slot};

/// How long a TTL 0 message waits for a connected device that is busy with earlier ones.
const TRANSIENT_HOLD: Duration = Duration::from_secs(5);

impl BatchState {
    /// The slot that a push will take. Where a device can only be told versions, an empty Web Push
    /// message is one.
    pub(crate) fn slot_of(&self, push: &Push) -> Option<Slot> {
        let dialect = self.devices.get(&push.to.device)?.dialect;
        let channel = ChannelKey::of(&push.to);
        match push.kind {
            Kind::Message { .. } if dialect == Dialect::WebPush || dialect.is_bridged() => {
                Some((channel, push.topic.clone()?))
            }
            Kind::Json { .. } => Some((channel, push.topic.clone()?)),
            Kind::Message { .. } | Kind::Version { .. } => Some(version_slot(&channel)),
            Kind::Desktop { .. } => None,
        }
    }

    pub(crate) fn push(
        &mut self,
        push: &Push,
        when_full: WhenFull,
        connected: &ConnectedDevices,
    ) -> Result<Accepted, PushRefusal> {
        let mut target = self.target(push)?;
        let (dialect, previous) = (target.device.dialect, target.device.position);
        let position = self.advance(&mut target.device);
        let mut message = Message::new(position, push.to.channel.clone());
        message.urgency = push.urgency;
        // Asking takes the hub's lock, so most pushes do not.
        let is_elsewhere = self.is_held_elsewhere(&target.device);
        let is_away = || {
            !is_elsewhere
                && !dialect.is_bridged()
                && !connected.is_connected((push.to.device, dialect))
        };

        let keep = match (&push.kind, dialect) {
            // A version never expires, so a bridge would try it for ever.
            (Kind::Version { given }, _) if !dialect.is_bridged() => {
                self.version(given.as_deref(), &mut target, &mut message)?
            }
            (&Kind::Message { ttl }, Dialect::WebPush | Dialect::Fcm | Dialect::Apns)
            | (&Kind::Desktop { ttl, .. }, Dialect::SimplePush)
            | (&Kind::Json { ttl, .. }, Dialect::WebPush | Dialect::Ppns) => {
                let transient = ttl.is_zero();
                message.is_transient = transient;
                let keep = !(transient && is_away());
                if keep {
                    let life = if transient { TRANSIENT_HOLD } else { ttl };
                    let may_evict = when_full == WhenFull::Evict
                        || (when_full == WhenFull::EvictIfAway && is_away());
                    self.fill_expiring(push, life, may_evict, &mut target, &mut message)?;
                } else {
                    // RFC 8030, section 5.4: the new TTL applies to what it replaces.
                    self.empty_slot(&mut target);
                }
                keep
            }
            (Kind::Message { ttl }, _) if push.payload.is_none() => {
                !(ttl.is_zero() && is_away()) && self.version(None, &mut target, &mut message)?
            }
            _ => return Err(PushRefusal::CannotCarryPayload),
        };

        let device = push.to.device;
        if push.wants_receipt {
            message.has_receipt = true;
            let mut receipt = Receipt::new(self.now, message.expires_at);
            if !keep {
                receipt.expires_at = Some(self.now);
                receipt.advance(State::Expired, self.now);
            }
            self.receipts.open(MessageRef { device, position }, receipt);
        }
        if keep {
            self.keep(&mut target, previous, message);
        }
        self.save_target(target);
        Ok(Accepted {
            message: MessageRef { device, position },
            dialect,
        })
    }

    /// Stores a message that has its position, and sees to it that its device hears of it.
    pub(crate) fn keep(
        &mut self,
        target: &mut PushTarget,
        previous: Position,
        mut message: Message,
    ) {
        let size = self.charge_quota(target, &mut message);
        let (device, dialect) = (target.key.device, target.device.dialect);
        self.to_ship
            .extend(dialect.is_bridged().then_some((device, message.expires_at)));
        let new = NewMessage {
            device,
            message,
            size,
        };
        self.after_commit.arrivals.push(Arrival {
            dialect,
            previous,
            new,
        });
        self.hint(device, &target.device, Some(previous));
        self.to_wake.extend(target.device.asleep.then_some(device));
    }

    pub(crate) fn save_target(&mut self, target: PushTarget) {
        self.devices.put(target.key.device, target.device);
        self.channels.put(target.key, target.channel);
    }

    pub(crate) fn target_of(&self, push: &Push) -> Option<PushTarget> {
        Some(PushTarget {
            key: ChannelKey::of(&push.to),
            device: self.devices.get(&push.to.device)?,
            channel: self.channel_of(&push.to)?,
            slot: self.slot_of(push),
        })
    }

    fn target(&self, push: &Push) -> Result<PushTarget, PushRefusal> {
        // A device that was restored or created in recovery mode has lost nothing since.
        let may_be_lost = |since| {
            self.devices
                .get(&push.to.device)
                .is_none_or(|device| device.created_at < since)
        };
        match self.target_of(push) {
            Some(target) if target.channel.ended.is_some() => Err(PushRefusal::Blocked),
            Some(target) => Ok(target),
            None if self.recovering_since.is_some_and(may_be_lost) => Err(PushRefusal::Recovering),
            None => Err(PushRefusal::Gone),
        }
    }

    /// Returns whether the version is news. A channel holds just one, so no quota applies.
    fn version(
        &self,
        given: Option<&str>,
        target: &mut PushTarget,
        message: &mut Message,
    ) -> Result<bool, PushRefusal> {
        let (channel, time) = (&mut target.channel, self.now / 1000);
        if target.device.dialect == Dialect::Rest {
            let text = given.map_or_else(|| next_version(channel, time).to_string(), str::to_owned);
            message.payload = Some(Payload::text(text));
            return Ok(true);
        }
        let given = given
            .map(|text| parse_version(text).ok_or(PushRefusal::VersionNotANumber))
            .transpose()?;
        let is_news = given.is_none() || given > channel.highest_given;
        if is_news {
            channel.highest_given = given.or(channel.highest_given);
            message.version = Some(next_version(channel, given.unwrap_or(time)));
        }
        Ok(is_news)
    }

    fn fill_expiring(
        &mut self,
        push: &Push,
        life: Duration,
        may_evict: bool,
        target: &mut PushTarget,
        message: &mut Message,
    ) -> Result<(), PushRefusal> {
        let (dialect, payload) = (target.device.dialect, push.payload.as_ref());
        let fits = match dialect {
            Dialect::Ppns => payload
                .and_then(JsonPayload::of)
                .is_none_or(|data| ppns::line_length(&data) <= self.limits.ppns_line),
            _ => !dialect.is_bridged() || bridge::fits(dialect, &push.to.channel, payload),
        };
        if !fits {
            return Err(PushRefusal::TooLargeForDevice);
        }
        self.reserve_quota(target, size_with(push.payload.as_ref()), may_evict)?;
        message.expires_at = Some(self.now.saturating_add(clock::millis(life)));
        message.payload = push.payload.clone();
        match push.kind {
            // Not the time, which would leave the sender's own numbers far behind.
            Kind::Desktop { version, .. } => {
                message.version = Some(next_version(&mut target.channel, version.unwrap_or(1)))
            }
            Kind::Json { id, .. } => message.push_id = Some(id),
            _ => {}
        }
        Ok(())
    }
}

/// Picks the number for the device. Apps wake only on an increase, so it always rises.
fn next_version(channel: &mut Channel, wanted: i64) -> u64 {
    let lowest = channel.last_told.map_or(0, |told| told.saturating_add(1));
    *channel
        .last_told
        .insert(lowest.max(wanted.try_into().unwrap_or(0)))
}
