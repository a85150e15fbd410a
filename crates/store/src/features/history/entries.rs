//! History entries in memory and as stored, and how they are merged and trimmed.
//!
//! Merging the same entries twice changes nothing. So any write may be repeated, and a crash during a
//! compaction does no harm.
//!
//! Stored entries follow each other with no separator. Numbers are big-endian.
//!
//! | Entry | Bytes |
//! |---|---|
//! | A message | Its [`Fate`] (1), then device, generation, position and time (8 each) |
//! | A refusal | 0, then device, generation, time and count (8 each), status (2), and two texts, each after its length (1) |

use std::cmp::Reverse;
use std::collections::HashMap;

use bytes::{Buf, BufMut};
use pushbell_protocol::receipt::ReceiptState;
use pushbell_protocol::{DeviceId, MessageRef};
use uuid::Uuid;

use super::Refusal;

pub(super) const MESSAGE_BYTES: usize = 33;
const MESSAGES_PER_SUBSCRIPTION: usize = 20;
/// More than a protocol has reasons, so no refusal pushes out another.
const REFUSALS_PER_SUBSCRIPTION: usize = 24;
/// When a bucket is full, devices lose entries in steps of this many, those with the most first.
const TRIM_STEP: usize = 4;
pub(super) const LONGEST_REASON: usize = 32;
pub(super) const LONGEST_DETAIL: usize = 231;
pub(super) const REFUSAL_BYTES: usize = 37 + LONGEST_REASON + LONGEST_DETAIL;
const REFUSAL_TAG: u8 = 0;
/// The generation in an entry from an event that does not name the message's channel.
pub(super) const UNKNOWN_GENERATION: i64 = 0;

/// The first half of a UAID. It tells devices apart, and is no credential.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct ShortDeviceId(u64);

impl ShortDeviceId {
    pub(super) fn of(device: DeviceId) -> Self {
        Self(Uuid::from(device).as_u64_pair().0)
    }

    pub(super) fn bucket(self) -> u8 {
        self.0.to_be_bytes()[0]
    }
}

/// What has become of a message. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fate {
    // In the order in which they overrule each other, since nodes save their entries in any order.
    Stored = 1,
    Sent = 2,
    Dropped = 3,
    OldVersion = 4,
    Gone = 5,
    Withdrawn = 6,
    Replaced = 7,
    Expired = 8,
    Delivered = 9,
    Failed = 10,
    Undecryptable = 11,
}

/// Each fate, with the state of a receipt that means the same.
const FATES: [(Fate, Option<ReceiptState>); 11] = [
    (Fate::Stored, Some(ReceiptState::Stored)),
    (Fate::Sent, Some(ReceiptState::Sent)),
    (Fate::Delivered, Some(ReceiptState::Delivered)),
    (Fate::Dropped, None),
    (Fate::OldVersion, None),
    (Fate::Gone, Some(ReceiptState::Gone)),
    (Fate::Withdrawn, Some(ReceiptState::Withdrawn)),
    (Fate::Replaced, Some(ReceiptState::Replaced)),
    (Fate::Expired, Some(ReceiptState::Expired)),
    (Fate::Failed, Some(ReceiptState::Failed)),
    (Fate::Undecryptable, Some(ReceiptState::Undecryptable)),
];

impl Fate {
    pub(super) fn of(state: ReceiptState) -> Self {
        let found = FATES.iter().find(|(_, same)| *same == Some(state));
        found.map_or(Self::Stored, |&(fate, _)| fate)
    }

    pub(super) fn state(self) -> Option<ReceiptState> {
        FATES.iter().find(|(fate, _)| *fate == self)?.1
    }

