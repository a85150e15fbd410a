use uuid::Uuid;

use crate::keyring::{OpenedToken, TokenFormat};
use crate::vapid::KeyHash;
use crate::{ChannelId, DeviceId, GroupId, Keyring, Position, PublicUrl, Recipient};

/// What an endpoint URL stands for.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Subscription {
    /// The device that registered the channel.
    pub device: DeviceId,
    /// The device's name for the channel.
    pub channel: ChannelId,
    /// A random number that is stored with the channel. A URL with any other generation is
    /// permanently gone.
    pub generation: i64,
    /// The only VAPID key that may send, if the device named one.
    pub key: Option<KeyHash>,
}

impl Subscription {
    /// Describes one generation of a channel.
    pub fn new(
        device: DeviceId,
        channel: ChannelId,
        generation: i64,
        key: Option<KeyHash>,
    ) -> Self {
        Self {
            device,
            channel,
            generation,
            key,
        }
    }

    /// The same subscription, as a device token names it.
    pub fn recipient(&self) -> Recipient {
        Recipient {
            device: self.device,
            generation: self.generation,
        }
    }
}

/// What a message URL stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct MessageRef {
    /// The device whose mailbox holds the message.
    pub device: DeviceId,
    /// The message's position in that mailbox.
    pub position: Position,
}

/// Issues a server's URLs, and resolves their tokens without a query.
pub struct Links {
    base: PublicUrl,
    keyring: Keyring,
}

impl Links {
    /// The route of endpoint URLs.
    pub const ENDPOINT_ROUTE: &str = "/push/{token}";
    /// The route of message URLs.
    pub const MESSAGE_ROUTE: &str = "/m/{token}";
    /// The route of group URLs.
    pub const GROUP_ROUTE: &str = "/groups/{token}";

    /// Issues URLs under `base`.
    pub fn new(base: PublicUrl, keyring: Keyring) -> Self {
        Self { base, keyring }
    }

    /// Where senders reach this server.
    pub fn base(&self) -> &PublicUrl {
        &self.base
    }

    /// The keys that seal and open the tokens.
    pub fn keyring(&self) -> &Keyring {
        &self.keyring
    }

    /// The URL that senders push to. Its token seals `device ‖ 0 ‖ channel`, or
    /// `device ‖ 1 ‖ key hash ‖ channel`, with the generation as salt.
    pub fn endpoint_url(&self, subscription: &Subscription) -> String {
        let mut contents = Uuid::from(subscription.device).as_bytes().to_vec();
        contents.push(subscription.key.is_some().into());
        contents.extend(subscription.key.iter().flat_map(|key| key.0));
        contents.extend(subscription.channel.as_str().as_bytes());
        let salt = subscription.generation.to_be_bytes();
        let token = self.keyring.seal(TokenFormat::Endpoint, salt, contents);
        format!("{}/push/{token}", self.base)
    }

    /// Resolves an endpoint URL's last segment, if it was issued by this server or by the autopush
    /// server that it replaced.
    pub fn open_endpoint(&self, token: &str) -> Option<Subscription> {
        let Some(OpenedToken { salt, contents, .. }) =
            self.keyring.open(TokenFormat::Endpoint, token)
        else {
            return self.keyring.autopush(|keys| keys.open_endpoint(token));
        };
        let (device, rest) = contents.split_first_chunk()?;
        let (key, channel) = match rest.split_first()? {
            (0, channel) => (None, channel),
            (_, rest) => rest
                .split_first_chunk()
                .map(|(key, rest)| (Some(KeyHash(*key)), rest))?,
        };
        Some(Subscription {
            device: Uuid::from_bytes(*device).into(),
            channel: ChannelId::opaque(str::from_utf8(channel).ok()?).ok()?,
            generation: i64::from_be_bytes(salt),
            key,
        })
    }

    /// The [`Keyring::sealing_id`] under which an endpoint token was issued.
    pub fn endpoint_key_id(&self, token: &str) -> Option<i64> {
        Some(self.keyring.open(TokenFormat::Endpoint, token)?.key_id)
    }

    /// The token in a URL: its last segment.
    pub fn token(url: &str) -> &str {
        url.trim().rsplit('/').next().unwrap_or_default()
    }

    /// The URL at which a group is edited and notified. Its token seals the group's ID, with the
    /// ID's first half as salt.
    pub fn group_url(&self, group: GroupId) -> String {
        let id = Uuid::from(group);
        let token = self.keyring.seal(
            TokenFormat::Group,
            id.as_u64_pair().0.to_be_bytes(),
            id.as_bytes().to_vec(),
        );
        format!("{}/groups/{token}", self.base)
    }

    /// Resolves a group URL's last segment, if this server issued it.
    pub fn open_group(&self, token: &str) -> Option<GroupId> {
        let id = Uuid::from_slice(&self.keyring.open(TokenFormat::Group, token)?.contents);
        id.ok().map(GroupId::from)
    }

    /// The ID by which both the sender and the device refer to a message. It seals the device ID,
    /// with the position as salt.
    pub fn message_id(&self, message: MessageRef) -> String {
        // With room for the tag.
        let mut contents = Vec::with_capacity(32);
        contents.extend(Uuid::from(message.device).as_bytes());
        self.keyring.seal(
            TokenFormat::Message,
            message.position.0.to_be_bytes(),
            contents,
        )
    }

    /// The URL at which a sender can withdraw a message.
    pub fn message_url(&self, message: MessageRef) -> String {
        format!("{}/m/{}", self.base, self.message_id(message))
    }

    /// The URL at which a sender can see what became of a message.
    pub fn receipt_url(&self, message: MessageRef) -> String {
        self.message_url(message) + "/receipt"
    }

    /// The device of a message whose ID autopush issued.
    pub fn open_autopush_message(&self, id: &str) -> Option<DeviceId> {
        self.keyring.autopush(|keys| keys.open_message(id))
    }

    /// Resolves a message ID, if this server issued it.
    pub fn open_message(&self, id: &str) -> Option<MessageRef> {
        let OpenedToken { salt, contents, .. } = self.keyring.open(TokenFormat::Message, id)?;
        Some(MessageRef {
            device: Uuid::from_slice(&contents).ok()?.into(),
            position: Position(i64::from_be_bytes(salt)),
        })
    }
}
