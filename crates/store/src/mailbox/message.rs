use std::sync::Arc;
use std::time::{Duration, SystemTime};

use pushbell_protocol::webpush::{Payload, Topic, Urgency};
use pushbell_protocol::{ChannelId, Dialect, MessageRef, Position, ShortId, Subscription};
use serde::{Deserialize, Serialize};

use super::space::ROW_BYTES;
use crate::clock;

const TOPIC_SLOT: &str = "topic:";

/// What a sender wants delivered.
#[derive(Clone, Debug)]
pub struct Push {
    pub(crate) to: Subscription,
    pub(crate) kind: Kind,
    pub(crate) topic: Option<String>,
    pub(crate) urgency: Urgency,
    pub(crate) payload: Option<Payload>,
    pub(crate) wants_receipt: bool,
}

#[derive(Clone, Debug)]
pub(crate) enum Kind {
    Message {
        ttl: Duration,
    },
    Version {
        given: Option<String>,
    },
    Desktop {
        ttl: Duration,
        version: Option<i64>,
    },
    Json {
        ttl: Duration,
        past_expiry: Option<i64>,
        id: ShortId,
    },
}

impl Kind {
    pub(crate) fn ttl(&self) -> Option<Duration> {
        match *self {
            Self::Message { ttl } | Self::Desktop { ttl, .. } | Self::Json { ttl, .. } => Some(ttl),
            Self::Version { .. } => None,
        }
    }
}

impl Push {
    /// A message that waits for at most `ttl`. With a zero `ttl` it reaches only a device that is
    /// connected now.
    pub fn message(to: Subscription, ttl: Duration) -> Self {
        Self::new(to, Kind::Message { ttl })
    }

    /// A channel's new version, which replaces the last and never expires. `None` means the current
    /// time. For a WebSocket device, it must be a number, and is ignored unless it exceeds the
    /// highest so far. For a REST device, it is any text, and the last one wins.
    pub fn version(to: Subscription, given: Option<impl ToString>) -> Self {
        Self::new(
            to,
            Kind::Version {
                given: given.map(|given| given.to_string()),
            },
        )
    }

    /// A SimplePush desktop notification, which waits like a [`Push::message`].
    pub fn desktop(to: Subscription, body: String, ttl: Duration, version: Option<i64>) -> Self {
        Self::new(to, Kind::Desktop { ttl, version }).with_payload(Payload::text(body))
    }

    fn new(to: Subscription, kind: Kind) -> Self {
        Self {
            to,
            kind,
            topic: None,
            urgency: Urgency::default(),
            payload: None,
            wants_receipt: false,
        }
    }

    /// Replaces the channel's waiting message with the same topic, if there is one.
    pub fn with_topic(mut self, topic: &Topic) -> Self {
        self.topic = Some(format!("{TOPIC_SLOT}{}", topic.as_str()));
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

    /// Asks for a [`Receipt`](crate::Receipt) that tracks the message's delivery.
    pub fn with_receipt(mut self) -> Self {
        self.wants_receipt = true;
        self
    }
}

/// The bytes that a message with this payload counts against its device's quota.
pub(crate) fn size_with(payload: Option<&Payload>) -> i64 {
    let payload = payload.map_or(0, |payload| {
        let headers = [&payload.encryption, &payload.crypto_key];
        payload.data.len()
            + headers
                .into_iter()
                .flatten()
                .map(String::len)
                .sum::<usize>()
    });
    ROW_BYTES + payload as i64
}

/// A push that has been committed.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Accepted {
    /// Identifies the message. It is unique, even if nothing had to be stored.
    pub message: MessageRef,
    /// The device's protocol.
    pub dialect: Dialect,
    /// The push's TTL, unless it is a version. For a repeat with an
    /// [`IdempotencyKey`](crate::IdempotencyKey), this and `has_receipt` are the first push's.
    pub ttl: Option<Duration>,
    /// Whether the push asked for a receipt.
    pub has_receipt: bool,
}

/// Why a push was refused. Nothing has changed.
// The variants' names are stored, in the progress of a fan-out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum PushRefusal {
    /// The channel has been unregistered, or its device has been deleted.
    Gone,
    /// The channel has reached its quota of waiting messages.
    ChannelFull,
    /// The message would exceed the device's quota of waiting bytes.
    DeviceFull,
    /// The device's protocol cannot carry this kind of payload.
    CannotCarryPayload,
    /// The device's protocol needs a whole number, from 0 to `i64::MAX`, as the version.
    VersionNotANumber,
    /// The operator has blocked the endpoint.
    Blocked,
    /// The channel is unknown, but recovery mode is on and it may have been lost.
    Recovering,
    /// The payload exceeds the PPNS line limit, or a bridge's size limit.
    TooLargeForDevice,
    /// The channel's rate limit has been exceeded.
    TooFast,
    /// The store is near its bound, and the device holds too much of it.
    StoreFull,
    /// SQLite's disk is full.
    DiskFull,
    /// The idempotency key has been used for a push with another body.
    KeyReused,
    /// The idempotency keys of the device or the group have used up its quota.
    TooManyKeys,
}

impl PushRefusal {
    /// Why a fan-out has skipped a device, as a group's answer names it.
    pub fn name(self) -> &'static str {
        match self {
            Self::ChannelFull => "channel_full",
            Self::DeviceFull => "device_full",
            Self::StoreFull | Self::DiskFull => "store_full",
            Self::CannotCarryPayload => "cannot_carry",
            Self::TooFast => "too_fast",
            Self::Blocked => "blocked",
            Self::Recovering => "recovering",
            Self::Gone => "gone",
            _ => "other",
        }
    }
}

/// A message that waits for its device's ack.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message {
    /// Its position in the mailbox.
    pub position: Position,
    /// The channel it was sent to.
    pub channel: ChannelId,
    /// A replacement key: a channel keeps only the newest message per slot. Topics, collapse IDs
    /// and versions use slots.
    pub slot: Option<String>,
    /// The version number to send. Set for versions, and for every message to a SimplePush device.
    pub version: Option<u64>,
    /// Its bytes, unless it is empty.
    pub payload: Option<Payload>,
    /// Its PPNS `push_id`, if it is from an app.
    pub push_id: Option<ShortId>,
    /// Whether its sender asked for a receipt. See [`Mailbox::report`](crate::Mailbox::report).
    pub has_receipt: bool,
    /// Its urgency (RFC 8030, section 5.3).
    pub urgency: Urgency,
    /// The `version` that autopush gave it, by which the device may know it already.
    pub imported_id: Option<Arc<str>>,
    /// Whether its TTL was 0.
    pub is_transient: bool,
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
            push_id: None,
            has_receipt: false,
            urgency: Urgency::default(),
            imported_id: None,
            is_transient: false,
            expires_at: None,
        }
    }

    /// Its Web Push topic.
    pub fn topic(&self) -> Option<&str> {
        self.slot.as_deref()?.strip_prefix(TOPIC_SLOT)
    }

    /// When it expires. `None` for a version, which never does.
    pub fn expires_at(&self) -> Option<SystemTime> {
        self.expires_at.map(clock::time)
    }

    pub(crate) fn has_expired(&self, now: i64) -> bool {
        self.expires_at.is_some_and(|expires_at| expires_at <= now) && !self.is_overdue()
    }

    /// Whether it is an app's push whose expiry seemed past when it was stored, while its device was
    /// connected. That connection gets it anyway, and later ones only once the clock is corrected.
    fn is_overdue(&self) -> bool {
        let was_past = self.expires_at.is_some_and(|time| time <= self.position.0);
        self.is_transient && self.push_id.is_some() && was_past
    }
}
