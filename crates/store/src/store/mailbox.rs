use std::sync::Arc;

use pushbell_protocol::receipt::State;
use pushbell_protocol::vapid::KeyHash;
use pushbell_protocol::webpush::Urgency;
use pushbell_protocol::{
    ChannelId, DeviceId, DeviceToken, Dialect, MessageRef, Position, Recipient, Subscription,
};

use super::Store;
use crate::clock;
use crate::error::Error;
use crate::live::{Inbox, Notice};
use crate::mailbox::columns::ChannelKey;
use crate::mailbox::message::Message;
use crate::mailbox::messages;
use crate::writer::op::{Op, Registration};

/// A connected device's hold on its messages. A node has one holder per device, the newest.
pub struct Mailbox {
    pub(crate) store: Store,
    pub(crate) inbox: Arc<Inbox>,
    pub(crate) device: DeviceId,
    pub(crate) dialect: Dialect,
    pub(crate) backlog: Backlog,
    pub(crate) min_urgency: Urgency,
}

/// What was waiting when a device connected: whatever lies after `start`, up to `end`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Backlog {
    /// Nothing waits at or before this position.
    pub start: Position,
    /// The mailbox's last position.
    pub end: Position,
}

/// Why a channel was not registered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RegisterRefusal {
    /// Another device holds the ID.
    #[error("this channelID is in use; choose another")]
    Taken,
    /// The device has as many channels as it may.
    #[error("this device has too many channels; unregister some")]
    TooManyChannels,
    /// The register names an app that does not exist.
    #[error("no app has that ID")]
    UnknownApp,
    /// A bridged device does not come into being with its first channel.
    #[error("no device has that UAID")]
    UnknownDevice,
}

impl Mailbox {
    /// Whose mailbox this is.
    pub fn device(&self) -> DeviceId {
        self.device
    }

    /// What was waiting when it was opened. [`Mailbox::notice`] tells of all that comes later.
    pub fn backlog(&self) -> Backlog {
        self.backlog
    }

    /// The least urgency that the device wants to be sent. Reads give it all messages regardless.
    pub fn min_urgency(&self) -> Urgency {
        self.min_urgency
    }

    /// Keeps that for the device's later connections. Once this returns, its earlier acks are saved.
    pub async fn set_min_urgency(&mut self, min: Urgency) -> Result<(), Error> {
        self.store
            .writer()
            .write(|reply| Op::Filter(self.device, min, reply))
            .await?;
        self.min_urgency = min;
        Ok(())
    }

    /// Waits for news. Cancel-safe.
    pub async fn notice(&self) -> Notice {
        self.inbox.next().await
    }

    /// Waits for [`Notice::Superseded`] or [`Notice::Closing`] alone. Cancel-safe.
    pub async fn ending(&self) -> Notice {
        self.inbox.ending().await
    }

    /// Reads up to `limit` waiting messages after a position, in order. A device's positions commit
    /// in order, so no message can appear before one that has been read.
    pub async fn read(&self, after: Position, limit: usize) -> Result<Vec<Message>, Error> {
        self.read_some(None, after, limit).await
    }

    /// Like [`Mailbox::read`], for one channel.
    pub async fn read_channel(
        &self,
        channel: &ChannelId,
        after: Position,
        limit: usize,
    ) -> Result<Vec<Message>, Error> {
        self.read_some(Some(channel.clone()), after, limit).await
    }

    async fn read_some(
        &self,
        channel: Option<ChannelId>,
        after: Position,
        limit: usize,
    ) -> Result<Vec<Message>, Error> {
        let (after, connected_at) = (self.reference(after), self.backlog.end);
        let limit = limit.try_into().unwrap_or(i64::MAX);
        let database = self.store.database();
        database
            .with_connection(async move |db| {
                messages::read_after(db, after, channel.as_ref(), connected_at, limit).await
            })
            .await
    }

    /// Reads again those of these messages that are still waiting.
    pub async fn reread(&self, positions: &[Position]) -> Result<Vec<Message>, Error> {
        let wanted = self.references(positions);
        let database = self.store.database();
        let found = database
            .with_connection(async move |db| messages::find(db, &wanted).await)
            .await?;
        let now = clock::now();
        let found = found.into_iter().map(|(_, message)| message);
        Ok(found.filter(|message| !message.has_expired(now)).collect())
    }

    /// Finishes messages. This returns once the deletion is queued; the device's next connection to
    /// this node queues behind it, so only a crash can bring the messages back.
    pub async fn ack(&self, positions: &[Position]) -> Result<(), Error> {
        self.store
            .writer()
            .enqueue(Op::Ack(self.references(positions)))
            .await
    }

    /// Tells a message's receipt, if it has one, that the message has been sent or how the device
    /// took it. Like [`Mailbox::ack`], which still has to follow, this only queues.
    pub async fn report(&self, position: Position, state: State) -> Result<(), Error> {
        self.store
            .writer()
            .enqueue(Op::Report(self.reference(position), state))
            .await
    }

    /// Creates a channel, and the device with its first. Repeating it gives the same subscription;
    /// with another `key` it gives a new one and ends the old.
    pub async fn register(
        &self,
        channel: &ChannelId,
        key: Option<KeyHash>,
    ) -> Result<Result<Subscription, RegisterRefusal>, Error> {
        self.register_with(channel, key, None).await
    }

    /// Like [`Mailbox::register`], for a channel that an app can push to as well. Another app, or
    /// none, ends the old subscription and its token.
    pub async fn register_for_app(
        &self,
        channel: &ChannelId,
        app_id: &str,
    ) -> Result<Result<(Subscription, DeviceToken), RegisterRefusal>, Error> {
        let Some(app) = self.store.app_where(|app| app.id == app_id).await? else {
            return Ok(Err(RegisterRefusal::UnknownApp));
        };
        let registered = self.register_with(channel, None, Some(app.serial)).await?;
        Ok(registered.map(|subscription| {
            let to = Recipient {
                device: self.device,
                generation: subscription.generation,
            };
            (subscription, app.key.device_token(to))
        }))
    }

    async fn register_with(
        &self,
        channel: &ChannelId,
        key: Option<KeyHash>,
        app: Option<i64>,
    ) -> Result<Result<Subscription, RegisterRefusal>, Error> {
        let channel = ChannelKey::new(self.device, channel);
        let registration = Registration {
            channel,
            dialect: self.dialect,
            key,
            app,
            sealed_with: None,
            min_urgency: Some(self.min_urgency),
        };
        self.store
            .writer()
            .write(|reply| Op::Register(registration, reply))
            .await
    }

    /// Deletes a channel of this device, if there is one, and its waiting messages.
    pub async fn unregister(&self, channel: &ChannelId) -> Result<(), Error> {
        let key = ChannelKey::new(self.device, channel);
        self.store
            .writer()
            .write(|reply| Op::Unregister(key, reply))
            .await
    }

    fn reference(&self, position: Position) -> MessageRef {
        MessageRef {
            device: self.device,
            position,
        }
    }

    pub(crate) fn references(&self, positions: &[Position]) -> Vec<MessageRef> {
        positions
            .iter()
            .map(|&position| self.reference(position))
            .collect()
    }
}

impl Drop for Mailbox {
    fn drop(&mut self) {
        self.store
            .connected()
            .detach((self.device, self.dialect), &self.inbox);
        // Behind its last acks, which is how a successor on another node knows that they are saved.
        if self.store.connected().node.is_some() {
            self.store
                .writer()
                .try_enqueue(Op::Leave(vec![self.device]));
        }
    }
}
