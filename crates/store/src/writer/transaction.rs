//! The statements of one batch. A step with nothing to do sends none.

use std::collections::HashSet;

use pushbell_protocol::Dialect;
use pushbell_protocol::receipt::State;

use super::deletions;
use super::op::Op;
use crate::clock;
use crate::db::Connection;
use crate::error::Error;
use crate::features::apps::feedback::sql as feedback;
use crate::features::apps::push_batch as runs;
use crate::features::bridges::sql as bridges;
use crate::features::import::Imported;
use crate::features::polling::recovery;
use crate::features::wakeups::sql as sleepers;
use crate::live::ConnectedDevices;
use crate::mailbox::columns::ChannelKey;
use crate::mailbox::message::{Push, PushRefusal};
use crate::mailbox::messages::{self, QuotaUse, version_slot};
use crate::mailbox::rows::TrackedRows;
use crate::mailbox::state::BatchState;
use crate::mailbox::state::after_commit::AfterCommit;
use crate::mailbox::state::quota::WhenFull;
use crate::mailbox::{channels, devices};
use crate::options::Limits;

/// Applies `ops` inside an open transaction, and returns what to tell devices once it commits.
///
/// Deletions and installations go first, and the rest follows in queue order. That is a valid order,
/// since no caller waits for one op of a batch before it submits another.
pub(crate) async fn apply(
    db: &mut Connection,
    ops: &mut [Op],
    connected: &ConnectedDevices,
    limits: Limits,
) -> Result<AfterCommit, Error> {
    let mut touched = Vec::with_capacity(ops.len());
    ops.iter().for_each(|op| op.list_devices(&mut touched));
    let locked = devices::lock(db, touched).await?;
    let now = clock::now();
    let mut state = BatchState::new(locked, limits, connected.node, now);

    let removed = deletions::apply(db, ops, connected, &mut state).await?;
    runs::address(db, ops).await?;
    load(db, ops, &removed, &mut state).await?;
    let names_something_missing = |op: &Op| match op {
        Op::Push(push, _) => state.channel_of(&push.to).is_none(),
        Op::Visit(device, _) => state.known(*device, Dialect::Rest).is_none(),
        other => matches!(other, Op::Restore(..)),
    };
    if ops.iter().any(names_something_missing) {
        state.recovering_since = recovery::since(db).await?;
    }
    removed
        .iter()
        .for_each(|quota_use| state.release(quota_use));
    runs::load_oldest(db, ops, &mut state).await?;
    crate::features::parse::installations::writes::apply(db, ops, &mut state).await?;

    for op in &mut *ops {
        match op {
            Op::Push(push, reply) => reply.decide(state.push(push, WhenFull::Refuse, connected)),
            Op::Run(run, reply) => reply.decide(run.apply(db, &mut state, connected).await?),
            Op::Errand(errand, reply) => reply.decide(errand.run(db, limits).await?),
            Op::Resume(hello, reply) => reply.decide(state.resume(hello)),
            Op::Register(registration, reply) => reply.decide(state.register(registration)),
            Op::Visit(device, reply) => reply.decide(state.visit(*device)),
            Op::Fence(device, reply) => reply.decide(state.fence(*device)),
            Op::Restore(device, channels, reply) => {
                reply.decide(state.restore(*device, channels, connected))
            }
            Op::Sleep(device, address, reply) => reply.decide(state.sleep(*device, address)),
            Op::Rouse(devices, attempts, reply) => {
                reply.decide(sleepers::claim(db, devices, now, *attempts).await?)
            }
            Op::Bridge(device, edit, reply) => {
                reply.decide(edit.apply(db, *device, &mut state).await?)
            }
            Op::Claim(devices, reply) => {
                reply.decide(crate::features::bridges::writes::claim(db, devices, now).await?)
            }
            Op::Import(items, reply) => {
                reply.decide(crate::features::import::writes::apply(db, items, &mut state).await?)
            }
            Op::Filter(device, min, reply) => {
                state.filter(*device, *min);
                reply.decide(());
            }
            Op::End(channels, ending, reply) => {
                let existing = channels
                    .iter()
                    .filter(|to| state.set_end_reason(to, *ending));
                reply.decide(existing.count() > 0);
            }
            Op::Wake(devices, reply) => {
                state.to_wake.extend(&*devices);
                reply.decide(());
            }
            Op::Announce(devices) => devices.iter().for_each(|&device| state.announce(device)),
            Op::Leave(devices) => devices
                .iter()
                .for_each(|&device| state.leave(device, connected)),
            Op::See(devices, reply) => {
                devices.iter().for_each(|&device| state.mark_seen(device));
                reply.decide(());
            }
            Op::Remove(.., reply)
            | Op::Unregister(_, reply)
            | Op::Expire(_, reply)
            | Op::Forget(_, reply) => reply.decide(()),
            Op::Ack(_) | Op::Log(_) | Op::Report(..) | Op::Install(..) | Op::Group(..) => {}
        }
    }
    crate::features::groups::writes::apply(db, ops, limits, now).await?;
    save(db, state).await
}

