//! What every batch must keep true. Debug builds check it before each commit, and `pushbell check`
//! tests the stored rows against the same rules.

use std::collections::HashMap;

use pushbell_protocol::Position;

use super::BatchState;
use super::changes::Arrival;

impl BatchState {
    /// Each counter has changed by as much as the rows that the database deleted and inserted, and
    /// those that were uncounted.
    pub(super) fn assert_quotas_match_rows(&self) {
        let (mut bytes, mut counts) = (HashMap::<_, i64>::new(), HashMap::<_, i64>::new());
        for message in &self.deleted {
            // A row created in this batch never counted the messages of a deleted row with its key.
            if self.devices.stored(&message.key.device).is_some() {
                *bytes.entry(message.key.device).or_default() -= message.size;
            }
            if self.channels.stored(&message.key).is_some() {
                *counts.entry(message.key.clone()).or_default() -= 1;
            }
        }
        let arrivals = self.changes.arrivals.iter().map(|it| it.new.quota_use());
        let kept = arrivals.filter(|new| !self.replaced.contains(&new.reference()));
        for message in kept.chain(self.uncounted.iter().cloned()) {
            *bytes.entry(message.key.device).or_default() += message.size;
            *counts.entry(message.key).or_default() += 1;
        }
        for (id, device) in self.devices.iter() {
            let before = self
                .devices
                .stored(id)
                .map_or(0, |stored| stored.waiting_bytes);
            let change = bytes.get(id).unwrap_or(&0);
            assert_eq!(
                device.waiting_bytes,
                before + change,
                "a device's bytes have drifted"
            );
        }
        for (key, channel) in self.channels.iter() {
            let before = self.channels.stored(key).map_or(0, |stored| stored.waiting);
            let change = counts.get(key).unwrap_or(&0);
            assert_eq!(
                channel.waiting,
                before + change,
                "a channel's count has drifted"
            );
        }
    }

    /// Each new message comes after all earlier ones of its device, and no device's position falls.
    pub(super) fn assert_positions_rise(&self) {
        let stored = |(&id, _)| {
            (
                id,
                self.devices
                    .stored(&id)
                    .map_or(Position::default(), |stored| stored.position),
            )
        };
        let mut last = HashMap::<_, _>::from_iter(self.devices.iter().map(stored));
        for Arrival { previous, new, .. } in &self.changes.arrivals {
            let before = last.insert(new.device, new.message.position);
            assert!(
                before.is_some_and(|before| before <= *previous)
                    && *previous < new.message.position,
                "a message's position has not risen"
            );
        }
        for (id, device) in self.devices.iter() {
            assert!(
                device.position >= last[id],
                "a device's position has fallen"
            );
        }
    }
}
