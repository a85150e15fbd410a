//! Takes in what comes from autopush, under the same locks as any push.

use std::collections::HashSet;

use pushbell_protocol::DeviceId;

use super::{Imported, sql};
use crate::db::Connection;
use crate::error::Error;
use crate::features::bridges::sql as bridges;
use crate::mailbox::columns::ChannelKey;
use crate::mailbox::devices::Device;
use crate::mailbox::messages;
use crate::mailbox::state::BatchState;

/// Returns whether each item was taken.
pub(crate) async fn apply(
    db: &mut Connection,
    items: &[(DeviceId, Imported)],
    state: &mut BatchState,
) -> Result<Vec<bool>, Error> {
    let marks = Vec::from_iter(items.iter().map(|(device, item)| (*device, item.mark())));
    let mut new = sql::insert(db, &marks).await?;
    let in_slots = Vec::from_iter(state.slots.keys().map(|(key, _)| key.device));
    let earlier: HashSet<_> = messages::imported(db, &in_slots)
        .await?
        .into_iter()
        .map(|(message, _)| message)
        .collect();

    let mut taken = Vec::new();
    for ((id, item), mark) in items.iter().zip(&marks) {
        // autopush still has it, however long ago it was first imported.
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
            Imported::Channel(channel) => state.import_channel(ChannelKey::new(*id, channel)),
            Imported::Message(message) => state.import_message(message, &earlier),
        });
    }
    Ok(taken)
}