/// Decides a push as [`apply`] would, from rows that it neither locks nor saves.
pub(crate) async fn rehearse(
    db: &mut Connection,
    push: &Push,
    connected: &ConnectedDevices,
    limits: Limits,
) -> Result<Result<(), PushRefusal>, Error> {
    let found = devices::find(db, &[push.to.device]).await?;
    let mut state = BatchState::new(found, limits, connected.node, clock::now());
    state.channels = TrackedRows::new(channels::find(db, &[ChannelKey::of(&push.to)]).await?);
    let slot = Vec::from_iter(state.slot_of(push));
    state.slots.extend(messages::in_slots(db, &slot).await?);
    state.recovering_since = recovery::since(db).await?;
    Ok(state.push(push, WhenFull::Refuse, connected).map(drop))
}

async fn save(db: &mut Connection, mut state: BatchState) -> Result<AfterCommit, Error> {
    let arrivals = state
        .after_commit
        .arrivals
        .iter()
        .map(|arrival| &arrival.new);
    let (overtaken, inserts): (Vec<_>, Vec<_>) =
        arrivals.partition(|new| state.replaced.contains(&new.reference()));
    let overtaken = overtaken.iter().filter(|new| new.message.has_receipt);
    state
        .receipts
        .note(overtaken.map(|new| new.reference()), State::Replaced);
    let replaced = messages::delete(db, &Vec::from_iter(state.replaced)).await?;
    state.receipts.note(replaced.with_receipts, State::Replaced);
    state.receipts.save(db, state.now).await?;
    messages::insert(db, &inserts).await?;
    channels::save(db, &state.channels.into_changed()).await?;
    devices::save(db, &state.devices.into_changed()).await?;
    feedback::save(db, state.failures).await?;
    sleepers::delete(db, &state.awoke).await?;
    sleepers::save(db, &Vec::from_iter(state.fell_asleep)).await?;
    sleepers::start_waking(db, &state.to_wake).await?;
    bridges::make_due(db, &state.to_ship, state.now).await?;
    state.after_commit.shipments_due |= !state.to_ship.is_empty();
    state.after_commit.wakeups_due = !state.to_wake.is_empty();
    Ok(state.after_commit)
}

/// Gives the ledger the rows that its decisions depend on.
async fn load(
    db: &mut Connection,
    ops: &[Op],
    removed: &[QuotaUse],
    state: &mut BatchState,
) -> Result<(), Error> {
    let mut keys: HashSet<_> = removed
        .iter()
        .map(|quota_use| quota_use.key.clone())
        .collect();
    let (mut slots, mut wanted_ids) = (Vec::new(), Vec::new());
    for op in ops {
        for push in op.pushes() {
            slots.extend(state.slot_of(push));
            keys.insert(ChannelKey::of(&push.to));
        }
        match op {
            Op::Register(registration, _) => {
                let polls = registration.dialect == Dialect::Rest;
                slots.extend(polls.then(|| version_slot(&registration.channel)));
                wanted_ids.push(registration.channel.channel.clone());
                keys.insert(registration.channel.clone());
            }
            Op::Import(items, _) => {
                for (device, item) in items {
                    match item {
                        Imported::Channel(channel) => {
                            _ = keys.insert(ChannelKey::new(*device, channel))
                        }
                        Imported::Message(message) => {
                            slots.extend(state.slot_of(&message.push));
                            keys.insert(ChannelKey::of(&message.push.to));
                        }
                        Imported::Device(_) | Imported::Route(_) => {}
                    }
                }
            }
            Op::End(channels, ..) => keys.extend(channels.iter().map(ChannelKey::of)),
            _ => {}
        }
    }
    state.channels = TrackedRows::new(channels::find(db, &Vec::from_iter(keys)).await?);
    state.slots.extend(messages::in_slots(db, &slots).await?);
    state
        .taken_ids
        .extend(channels::taken(db, &wanted_ids).await?);
    Ok(())
}