    fn numbered(number: u8) -> Option<Self> {
        FATES
            .iter()
            .map(|&(fate, _)| fate)
            .find(|&fate| fate as u8 == number)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct MessageEntry {
    pub(super) device: ShortDeviceId,
    pub(super) generation: i64,
    pub(super) position: i64,
    pub(super) fate: Fate,
    /// When it met that fate.
    pub(super) time: i64,
}

impl MessageEntry {
    pub(super) fn new(message: MessageRef, generation: i64, fate: Fate, time: i64) -> Self {
        Self {
            device: ShortDeviceId::of(message.device),
            generation,
            position: message.position.0,
            fate,
            time,
        }
    }

    fn absorb(&mut self, other: &Self) {
        if self.generation == UNKNOWN_GENERATION {
            self.generation = other.generation;
        }
        if (other.fate, Reverse(other.time)) > (self.fate, Reverse(self.time)) {
            (self.fate, self.time) = (other.fate, other.time);
        }
    }
}

/// All of a subscription's refusals that have one status and reason.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct RefusalEntry {
    pub(super) device: ShortDeviceId,
    pub(super) generation: i64,
    /// The last of them, and its time.
    pub(super) last: Refusal,
    pub(super) time: i64,
    pub(super) count: u64,
}

impl RefusalEntry {
    pub(super) fn kind(&self) -> (ShortDeviceId, i64, Option<u16>, &str) {
        (
            self.device,
            self.generation,
            self.last.status,
            &self.last.reason,
        )
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Entries {
    pub(super) messages: Vec<MessageEntry>,
    pub(super) refusals: Vec<RefusalEntry>,
}

impl Entries {
    pub(super) fn is_empty(&self) -> bool {
        self.messages.is_empty() && self.refusals.is_empty()
    }

    /// Adds entries that may be newer than these, and leaves one entry per message and kind of refusal.
    ///
    /// A refusal entry counts only if it is later than the one that is here, since otherwise it may have
    /// been added before. So where nodes overlap, a count may be too low.
    pub(super) fn merge(&mut self, mut newer: Self) {
        self.messages.append(&mut newer.messages);
        self.messages
            .sort_unstable_by_key(|entry| (entry.device, entry.position));
        self.messages.dedup_by(|next, kept| {
            let is_same = (next.device, next.position) == (kept.device, kept.position);
            if is_same {
                kept.absorb(next);
            }
            is_same
        });

        newer.refusals.sort_by_key(|entry| entry.time);
        self.refusals.append(&mut newer.refusals);
        self.refusals
            .sort_by(|one, other| one.kind().cmp(&other.kind()));
        self.refusals.dedup_by(|next, kept| {
            let is_same = next.kind() == kept.kind();
            if is_same && next.time > kept.time {
                next.count += kept.count;
                std::mem::swap(next, kept);
            }
            is_same
        });
    }

    /// Drops what is older than `cutoff`, and keeps the rest within about `bytes`. Refusals have a
    /// quarter of that to themselves, so they never push out a message.
    pub(super) fn trim(&mut self, cutoff: i64, bytes: usize) {
        self.messages.retain(|entry| entry.time >= cutoff);
        self.refusals.retain(|entry| entry.time >= cutoff);
        let messages = (bytes / 4 * 3 / MESSAGE_BYTES).max(2 * MESSAGES_PER_SUBSCRIPTION);
        let refusals = (bytes / 4 / REFUSAL_BYTES).max(TRIM_STEP);
        keep_newest(
            &mut self.messages,
            MESSAGES_PER_SUBSCRIPTION,
            messages,
            |entry| (entry.device, entry.generation, entry.position),
        );
        keep_newest(
            &mut self.refusals,
            REFUSALS_PER_SUBSCRIPTION,
            refusals,
            |entry| (entry.device, entry.generation, entry.time),
        );
    }

    pub(super) fn into_buckets(self) -> HashMap<u8, Self> {
        let mut buckets = vec![Self::default(); 256];
        for entry in self.messages {
            buckets[usize::from(entry.device.bucket())]
                .messages
                .push(entry);
        }
        for entry in self.refusals {
            buckets[usize::from(entry.device.bucket())]
                .refusals
                .push(entry);
        }
        (0..=u8::MAX)
            .zip(buckets)
            .filter(|(_, entries)| !entries.is_empty())
            .collect()
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.messages.len() * MESSAGE_BYTES);
        for entry in &self.messages {
            bytes.put_u8(entry.fate as u8);
            bytes.put_u64(entry.device.0);
            bytes.put_i64(entry.generation);
            bytes.put_i64(entry.position);
            bytes.put_i64(entry.time);
        }
        for entry in &self.refusals {
            bytes.put_u8(REFUSAL_TAG);
            bytes.put_u64(entry.device.0);
            bytes.put_i64(entry.generation);
            bytes.put_i64(entry.time);
            bytes.put_u64(entry.count);
            bytes.put_u16(entry.last.status.unwrap_or(0));
            for text in [&entry.last.reason, &entry.last.detail] {
                bytes.put_u8(text.len() as u8);
                bytes.put_slice(text.as_bytes());
            }
        }
        bytes
    }

    /// Adds stored entries, of one device or of all, without merging them. It stops at any that it
    /// cannot read, since a damaged history must not stop the server.
    pub(super) fn decode(&mut self, mut bytes: &[u8], only: Option<ShortDeviceId>) {
        while self.decode_next(&mut bytes, only).is_some() {}
    }

    fn decode_next(&mut self, bytes: &mut &[u8], only: Option<ShortDeviceId>) -> Option<()> {
        let (tag, device) = (
            bytes.try_get_u8().ok()?,
            ShortDeviceId(bytes.try_get_u64().ok()?),
        );
        let (generation, is_wanted) = (
            bytes.try_get_i64().ok()?,
            only.is_none_or(|only| only == device),
        );
        if tag != REFUSAL_TAG {
            let (position, time) = (bytes.try_get_i64().ok()?, bytes.try_get_i64().ok()?);
            // A later release may know more fates.
            let fate = Fate::numbered(tag).filter(|_| is_wanted);
            self.messages.extend(fate.map(|fate| MessageEntry {
                device,
                generation,
                position,
                fate,
                time,
            }));
            return Some(());
        }
        let (time, count) = (bytes.try_get_i64().ok()?, bytes.try_get_u64().ok()?);
        let status = Some(bytes.try_get_u16().ok()?).filter(|&status| status != 0);
        let mut text = || {
            let length = bytes.try_get_u8().ok()?;
            str::from_utf8(bytes.split_off(..usize::from(length))?).ok()
        };
        let (reason, detail) = (text()?, text()?);
        let entry = || RefusalEntry {
            device,
            generation,
            last: Refusal::new(status, reason, detail),
            time,
            count,
        };
        self.refusals.extend(is_wanted.then(entry));
        Some(())
    }
}

/// Keeps each subscription's newest entries, and at most `capacity` in all. `key` gives an entry's
/// device, its generation and a number that is higher for newer ones.
fn keep_newest<T: Clone>(
    entries: &mut Vec<T>,
    per_subscription: usize,
    capacity: usize,
    key: impl Fn(&T) -> (ShortDeviceId, i64, i64),
) {
    let (device, age) = (|entry: &T| key(entry).0, |entry: &T| Reverse(key(entry).2));
    let subscription = |entry: &T| (device(entry), key(entry).1);
    entries.sort_unstable_by_key(&key);
    let subscriptions = entries.chunk_by(|one, other| subscription(one) == subscription(other));
    let ranked = subscriptions.flat_map(|all| all.iter().rev().take(per_subscription).enumerate());
    let mut ranked = Vec::from_iter(ranked);
    if ranked.len() > capacity {
        // Within a device, every subscription's newest entry comes before any one's second.
        for all in ranked.chunk_by_mut(|(_, one), (_, other)| device(one) == device(other)) {
            all.sort_by_key(|&(rank, entry)| (rank, age(entry)));
            (0..)
                .zip(all)
                .for_each(|(index, (rank, _))| *rank = index / TRIM_STEP);
        }
        ranked.select_nth_unstable_by_key(capacity, |&(rank, entry)| (rank, age(entry)));
        ranked.truncate(capacity);
    }
    *entries = ranked.into_iter().map(|(_, entry)| entry.clone()).collect();
}

#[cfg(test)]
mod tests {
    use super::*;

