use pushbell_protocol::vapid::KeyHash;
use pushbell_protocol::{ChannelId, DeviceId, Dialect, MessageRef, Subscription};
use tokio::sync::oneshot;

use crate::tables::ChannelKey;
use crate::{Accepted, Backlog, Error, Push, PushRefusal, RegisterRefusal};

/// One change to the store.
pub(crate) enum Op {
    Push(Push, Reply<Result<Accepted, PushRefusal>>),
    /// Nobody waits for an ack, so the writer keeps it until it is committed.
    Ack(Vec<MessageRef>),
    Remove(Vec<MessageRef>, Reply<()>),
    Resume(Resumption, Reply<Option<Backlog>>),
    Register(Registration, Reply<Result<Subscription, RegisterRefusal>>),
    Unregister(ChannelKey, Reply<()>),
    /// These devices are connected.
    See(Vec<DeviceId>, Reply<()>),
    /// Forget these devices, unless they have come back meanwhile.
    Expire(Vec<DeviceId>, Reply<()>),
}

pub(crate) struct Resumption {
    pub(crate) device: DeviceId,
    pub(crate) dialect: Dialect,
    pub(crate) channels: Option<Vec<ChannelId>>,
}

pub(crate) struct Registration {
    pub(crate) channel: ChannelKey,
    pub(crate) dialect: Dialect,
    pub(crate) key: Option<KeyHash>,
}

impl Op {
    /// Lists the devices whose rows this may change.
    pub(super) fn list_devices(&self, devices: &mut Vec<DeviceId>) {
        match self {
            Self::Push(push, _) => devices.push(push.to.device),
            Self::Ack(messages) | Self::Remove(messages, _) => {
                devices.extend(messages.iter().map(|message| message.device));
            }
            Self::Resume(resumption, _) => devices.push(resumption.device),
            Self::Register(registration, _) => devices.push(registration.channel.device),
            Self::Unregister(key, _) => devices.push(key.device),
            Self::See(ids, _) | Self::Expire(ids, _) => devices.extend(ids),
        }
    }

    /// Whether the caller has given up. It has been told of a failure, so it will try again.
    pub(super) fn is_abandoned(&self) -> bool {
        match self {
            Self::Push(_, reply) => reply.sender.is_closed(),
            Self::Resume(_, reply) => reply.sender.is_closed(),
            Self::Register(_, reply) => reply.sender.is_closed(),
            Self::Ack(_)
            | Self::Remove(..)
            | Self::Unregister(..)
            | Self::See(..)
            | Self::Expire(..) => false,
        }
    }

    /// Answers the caller, now that the transaction has ended.
    pub(super) fn finish(self, committed: Result<(), Error>) {
        match self {
            Self::Push(_, reply) => reply.send(committed),
            Self::Resume(_, reply) => reply.send(committed),
            Self::Register(_, reply) => reply.send(committed),
            Self::Remove(_, reply)
            | Self::Unregister(_, reply)
            | Self::See(_, reply)
            | Self::Expire(_, reply) => {
                let _ = reply.sender.send(committed);
            }
            Self::Ack(_) => {}
        }
    }
}

/// An answer that is decided inside the transaction, but leaves only after the commit.
pub(crate) struct Reply<T> {
    sender: oneshot::Sender<Result<T, Error>>,
    decided: Option<T>,
}

impl<T> Reply<T> {
    pub(super) fn new(sender: oneshot::Sender<Result<T, Error>>) -> Self {
        Self {
            sender,
            decided: None,
        }
    }

    pub(super) fn decide(&mut self, answer: T) {
        self.decided = Some(answer);
    }

    fn send(self, committed: Result<(), Error>) {
        if let Some(answer) = committed.map(|()| self.decided).transpose() {
            let _ = self.sender.send(answer);
        }
    }
}
