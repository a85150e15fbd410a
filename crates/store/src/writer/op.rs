use std::sync::Arc;

use pushbell_protocol::receipt::State;
use pushbell_protocol::vapid::KeyHash;
use pushbell_protocol::webpush::Urgency;
use pushbell_protocol::{
    ChannelId, DeviceId, Dialect, GroupId, MessageRef, Position, Subscription,
};
use tokio::sync::oneshot;

use super::errands::Errand;
use crate::error::Error;
use crate::features::apps::push_batch::PushBatch;
use crate::features::bridges::sql::BridgeLease;
use crate::features::bridges::writes::BridgeEdit;
use crate::features::groups::GroupRefusal;
use crate::features::groups::writes::GroupEdit;
use crate::features::import::Imported;
use crate::features::parse::installations::writes::{EditOutcome, InstallationEdit};
use crate::features::polling::Stranger;
use crate::features::polling::recovery::{Remembered, RestoreRefusal};
use crate::mailbox::channels::EndReason;
use crate::mailbox::columns::ChannelKey;
use crate::mailbox::message::{Accepted, Push, PushRefusal};
use crate::store::mailbox::{Backlog, RegisterRefusal};

/// One change to the store.
pub(crate) enum Op {
    Push(Push, Reply<Result<Accepted, PushRefusal>>),
    Run(PushBatch, Reply<Vec<Result<(), PushRefusal>>>),
    /// Nobody waits for an ack, so the writer keeps it until it is committed.
    Ack(Vec<MessageRef>),
    /// These have been sent to a PPNS device. Nobody waits for this either.
    Log(Vec<MessageRef>),
    /// Tells these devices where their mailboxes stand. A commit that seemed to fail may have
    /// succeeded, and the sender's retry of a version would then change nothing and tell nobody.
    Announce(Vec<DeviceId>),
    /// Deletes messages, and gives that as the reason in their receipts.
    Remove(Vec<MessageRef>, State, Reply<()>),
    /// News from a device, for a receipt. Nobody waits for it.
    Report(MessageRef, State),
    Resume(Hello, Reply<HelloOutcome>),
    /// Clears the routes of those of these devices that are no longer connected to this node.
    Leave(Vec<DeviceId>),
    Register(Registration, Reply<Result<Subscription, RegisterRefusal>>),
    Unregister(ChannelKey, Reply<()>),
    /// These devices are connected.
    See(Vec<DeviceId>, Reply<()>),
    /// Forget these devices, unless they have come back meanwhile.
    Expire(Vec<DeviceId>, Reply<()>),
    Forget(Vec<DeviceId>, Reply<()>),
    Install(Arc<InstallationEdit>, Reply<EditOutcome>),
    /// A REST device has made a request.
    Visit(DeviceId, Reply<Result<Position, Stranger>>),
    /// A REST device is about to read its updates.
    Fence(DeviceId, Reply<Position>),
    Restore(DeviceId, Vec<Remembered>, Reply<Result<(), RestoreRefusal>>),
    /// Ends channels, or lifts their block. Answers whether any of them exists.
    End(Vec<Subscription>, Option<EndReason>, Reply<bool>),
    /// A device leaves, to be woken at this address.
    Sleep(DeviceId, String, Reply<bool>),
    /// Starts a series of wake-ups for each of these sleepers.
    Wake(Vec<DeviceId>, Reply<()>),
    /// Claims a wake-up attempt, of at most so many, for each of these devices.
    Rouse(Vec<DeviceId>, u8, Reply<Vec<String>>),
    /// Sets the least urgency that a device wants.
    Filter(DeviceId, Urgency, Reply<()>),
    Bridge(DeviceId, Box<BridgeEdit>, Reply<bool>),
    /// Leases those of these bridged devices that are due.
    Claim(Vec<DeviceId>, Reply<Vec<BridgeLease>>),
    Import(Vec<(DeviceId, Imported)>, Reply<Vec<bool>>),
    Group(GroupId, GroupEdit, Reply<Result<(), GroupRefusal>>),
    Errand(Errand, Reply<bool>),
}

pub(crate) struct Hello {
    pub(crate) device: DeviceId,
    pub(crate) dialect: Dialect,
    pub(crate) channels: Option<Vec<ChannelId>>,
    /// Whether it would rather wait for another node to let go than take the device at once.
    pub(crate) is_patient: bool,
}

pub(crate) enum HelloOutcome {
    Open(Backlog, Urgency),
    Unknown,
    /// The other node has been asked to let go.
    HeldElsewhere,
}

