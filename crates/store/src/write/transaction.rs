//! The statements of one batch. A step with nothing to do sends none.

use std::collections::{HashMap, HashSet};

use pushbell_protocol::{ChannelId, DeviceId, MessageRef};

use super::ledger::Ledger;
pub(super) use super::ledger::Tidings;
use super::op::Op;
use crate::hub::Hub;
use crate::sql::Connection;
use crate::tables::messages::Footprint;
use crate::tables::{ChannelKey, channels, devices, messages};
use crate::{Error, Limits, clock};

/// Applies `ops` inside an open transaction, and returns what to tell devices once it commits.
///
/// Deletions go first, and the rest follows in queue order. That is a valid order, since no caller
/// waits for one op of a batch before it submits another.
pub(super) async fn apply(
    db: &mut Connection,
    ops: &mut [Op],
    hub: &Hub,
    limits: Limits,
) -> Result<Tidings, Error> {
    let mut touched = Vec::with_capacity(ops.len());
    ops.iter().for_each(|op| op.list_devices(&mut touched));
    let locked = devices::lock(db, touched).await?;
    let mut ledger = Ledger::new(locked, limits, clock::now());

    let removed = delete(db, ops, hub, &mut ledger).await?;
    load(db, ops, &removed, &mut ledger).await?;
    removed
        .iter()
        .for_each(|footprint| ledger.release(footprint));

    for op in ops {
        match op {
            Op::Push(push, reply) => reply.decide(ledger.push(push, hub)),
            Op::Resume(resumption, reply) => reply.decide(ledger.resume(resumption)),
            Op::Register(registration, reply) => reply.decide(ledger.register(registration)),
            Op::Announce(devices) => devices.iter().for_each(|&device| ledger.announce(device)),
            Op::See(devices, reply) => {
                devices.iter().for_each(|&device| ledger.see(device));
                reply.decide(());
            }
            Op::Remove(_, reply) | Op::Unregister(_, reply) | Op::Expire(_, reply) => {
                reply.decide(())
            }
            Op::Ack(_) => {}
        }
    }

    let changes = ledger.into_changes();
    let inserts = changes.tidings.arrivals.iter().map(|arrival| &arrival.new);
    let inserts = inserts.filter(|new| !changes.replaced.contains(&new.reference()));
    let inserts: Vec<_> = inserts.collect();
    messages::delete(db, &Vec::from_iter(changes.replaced.iter().copied())).await?;
    messages::insert(db, &inserts).await?;
    channels::save(db, &changes.channels).await?;
    devices::save(db, &changes.devices).await?;
    Ok(changes.tidings)
}

#[derive(Default)]
struct Deletions {
    devices: Vec<DeviceId>,
    channels: Vec<ChannelKey>,
    messages: Vec<MessageRef>,
}

/// Deletes devices, channels and messages, and returns the room that the messages took.
async fn delete(
    db: &mut Connection,
    ops: &[Op],
    hub: &Hub,
    ledger: &mut Ledger,
) -> Result<Vec<Footprint>, Error> {
    let mut doomed = Deletions::default();
    let mut lists = HashMap::new();
    for op in ops {
        match op {
            Op::Ack(messages) | Op::Remove(messages, _) => doomed.messages.extend(messages),
            Op::Unregister(key, _) => doomed.channels.push(key.clone()),
            Op::Expire(devices, _) => {
                let absent = |&&device: &&DeviceId| ledger.has_lapsed(device, hub);
                doomed.devices.extend(devices.iter().filter(absent));
            }
            Op::Resume(resumption, _) if ledger.knows(resumption) => {
                lists.extend(
                    resumption
                        .channels
                        .as_deref()
                        .map(|list| (resumption.device, list)),
                );
            }
            Op::Resume(..) | Op::Push(..) | Op::Register(..) | Op::See(..) | Op::Announce(_) => {}
        }
    }
    reconcile(db, lists, &mut doomed).await?;

    devices::forget(db, &doomed.devices).await?;
    doomed
        .devices
        .iter()
        .for_each(|&device| ledger.forget(device));
    for device in channels::delete(db, &doomed.channels).await? {
        ledger.count_off_channel(device);
    }
    let mut removed = messages::delete_of_channels(db, &doomed.channels).await?;
    removed.extend(messages::delete(db, &doomed.messages).await?);
    Ok(removed)
}

/// SimplePush's recovery rule: a device that lists a channel we lack has to start over, and a
/// channel that it does not list is of no more use.
async fn reconcile(
    db: &mut Connection,
    lists: HashMap<DeviceId, &[ChannelId]>,
    doomed: &mut Deletions,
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

/// Gives the ledger the rows that its decisions depend on.
async fn load(
    db: &mut Connection,
    ops: &[Op],
    removed: &[Footprint],
    ledger: &mut Ledger,
) -> Result<(), Error> {
    let mut keys: HashSet<_> = removed
        .iter()
        .map(|footprint| footprint.key.clone())
        .collect();
    let (mut slots, mut wanted_ids) = (Vec::new(), Vec::new());
    for op in ops {
        if let Op::Push(push, _) = op {
            let key = ChannelKey::new(push.to.device, &push.to.channel);
            slots.extend(push.slot.clone().map(|slot| (key.clone(), slot)));
            keys.insert(key);
        } else if let Op::Register(registration, _) = op {
            wanted_ids.push(registration.channel.channel.clone());
            keys.insert(registration.channel.clone());
        }
    }
    ledger.load(
        channels::find(db, &Vec::from_iter(keys)).await?,
        messages::in_slots(db, &slots).await?,
        channels::with_ids(db, &wanted_ids).await?,
    );
    Ok(())
}
