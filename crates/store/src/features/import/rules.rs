//! autopush has accepted these already, so no limit applies.

use std::collections::HashSet;

use pushbell_protocol::{MessageRef, autopush};

use super::ImportedMessage;
use crate::mailbox::channels::Channel;
use crate::mailbox::columns::ChannelKey;
use crate::mailbox::message::Message;
use crate::mailbox::state::BatchState;

impl BatchState {
    pub(crate) fn import_channel(&mut self, key: ChannelKey) -> bool {
        let is_new = self.devices.get(&key.device).is_some() && self.channels.get(&key).is_none();
        if is_new {
            let generation = autopush::generation(key.device, &key.channel);
            self.devices
                .update(&key.device, |device| device.channels += 1);
            self.channels.put(
                key,
                Channel {
                    generation,
                    ..Channel::default()
                },
            );
        }
        is_new
    }

    /// `earlier` has the imported messages that hold slots. Those give way, but not what a sender has
    /// since sent here.
    pub(crate) fn import_message(
        &mut self,
        imported: &ImportedMessage,
        earlier: &HashSet<MessageRef>,
    ) -> bool {
        let Some(mut target) = self.target_of(&imported.push) else {
            return false;
        };
        let holder = target.slot.as_ref().and_then(|slot| self.slots.get(slot));
        if holder.is_some_and(|holder| {
            holder.position.0 > imported.sent_at && !earlier.contains(&holder.reference())
        }) {
            return false;
        }
        let previous = target.device.position;
        let mut message =
            Message::new(self.advance(&mut target.device), target.key.channel.clone());
        message.payload = imported.push.payload.clone();
        message.expires_at = Some(imported.expires_at);
        message.imported_id = Some(imported.id.as_str().into());
        self.keep(&mut target, previous, message);
        self.save_target(target);
        true
    }
}
