//! The first part of a batch: all that gives room back.

use std::collections::{HashMap, HashSet};

use pushbell_protocol::receipt::State;
use pushbell_protocol::{ChannelId, DeviceId, Dialect, MessageRef};

use super::op::Op;
use crate::db::Connection;
use crate::error::Error;
use crate::features::parse::installations::writes::InstallationKey;
use crate::live::ConnectedDevices;
use crate::mailbox::columns::ChannelKey;
use crate::mailbox::messages::{self, Deleted, QuotaUse};
use crate::mailbox::state::BatchState;
use crate::mailbox::{channels, devices};

#[derive(Default)]
struct Deletions<'a> {
    devices: Vec<DeviceId>,
    channels: Vec<ChannelKey>,
    acked: Vec<MessageRef>,
    /// With the reason.
    removed: Vec<(&'a [MessageRef], State)>,
    /// These and all before them.
    through: Vec<MessageRef>,
    logged: Vec<MessageRef>,
}

/// Deletes devices, channels and messages, and returns the room that the messages took.
pub(crate) async fn apply(
    db: &mut Connection,
    ops: &[Op],
    connected: &ConnectedDevices,
    state: &mut BatchState,
) -> Result<Vec<QuotaUse>, Error> {
    let mut doomed = Deletions::default();
    let mut lists = HashMap::new();
    for op in ops {
        match op {
            Op::Ack(messages) => doomed.acked.extend(messages),
            Op::Remove(messages, reason, _) => doomed.removed.push((messages, *reason)),
            // Before the deletions, since it says more than the ack that goes with it.
            Op::Report(message, news) => state.receipts.note([*message], *news),
            Op::Log(messages) => doomed.logged.extend(messages),
            Op::Install(edit, _) => {
                if let InstallationKey::Connecting(_, position) = edit.target {
                    doomed.through.push(MessageRef {
                        device: edit.device,
                        position,
                    });
                }
            }
            Op::Forget(devices, _) => doomed.devices.extend(devices),
            Op::Bridge(device, edit, _) if edit.is_fatal(db).await? => doomed.devices.push(*device),
            Op::Unregister(key, _) => doomed.channels.push(key.clone()),
            Op::Expire(devices, _) => {
                let absent = |&&device: &&DeviceId| state.is_absent_too_long(device, connected);
                doomed.devices.extend(devices.iter().filter(absent));
            }
            Op::Resume(hello, _) if state.known(hello.device, hello.dialect).is_some() => {
                lists.extend(hello.channels.as_deref().map(|list| (hello.device, list)));
            }
            _ => {}
        }
    }
    reconcile(db, lists, &mut doomed).await?;

    let orphans = messages::with_receipts(db, &doomed.devices).await?;
    state.receipts.note(orphans, State::Gone);
    devices::forget(db, &doomed.devices).await?;
    for &id in &doomed.devices {
        // A hello has reset it, and its older socket may be on another node.
        if let Some(device) = state.known(id, Dialect::SimplePush) {
            state.ask_node_to_release(id, device);
        }
        state.devices.remove(&id);
    }
    for device in channels::delete(db, &doomed.channels).await? {
        state.remove_channel(device);
    }
    let mut freed = Vec::new();
    let mut account = |deleted: Deleted, reason| {
        match reason {
            State::Delivered => state.after_commit.acked += deleted.freed.len(),
            State::Expired => state.after_commit.expired += deleted.freed.len(),
            _ => {}
        }
        freed.extend(deleted.freed);
        state.receipts.note(deleted.with_receipts, reason);
    };
    account(messages::delete(db, &doomed.acked).await?, State::Delivered);
    account(
        messages::delete_through(db, &doomed.through).await?,
        State::Delivered,
    );
    for (removed, reason) in doomed.removed {
        account(messages::delete(db, removed).await?, reason);
    }
    account(
        messages::delete_of_channels(db, &doomed.channels).await?,
        State::Gone,
    );
    let logged = messages::log(db, &doomed.logged).await?;
    state.after_commit.acked += logged.len();
    freed.extend(logged);
    Ok(freed)
}

/// SimplePush's recovery rule: a device that lists a channel we lack has to start over, and a
/// channel that it does not list is of no more use.
async fn reconcile(
    db: &mut Connection,
    lists: HashMap<DeviceId, &[ChannelId]>,
    doomed: &mut Deletions<'_>,
) -> Result<(), Error> {
    let mut stored: HashMap<DeviceId, HashSet<ChannelId>> = HashMap::new();
    for key in channels::of_devices(db, &Vec::from_iter(lists.keys().copied())).await? {
        stored.entry(key.device).or_default().insert(key.channel);
    }
    for (device, listed) in lists {
        let stored = stored.remove(&device).unwrap_or_default();
        let listed: HashSet<_> = listed.iter().cloned().collect();
        if listed.is_subset(&stored) {
            let unlisted = stored.difference(&listed);
            doomed
                .channels
                .extend(unlisted.map(|channel| ChannelKey::new(device, channel)));
        } else {
            doomed.devices.push(device);
        }
    }
    Ok(())
}