    fn message(device: u64, generation: i64, position: i64, fate: Fate) -> MessageEntry {
        MessageEntry {
            device: ShortDeviceId(device),
            generation,
            position,
            fate,
            time: position + fate as i64,
        }
    }

    fn refusal(generation: i64, reason: &str, time: i64) -> RefusalEntry {
        let last = Refusal::new(Some(400), reason, "é".repeat(200));
        RefusalEntry {
            device: ShortDeviceId(1),
            generation,
            last,
            time,
            count: 2,
        }
    }

    fn merged(messages: Vec<MessageEntry>, refusals: Vec<RefusalEntry>) -> Entries {
        let mut entries = Entries::default();
        entries.merge(Entries { messages, refusals });
        entries
    }

    #[test]
    fn the_stored_form_stays_as_it_is() {
        let mut entries = merged(
            vec![message(1, 2, 3, Fate::Delivered)],
            vec![refusal(2, "ttl", 4)],
        );
        entries.refusals[0].last.detail = "add one".into();
        let numbers = |all: [u64; 4]| all.map(u64::to_be_bytes).concat();
        let texts = b"\x01\x90\x03ttl\x07add one".to_vec();
        let stored = [
            vec![9],
            numbers([1, 2, 3, 12]),
            vec![0],
            numbers([1, 2, 4, 2]),
            texts,
        ];
        assert_eq!(entries.encode(), stored.concat());
    }

