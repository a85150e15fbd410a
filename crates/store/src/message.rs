use std::time::Duration;

use pushbell_protocol::webpush::{Payload, Topic, Urgency};
use pushbell_protocol::{ChannelId, MessageRef, Position, Subscription};

/// What a sender wants delivered.
#[derive(Clone, Debug)]
pub struct Push {
    pub(crate) to: Subscription,
    pub(crate) kind: Kind,
    pub(crate) slot: Option<String>,
    pub(crate) urgency: Urgency,
    pub(crate) payload: Option<Payload>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Kind {
    Message { ttl: Duration },
    Version { given: Option<i64> },
}

impl Push {
    /// A message that waits for at most `ttl`. With a zero `ttl` it reaches only a device that is
    /// connected now.
    pub fn message(to: Subscription, ttl: Duration) -> Self {
        Self::new(to, Kind::Message { ttl }, None)
    }

    /// A channel's new version, which replaces the last and never expires. One that is not above
    /// the highest given so far changes nothing; `None` stands for the time, and always notifies.
    pub fn version(to: Subscription, given: Option<i64>) -> Self {
        Self::new(to, Kind::Version { given }, Some("version".to_owned()))
    }

    fn new(to: Subscription, kind: Kind, slot: Option<String>) -> Self {
        Self {
            to,
            kind,
            slot,
            urgency: Urgency::default(),
            payload: None,
        }
    }

    /// Replaces the channel's waiting message with the same topic, if there is one.
    pub fn with_topic(mut self, topic: &Topic) -> Self {
        self.slot = Some(format!("topic:{}", topic.as_str()));
        self
    }

    /// Sets the urgency, which is otherwise normal.
    pub fn with_urgency(mut self, urgency: Urgency) -> Self {
        self.urgency = urgency;
        self
    }

    /// Sets the payload, which is otherwise empty.
    pub fn with_payload(mut self, payload: Payload) -> Self {
        self.payload = Some(payload);
        self
    }

    /// What the message counts for against its device's byte quota.
    pub(crate) fn size(&self) -> i64 {
        // Even an empty message takes a row.
        const ROW: usize = 128;
        let payload = self.payload.as_ref().map_or(0, |payload| {
            let headers = [&payload.encryption, &payload.crypto_key];
            payload.data.len()
                + headers
                    .into_iter()
                    .flatten()
                    .map(String::len)
                    .sum::<usize>()
        });
        (ROW + payload) as i64
    }
}

/// A push that has been committed.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Accepted {
    /// Names the message. It is never another message's name, even if nothing had to be stored.
    pub message: MessageRef,
}

/// Why a push was turned down. Nothing has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PushRefusal {
    /// The channel has been unregistered, or its device has been forgotten.
    Gone,
    /// The channel holds as many waiting messages as it may.
    ChannelFull,
    /// The device holds as many waiting bytes as it may.
    DeviceFull,
    /// The device's protocol has no place for a payload.
    CannotCarryPayload,
}

/// A message that waits for its device's ack.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message {
    /// Its place in the mailbox.
    pub position: Position,
    /// The channel it was sent to.
    pub channel: ChannelId,
    /// A channel holds one message per slot, the newest. Topics and versions are slots.
    pub slot: Option<String>,
    /// The number to tell the device, for a version and for all that a SimplePush device gets.
    pub version: Option<u64>,
    /// Its bytes, unless it is empty.
    pub payload: Option<Payload>,
    pub(crate) expires_at: Option<i64>,
}

impl Message {
    /// An empty message that never expires.
    pub fn new(position: Position, channel: ChannelId) -> Self {
        Self {
            position,
            channel,
            slot: None,
            version: None,
            payload: None,
            expires_at: None,
        }
    }

    pub(crate) fn has_expired(&self, now: i64) -> bool {
        self.expires_at.is_some_and(|expires_at| expires_at <= now)
    }
}