pub(crate) struct Registration {
    pub(crate) channel: ChannelKey,
    pub(crate) dialect: Dialect,
    pub(crate) key: Option<KeyHash>,
    pub(crate) app: Option<i64>,
    pub(crate) sealed_with: Option<i64>,
    /// For the device, if this creates it.
    pub(crate) min_urgency: Option<Urgency>,
}

impl Op {
    /// Lists the devices whose rows this may change.
    pub(crate) fn list_devices(&self, devices: &mut Vec<DeviceId>) {
        match self {
            Self::Push(push, _) => devices.push(push.to.device),
            Self::Run(run, _) => devices.extend(run.pushes.iter().map(|push| push.to.device)),
            Self::Install(edit, _) => devices.push(edit.device),
            Self::Ack(messages) | Self::Log(messages) | Self::Remove(messages, ..) => {
                devices.extend(messages.iter().map(|message| message.device));
            }
            Self::Report(message, _) => devices.push(message.device),
            Self::Resume(hello, _) => devices.push(hello.device),
            Self::Register(registration, _) => devices.push(registration.channel.device),
            Self::Unregister(key, _) => devices.push(key.device),
            Self::Visit(id, _)
            | Self::Fence(id, _)
            | Self::Restore(id, ..)
            | Self::Filter(id, ..)
            | Self::Bridge(id, ..)
            | Self::Sleep(id, ..) => devices.push(*id),
            Self::Import(items, _) => devices.extend(items.iter().map(|&(id, _)| id)),
            Self::End(channels, ..) => devices.extend(channels.iter().map(|to| to.device)),
            Self::Group(..) | Self::Errand(..) => {}
            Self::Wake(ids, _)
            | Self::Rouse(ids, ..)
            | Self::Claim(ids, _)
            | Self::Announce(ids)
            | Self::Leave(ids)
            | Self::See(ids, _)
            | Self::Forget(ids, _)
            | Self::Expire(ids, _) => devices.extend(ids),
        }
    }

    /// Its pushes. Those for device tokens appear once their channels have been found.
    pub(crate) fn pushes(&self) -> impl Iterator<Item = &Push> {
        let (single, run) = match self {
            Self::Push(push, _) => (Some(push), &[][..]),
            Self::Run(run, _) => (None, &run.addressed[..]),
            _ => (None, &[][..]),
        };
        single.into_iter().chain(run.iter().flatten())
    }

    /// Whoever waits for this op.
    pub(crate) fn caller(&mut self) -> Option<&mut dyn Caller> {
        Some(match self {
            Self::Push(_, reply) => reply,
            Self::Run(_, reply) => reply,
            Self::Install(_, reply) => reply,
            Self::Resume(_, reply) => reply,
            Self::Register(_, reply) => reply,
            Self::Remove(.., reply)
            | Self::Unregister(_, reply)
            | Self::Wake(_, reply)
            | Self::Filter(.., reply)
            | Self::See(_, reply)
            | Self::Forget(_, reply)
            | Self::Expire(_, reply) => reply,
            Self::Visit(_, reply) => reply,
            Self::Fence(_, reply) => reply,
            Self::Restore(.., reply) => reply,
            Self::End(.., reply)
            | Self::Sleep(.., reply)
            | Self::Bridge(.., reply)
            | Self::Errand(_, reply) => reply,
            Self::Claim(_, reply) => reply,
            Self::Import(_, reply) => reply,
            Self::Rouse(.., reply) => reply,
            Self::Group(.., reply) => reply,
            Self::Ack(_) | Self::Log(_) | Self::Report(..) | Self::Announce(_) | Self::Leave(_) => {
                return None;
            }
        })
    }
}

/// A [`Reply`] of any type.
pub(crate) trait Caller {
    /// One that has given up has been told of a failure, and will try again.
    fn has_given_up(&self) -> bool;

    fn answer(&mut self, committed: Result<(), Error>);
}

/// An answer that is decided inside the transaction, but leaves only after the commit.
pub(crate) struct Reply<T> {
    sender: Option<oneshot::Sender<Result<T, Error>>>,
    decided: Option<T>,
}

impl<T> Reply<T> {
    pub(crate) fn new(sender: oneshot::Sender<Result<T, Error>>) -> Self {
        Self {
            sender: Some(sender),
            decided: None,
        }
    }

    pub(crate) fn decide(&mut self, answer: T) {
        self.decided = Some(answer);
    }
}

impl<T> Caller for Reply<T> {
    fn has_given_up(&self) -> bool {
        self.sender.as_ref().is_none_or(oneshot::Sender::is_closed)
    }

    fn answer(&mut self, committed: Result<(), Error>) {
        let answer = committed.map(|()| self.decided.take()).transpose();
        if let Some((sender, answer)) = self.sender.take().zip(answer) {
            let _ = sender.send(answer);
        }
    }
}
