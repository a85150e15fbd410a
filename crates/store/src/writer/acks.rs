//! Acks wait a moment for a batch that writes their device's rows anyway, or for each other. So they
//! seldom cost a commit of their own, and no push waits behind one.
//!
//! Any other op on a device takes that device's acks with it, so on this node only a crash can
//! tell that they waited. Other nodes see the room that they free a little later.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use pushbell_protocol::{DeviceId, MessageRef};

use super::op::Op;

/// With no other work for this long, all are saved.
pub(crate) const IDLE_FLUSH: Duration = Duration::from_millis(10);
/// However busy the writer is, none waits for longer, give or take a commit.
const LONGEST_WAIT: Duration = Duration::from_millis(200);
const CAPACITY: usize = 8_192;

type ByDevice = HashMap<DeviceId, Vec<MessageRef>>;

/// Two generations, each of half the longest wait.
pub(crate) struct WaitingAcks {
    older: ByDevice,
    newer: ByDevice,
    newer_since: Instant,
    newer_count: usize,
}

impl WaitingAcks {
    pub(crate) fn new(now: Instant) -> Self {
        Self {
            older: ByDevice::new(),
            newer: ByDevice::new(),
            newer_since: now,
            newer_count: 0,
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.older.is_empty() && self.newer.is_empty()
    }

    /// Takes the acks out of `ops`, and puts in those that have to go with the rest, or are due.
    pub(crate) fn exchange(&mut self, ops: &mut Vec<Op>, now: Instant) {
        let mut due = Vec::new();
        if now >= self.newer_since + LONGEST_WAIT / 2 || self.newer_count >= CAPACITY / 2 {
            due.extend(self.older.drain().map(|(_, acks)| Op::Ack(acks)));
            std::mem::swap(&mut self.older, &mut self.newer);
            (self.newer_since, self.newer_count) = (now, 0);
        }
        ops.retain(|op| {
            let Op::Ack(acks) = op else { return true };
            self.newer_count += acks.len();
            for &ack in acks {
                self.newer.entry(ack.device).or_default().push(ack);
            }
            false
        });
        let mut touched = Vec::with_capacity(ops.len());
        ops.iter().for_each(|op| op.list_devices(&mut touched));
        for device in touched {
            let acks = [self.older.remove(&device), self.newer.remove(&device)];
            due.extend(acks.into_iter().flatten().map(Op::Ack));
        }
        // In front, where they stay if the batch has to be split.
        ops.splice(..0, due);
    }

    pub(crate) fn take_all(&mut self, now: Instant) -> impl Iterator<Item = Op> + use<> {
        let Self { older, newer, .. } = std::mem::replace(self, Self::new(now));
        older.into_values().chain(newer.into_values()).map(Op::Ack)
    }
}

#[cfg(test)]
mod tests {
    use pushbell_protocol::Position;

    use super::*;

    fn ack(device: DeviceId, count: i64) -> Op {
        let each = |position| MessageRef {
            device,
            position: Position(position),
        };
        Op::Ack((0..count).map(each).collect())
    }

    /// How many acks go with these ops.
    fn released(waiting: &mut WaitingAcks, mut ops: Vec<Op>, now: Instant) -> usize {
        waiting.exchange(&mut ops, now);
        let count = |op: &Op| {
            if let Op::Ack(acks) = op {
                acks.len()
            } else {
                0
            }
        };
        ops.iter().map(count).sum()
    }

    #[test]
    fn acks_go_with_any_write_to_their_device_and_with_no_other() {
        let (start, ours, other) = (Instant::now(), DeviceId::random(), DeviceId::random());
        let mut waiting = WaitingAcks::new(start);
        assert_eq!(
            released(
                &mut waiting,
                vec![ack(ours, 2), Op::Leave(vec![other])],
                start
            ),
            0
        );
        let later = start + LONGEST_WAIT / 2;
        assert_eq!(
            released(
                &mut waiting,
                vec![ack(ours, 1), Op::Leave(vec![ours])],
                later
            ),
            3
        );
        assert!(waiting.is_empty());
    }

    #[test]
    fn acks_stay_ahead_of_what_queued_behind_them() {
        let (now, device) = (Instant::now(), DeviceId::random());
        let mut ops = vec![ack(device, 1), Op::Leave(vec![device])];
        WaitingAcks::new(now).exchange(&mut ops, now);
        assert!(matches!(ops[..], [Op::Ack(_), Op::Leave(_)]));
    }

    #[test]
    fn none_waits_for_longer_than_it_may() {
        let start = Instant::now();
        let mut waiting = WaitingAcks::new(start);
        let mut saved = 0;
        for millisecond in 0..1_000 {
            let now = start + Duration::from_millis(millisecond);
            saved += released(&mut waiting, vec![ack(DeviceId::random(), 1)], now);
            assert!(millisecond as usize + 1 - saved <= LONGEST_WAIT.as_millis() as usize);
        }
        assert_eq!(saved + waiting.take_all(start).count(), 1_000);
    }

    #[test]
    fn a_flood_does_not_pile_up() {
        let start = Instant::now();
        let (mut waiting, mut held) = (WaitingAcks::new(start), 0);
        for _ in 0..1_000 {
            held = held + 64 - released(&mut waiting, vec![ack(DeviceId::random(), 64)], start);
            assert!(held <= CAPACITY);
        }
    }
}
