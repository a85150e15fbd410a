use std::fmt;
use std::sync::Arc;

use uuid::Uuid;

use crate::ShortId;

/// The protocol that a device speaks, fixed when it first registers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Dialect {
    /// The WebSocket at `/`: one flat notification per message, with a payload.
    WebPush,
    /// The WebSocket at `/v1/`: integer versions, and text for desktop notifications.
    SimplePush,
    /// SimplePush's REST API: opaque versions, polled for.
    Rest,
    /// Parse's PPNS: lines of JSON over TLS, with no acks.
    Ppns,
    /// No socket: Web Push messages are handed to Firebase Cloud Messaging.
    Fcm,
    /// No socket: Web Push messages are handed to Apple's APNs.
    Apns,
}

impl Dialect {
    /// The dialect's name in the database.
    pub fn name(self) -> &'static str {
        match self {
            Self::WebPush => "webpush",
            Self::SimplePush => "simplepush",
            Self::Rest => "rest",
            Self::Ppns => "ppns",
            Self::Fcm => "fcm",
            Self::Apns => "apns",
        }
    }

    /// Whether FCM or APNs delivers this dialect's messages.
    pub fn is_bridged(self) -> bool {
        matches!(self, Self::Fcm | Self::Apns)
    }

    /// The reverse of [`Dialect::name`].
    pub fn named(name: &str) -> Option<Self> {
        [
            Self::WebPush,
            Self::SimplePush,
            Self::Rest,
            Self::Ppns,
            Self::Fcm,
            Self::Apns,
        ]
        .into_iter()
        .find(|dialect| dialect.name() == name)
    }
}

/// A user agent's ID, the UAID. Whoever knows it receives the device's messages, so it has no
/// `Display` and its `Debug` is blank.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct DeviceId(Uuid);

impl DeviceId {
    /// Sorts before every random or derived ID.
    pub const FIRST: Self = Self(Uuid::nil());

    /// Generates an ID that nobody can guess.
    pub fn random() -> Self {
        Self(Uuid::new_v4())
    }

    /// Reads a UAID, with or without dashes.
    pub fn parse(uaid: &str) -> Option<Self> {
        let plain = matches!(uaid.len(), 32 | 36);
        Uuid::try_parse(uaid).ok().filter(|_| plain).map(Self)
    }

    /// The 32 hex digits that the device is given.
    pub fn to_uaid(self) -> String {
        self.0.simple().to_string()
    }
}

impl From<Uuid> for DeviceId {
    fn from(uuid: Uuid) -> Self {
        Self(uuid)
    }
}

impl From<DeviceId> for Uuid {
    fn from(device: DeviceId) -> Self {
        device.0
    }
}

impl fmt::Debug for DeviceId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("DeviceId(..)")
    }
}

/// A group's ID, which only the server sees.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct GroupId(Uuid);

impl GroupId {
    /// Generates a new ID.
    pub fn random() -> Self {
        Self(Uuid::new_v4())
    }
}

impl From<Uuid> for GroupId {
    fn from(uuid: Uuid) -> Self {
        Self(uuid)
    }
}

impl From<GroupId> for Uuid {
    fn from(group: GroupId) -> Self {
        group.0
    }
}

/// The name that a device gave one of its channels, exactly as it spelt it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ChannelId(Arc<str>);

/// Why some text cannot name a channel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum InvalidChannelId {
    /// Web Push channels are UUIDs.
    #[error("channelID must be a UUID with dashes")]
    NotUuid,
    /// Empty or too long.
    #[error("channelID must have 1 to 100 characters")]
    Length,
    /// Postgres cannot store a NUL in text, and no client needs the other control characters.
    #[error("channelID must not contain control characters")]
    ControlCharacter,
}

impl ChannelId {
    /// Accepts what `dialect` allows as a channel's name.
    pub fn parse(text: &str, dialect: Dialect) -> Result<Self, InvalidChannelId> {
        let is_uuid = || text.len() == 36 && Uuid::try_parse(text).is_ok();
        if dialect == Dialect::WebPush && !is_uuid() {
            return Err(InvalidChannelId::NotUuid);
        }
        Self::opaque(text)
    }

    /// Accepts what any dialect allows.
    pub fn opaque(text: &str) -> Result<Self, InvalidChannelId> {
        // Nearly every ID is short ASCII, which needs no decoding.
        if (1..=100).contains(&text.len()) && text.bytes().all(|byte| matches!(byte, b' '..=b'~')) {
            return Ok(Self(text.into()));
        }
        if !(1..=100).contains(&text.chars().count()) {
            return Err(InvalidChannelId::Length);
        }
        if text.contains(char::is_control) {
            return Err(InvalidChannelId::ControlCharacter);
        }
        Ok(Self(text.into()))
    }

    /// The name as the device spelt it.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl From<Uuid> for ChannelId {
    fn from(id: Uuid) -> Self {
        Self(id.hyphenated().to_string().into())
    }
}

impl From<ShortId> for ChannelId {
    fn from(id: ShortId) -> Self {
        Self(id.as_str().into())
    }
}

/// A message's place in its device's mailbox: the Unix millisecond at which it was stored, raised
/// where needed so that each position is above the one before.
///
/// A plain counter would repeat after a restore from backup, and Firefox would then discard new
/// messages as duplicates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Position(pub i64);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_uaid_parses_with_or_without_dashes_and_in_no_other_form() {
        let dashed = "fd52438f-1c49-41e0-a2e4-98e49833cc9c";
        let device = DeviceId::parse(dashed).unwrap();
        assert_eq!(device.to_uaid(), dashed.replace('-', ""));
        assert_eq!(DeviceId::parse(&device.to_uaid()), Some(device));
        assert_eq!(DeviceId::parse(&format!("urn:uuid:{dashed}")), None);
        assert!(!format!("{device:?}").contains("fd52"));
    }

    #[test]
    fn channel_length_counts_characters() {
        assert!(ChannelId::opaque(&"é".repeat(100)).is_ok());
        assert_eq!(
            ChannelId::opaque(&"a".repeat(101)),
            Err(InvalidChannelId::Length)
        );
        assert_eq!(ChannelId::opaque(""), Err(InvalidChannelId::Length));
        assert_eq!(
            ChannelId::opaque("a\0b"),
            Err(InvalidChannelId::ControlCharacter)
        );
    }
}
