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
use crate::live::Hub;
use crate::mailbox::columns::ChannelKey;
use crate::mailbox::message::{Push, PushRefusal};
use crate::mailbox::messages::{self, Footprint, version_slot};
use crate::mailbox::rows::Rows;
use crate::mailbox::state::Ledger;
use crate::mailbox::state::after_commit::Tidings;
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
    hub: &Hub,
    limits: Limits,
) -> Result<Tidings, Error> {
    let mut touched = Vec::with_capacity(ops.len());
    ops.iter().for_each(|op| op.list_devices(&mut touched));
    let locked = devices::lock(db, touched).await?;
    let now = clock::now();
    let mut ledger = Ledger::new(locked, limits, hub.node, now);

    let removed = deletions::apply(db, ops, hub, &mut ledger).await?;
    runs::address(db, ops).await?;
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
    runs::load_oldest(db, ops, &mut ledger).await?;
    crate::features::parse::installations::writes::apply(db, ops, &mut ledger).await?;

    for op in &mut *ops {
        match op {
            Op::Push(push, reply) => reply.decide(ledger.push(push, WhenFull::Refuse, hub)),
            Op::Run(run, reply) => reply.decide(run.apply(db, &mut ledger, hub).await?),
            Op::Errand(errand, reply) => reply.decide(errand.run(db, limits).await?),
            Op::Resume(hello, reply) => reply.decide(ledger.resume(hello)),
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
            Op::Bridge(device, edit, reply) => {
                reply.decide(edit.apply(db, *device, &mut ledger).await?)
            }
            Op::Claim(devices, reply) => {
                reply.decide(crate::features::bridges::writes::claim(db, devices, now).await?)
            }
            Op::Import(items, reply) => {
                reply.decide(crate::features::import::writes::apply(db, items, &mut ledger).await?)
            }
            Op::Filter(device, min, reply) => {
                ledger.filter(*device, *min);
                reply.decide(());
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
            Op::Leave(devices) => devices.iter().for_each(|&device| ledger.leave(device, hub)),
            Op::See(devices, reply) => {
                devices.iter().for_each(|&device| ledger.see(device));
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
    save(db, ledger).await
}

/// Decides a push as [`apply`] would, from rows that it neither locks nor saves.
pub(crate) async fn rehearse(
    db: &mut Connection,
    push: &Push,
    hub: &Hub,
    limits: Limits,
) -> Result<Result<(), PushRefusal>, Error> {
    let found = devices::find(db, &[push.to.device]).await?;
    let mut ledger = Ledger::new(found, limits, hub.node, clock::now());
    ledger.channels = Rows::new(channels::find(db, &[ChannelKey::of(&push.to)]).await?);
    let slot = Vec::from_iter(ledger.slot_of(push));
    ledger.slots.extend(messages::in_slots(db, &slot).await?);
    ledger.recovering_since = recovery::since(db).await?;
    Ok(ledger.push(push, WhenFull::Refuse, hub).map(drop))
}

async fn save(db: &mut Connection, mut ledger: Ledger) -> Result<Tidings, Error> {
    let arrivals = ledger.tidings.arrivals.iter().map(|arrival| &arrival.new);
    let (overtaken, inserts): (Vec<_>, Vec<_>) =
        arrivals.partition(|new| ledger.replaced.contains(&new.reference()));
    let overtaken = overtaken.iter().filter(|new| new.message.has_receipt);
    ledger
        .receipts
        .note(overtaken.map(|new| new.reference()), State::Replaced);
    let replaced = messages::delete(db, &Vec::from_iter(ledger.replaced)).await?;
    ledger
        .receipts
        .note(replaced.with_receipts, State::Replaced);
    ledger.receipts.save(db, ledger.now).await?;
    messages::insert(db, &inserts).await?;
    channels::save(db, &ledger.channels.into_changed()).await?;
    devices::save(db, &ledger.devices.into_changed()).await?;
    feedback::save(db, ledger.failures).await?;
    sleepers::delete(db, &ledger.awoke).await?;
    sleepers::save(db, &Vec::from_iter(ledger.fell_asleep)).await?;
    sleepers::start_waking(db, &ledger.to_wake).await?;
    bridges::make_due(db, &ledger.to_ship, ledger.now).await?;
    ledger.tidings.shipments_due |= !ledger.to_ship.is_empty();
    ledger.tidings.wakeups_due = !ledger.to_wake.is_empty();
    Ok(ledger.tidings)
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
        for push in op.pushes() {
            slots.extend(ledger.slot_of(push));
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
                            slots.extend(ledger.slot_of(&message.push));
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
    ledger.channels = Rows::new(channels::find(db, &Vec::from_iter(keys)).await?);
    ledger.slots.extend(messages::in_slots(db, &slots).await?);
    ledger
        .taken_ids
        .extend(channels::taken(db, &wanted_ids).await?);
    Ok(())
}
