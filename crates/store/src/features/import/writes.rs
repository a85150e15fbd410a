//! Stores imported items, under the same locks as any push. No quota applies, because autopush has
//! already accepted them.

use std::collections::HashSet;

use pushbell_protocol::{DeviceId, MessageRef, autopush};

use super::sql::{self, Mark};
use super::{Imported, ImportedMessage};
use crate::db::Connection;
use crate::error::Error;
use crate::features::bridges::sql as bridges;
use crate::mailbox::channels::Channel;
use crate::mailbox::devices::Device;
use crate::mailbox::{BatchState, ChannelKey, Message, WhenFull};
use crate::writer::{PlainWrite, Write};

/// The output says whether each item was imported.
pub(super) struct Import(pub(super) Vec<(DeviceId, Imported)>);

impl Write for Import {
    type Output = Vec<bool>;

    fn devices(&self) -> Vec<DeviceId> {
        self.0.iter().map(|&(device, _)| device).collect()
    }

    fn bytes(&self) -> usize {
        let bytes = |(_, item): &(DeviceId, Imported)| match item {
            Imported::Message(message) => message.push.bytes(),
            _ => 0,
        };
        self.0.iter().map(bytes).sum()
    }

    async fn prepare(
        writes: &mut [&mut Self],
        _: &mut Connection,
        state: &mut BatchState,
    ) -> Result<(), Error> {
        for (device, item) in writes.iter().flat_map(|write| &write.0) {
            match item {
                Imported::Channel(channel) => state.want_channel(ChannelKey::new(*device, channel)),
                Imported::Message(message) => state.want_push(&message.push, WhenFull::Refuse),
                Imported::Device(_) | Imported::Route(_) => {}
            }
        }
        Ok(())
    }

    async fn apply(
        writes: &[&Self],
        db: &mut Connection,
        state: &mut BatchState,
    ) -> Result<Vec<Self::Output>, Error> {
        let mut taken = Vec::new();
        for Self(items) in writes {
            taken.push(import(db, items, state).await?);
        }
        Ok(taken)
    }
}

async fn import(
    db: &mut Connection,
    items: &[(DeviceId, Imported)],
    state: &mut BatchState,
) -> Result<Vec<bool>, Error> {
    let marks = Vec::from_iter(items.iter().map(|(device, item)| (*device, item.mark())));
    let mut new = sql::insert(db, &marks).await?;
    let in_slots = Vec::from_iter(state.slots.keys().map(|(key, _)| key.device));
    let earlier = sql::imported_messages(db, &in_slots).await?;
    let earlier = HashSet::from_iter(earlier.into_iter().map(|(message, _)| message));

    let mut taken = Vec::new();
    for ((id, item), mark) in items.iter().zip(&marks) {
        // autopush still has the device, so it counts as seen even if it was imported long ago.
        state.mark_seen(*id);
        let device = state.devices.get(id);
        taken.push(match item {
            _ if !new.remove(mark) => false,
            Imported::Device(dialect) if device.is_none() => {
                state.devices.put(*id, Device::new(*dialect, state.now));
                true
            }
            Imported::Route(route) if state.known(*id, route.service).is_some() => {
                bridges::save(db, *id, route).await?;
                true
            }
            Imported::Device(_) | Imported::Route(_) => false,
            Imported::Channel(channel) => import_channel(state, ChannelKey::new(*id, channel)),
            Imported::Message(message) => import_message(state, message, &earlier),
        });
    }
    Ok(taken)
}

fn import_channel(state: &mut BatchState, key: ChannelKey) -> bool {
    let is_new = state.devices.get(&key.device).is_some() && state.channels.get(&key).is_none();
    if is_new {
        let generation = autopush::generation(key.device, &key.channel);
        state
            .devices
            .update(&key.device, |device| device.channels += 1);
        state.channels.put(
            key,
            Channel {
                generation,
                ..Channel::default()
            },
        );
    }
    is_new
}

/// `earlier` lists the imported messages that hold slots. The new message replaces any of them, but
/// not a newer message that was sent directly to Pushbell.
fn import_message(
    state: &mut BatchState,
    imported: &ImportedMessage,
    earlier: &HashSet<MessageRef>,
) -> bool {
    let Some(mut target) = state.target_of(&imported.push) else {
        return false;
    };
    let holder = target.slot.as_ref().and_then(|slot| state.slots.get(slot));
    if holder.is_some_and(|holder| {
        holder.position.0 > imported.sent_at && !earlier.contains(&holder.reference())
    }) {
        return false;
    }
    let previous = target.device.position;
    let mut message = Message::new(
        state.next_position(&mut target.device),
        target.key.channel.clone(),
    );
    message.payload = imported.push.payload.clone();
    message.expires_at = Some(imported.expires_at);
    message.imported_id = Some(imported.id.as_str().into());
    state.store(&mut target, previous, message);
    state.save_target(target);
    true
}

pub(super) struct DeleteMarks(pub(super) Vec<Mark>);

impl PlainWrite for DeleteMarks {
    type Output = ();

    fn rows(&self) -> usize {
        self.0.len()
    }

    async fn run(&self, db: &mut Connection) -> Result<(), Error> {
        sql::delete(db, &self.0).await
    }
}