    #[test]
    fn entries_are_read_back_up_to_any_damage() {
        let messages = FATES
            .iter()
            .map(|&(fate, _)| message(1, 2, fate as i64, fate));
        let entries = merged(messages.collect(), vec![refusal(2, &"x".repeat(300), 4)]);
        let bytes = entries.encode();
        assert!(bytes.len() <= FATES.len() * MESSAGE_BYTES + REFUSAL_BYTES);
        for length in 0..=bytes.len() {
            let mut read = Entries::default();
            read.decode(&bytes[..length], None);
            assert!(entries.messages.starts_with(&read.messages));
            assert_eq!(read == entries, length == bytes.len());
        }
    }

    #[test]
    fn neither_order_nor_repetition_changes_a_merge() {
        let events = [
            Fate::Sent,
            Fate::Undecryptable,
            Fate::Delivered,
            Fate::Failed,
        ];
        let mut messages = Vec::from(events.map(|fate| message(1, UNKNOWN_GENERATION, 5, fate)));
        messages.push(message(1, 7, 5, Fate::Stored));
        let mut refusals = vec![
            refusal(7, "ttl", 1),
            refusal(7, "ttl", 2),
            refusal(7, "ttl", 3),
        ];
        let expected = Entries {
            messages: vec![message(1, 7, 5, Fate::Undecryptable)],
            refusals: vec![RefusalEntry {
                count: 6,
                ..refusal(7, "ttl", 3)
            }],
        };
        for seed in 0..50 {
            let mut rng = fastrand::Rng::with_seed(seed);
            rng.shuffle(&mut messages);
            rng.shuffle(&mut refusals);
            let mut entries = merged(messages.clone(), refusals.clone());
            assert_eq!(entries, expected);
            entries.merge(Entries {
                messages: messages.clone(),
                refusals: refusals.clone(),
            });
            assert_eq!(entries, expected);
        }
    }

    #[test]
    fn a_full_bucket_trims_the_devices_that_have_the_most() {
        let quiet = Vec::from_iter((0..30).map(|position| message(1, 1, position, Fate::Stored)));
        let noisy = (0..5_000).map(|n| message(2, 1 + n % 1_000, 100 + n, Fate::Stored));
        let refusals = (0..1_000).map(|n| refusal(n, "ttl", 100 + n));
        let mut entries = merged(
            quiet.iter().copied().chain(noisy).collect(),
            refusals.collect(),
        );

        entries.trim(0, 8_000);

        assert!((7_000..=8_000).contains(&entries.encode().len()));
        entries.merge(Entries::default());
        assert_eq!(entries.messages[..20], quiet[10..]);
        assert!(
            entries.messages[20..]
                .iter()
                .all(|entry| entry.position > 4_100)
        );
        entries.trim(10_000, 8_000);
        assert!(entries.is_empty());
    }
}
