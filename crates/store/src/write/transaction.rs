//! The statements of one batch. A step with nothing to do sends none.

use std::collections::{HashMap, HashSet};

use pushbell_protocol::{ChannelId, DeviceId, Dialect, MessageRef};

use super::groups;
use super::ledger::Ledger;
use super::op::Op;
use super::rows::Rows;
use super::tidings::Tidings;
use crate::hub::Hub;
use crate::sql::Connection;
use crate::tables::messages::{Footprint, version_slot};
use crate::tables::{ChannelKey, channels, devices, messages, sleepers};
use crate::{Error, Limits, clock, recovery};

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
    let now = clock::now();
    let mut ledger = Ledger::new(locked, limits, now);

    let removed = delete(db, ops, hub, &mut ledger).await?;
    load(db, ops, &removed, &mut ledger).await?;
    let names_something_missing = |op: &Op| match op {
        Op::Push(push, _) => ledger.channel_of(&push.to).is_none(),
        Op::Visit(device, _) => ledger.known(*device, Dialect::Rest).is_none(),
        other => matches!(other, Op::Restore(..)),
    };
    if ops.iter().any(names_something_missing) {
        ledger.recovering_since = recovery::since(db).await?;
    }
    removed
        .iter()
        .for_each(|footprint| ledger.release(footprint));

    for op in &mut *ops {
        match op {
            Op::Push(push, reply) => reply.decide(ledger.push(push, hub)),
            Op::Resume(hello, reply) => reply.decide(ledger.resume(hello.device, hello.dialect)),
            Op::Register(registration, reply) => reply.decide(ledger.register(registration)),
            Op::Visit(device, reply) => reply.decide(ledger.visit(*device)),
            Op::Fence(device, reply) => reply.decide(ledger.fence(*device)),
            Op::Restore(device, channels, reply) => {
                reply.decide(ledger.restore(*device, channels, hub))
            }
            Op::Sleep(device, address, reply) => reply.decide(ledger.sleep(*device, address)),
            Op::Rouse(devices, attempts, reply) => {
                reply.decide(sleepers::claim(db, devices, now, *attempts).await?)
            }
            Op::End(channels, ending, reply) => {
                let existing = channels.iter().filter(|to| ledger.set_ending(to, *ending));
                reply.decide(existing.count() > 0);
            }
            Op::Wake(devices, reply) => {
                ledger.to_wake.extend(&*devices);
                reply.decide(());
            }
            Op::Announce(devices) => devices.iter().for_each(|&device| ledger.announce(device)),
            Op::See(devices, reply) => {
                devices.iter().for_each(|&device| ledger.see(device));
                reply.decide(());
            }
            Op::Remove(_, reply) | Op::Unregister(_, reply) | Op::Expire(_, reply) => {
                reply.decide(())
            }
            Op::Ack(_) | Op::Group(..) => {}
        }
    }
    groups::apply(db, ops, limits, now).await?;
    save(db, ledger).await
}

async fn save(db: &mut Connection, mut ledger: Ledger) -> Result<Tidings, Error> {
    let inserts = ledger.tidings.arrivals.iter().map(|arrival| &arrival.new);
    let inserts: Vec<_> = inserts
        .filter(|new| !ledger.replaced.contains(&new.reference()))
        .collect();
    messages::delete(db, &Vec::from_iter(ledger.replaced)).await?;
    messages::insert(db, &inserts).await?;
    channels::save(db, &ledger.channels.into_changed()).await?;
    devices::save(db, &ledger.devices.into_changed()).await?;
    sleepers::delete(db, &ledger.awoke).await?;
    sleepers::save(db, &Vec::from_iter(ledger.fell_asleep)).await?;
    sleepers::start_waking(db, &ledger.to_wake).await?;
    ledger.tidings.wakeups_due = !ledger.to_wake.is_empty();
    Ok(ledger.tidings)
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
            Op::Resume(resumption, _)
                if ledger
                    .known(resumption.device, resumption.dialect)
                    .is_some() =>
            {
                lists.extend(
                    resumption
                        .channels
                        .as_deref()
                        .map(|list| (resumption.device, list)),
                );
            }
            _ => {}
        }
    }
    reconcile(db, lists, &mut doomed).await?;

    devices::forget(db, &doomed.devices).await?;
    doomed
        .devices
        .iter()
        .for_each(|device| ledger.devices.remove(device));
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
        match op {
            Op::Push(push, _) => {
                slots.extend(ledger.slot_of(push));
                keys.insert(ChannelKey::of(&push.to));
            }
            Op::Register(registration, _) => {
                let polls = registration.dialect == Dialect::Rest;
                slots.extend(polls.then(|| version_slot(&registration.channel)));
                wanted_ids.push(registration.channel.channel.clone());
                keys.insert(registration.channel.clone());
            }
            Op::End(channels, ..) => keys.extend(channels.iter().map(ChannelKey::of)),
            _ => {}
        }
    }
    ledger.channels = Rows::new(channels::find(db, &Vec::from_iter(keys)).await?);
    ledger.slots.extend(messages::in_slots(db, &slots).await?);
    ledger
        .taken_ids
        .extend(channels::taken(db, &wanted_ids).await?);
    Ok(())
}
