//! What became of each message. A body carries its own number and the time at which it was sent.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use parking_lot::Mutex;
use tokio::sync::Notify;

/// The bytes at the start of a body: its number, then microseconds since the run began.
pub(super) const HEADER_BYTES: usize = 16;
/// The most failure reasons to count separately, since some of the text comes from the server.
const MAX_REASONS: usize = 16;

pub(super) struct MessageTracker {
    start: Instant,
    devices: u32,
    /// What follows the header in every body. Random, as ciphertext would be.
    filler: Vec<u8>,
    counts: Mutex<Counts>,
    caught_up: Notify,
}

#[derive(Clone, Copy, Default)]
struct MessageState {
    is_accepted: bool,
    has_arrived: bool,
}

#[derive(Clone)]
pub(super) struct Counts {
    states: Vec<MessageState>,
    pub(super) sent: u64,
    pub(super) accepted: u64,
    pub(super) delivered: u64,
    /// Accepted, and not delivered yet.
    pub(super) awaited: u64,
    pub(super) repeated: u64,
    /// Not as sent, or at another device than it was sent to.
    pub(super) garbled: u64,
    /// Requests that were refused or got no answer, by reason.
    pub(super) failures: BTreeMap<String, u64>,
    /// Sockets that broke, or could not be opened again.
    pub(super) disconnections: u64,
    pub(super) last_delivery: Option<Instant>,
    /// Both in microseconds.
    pub(super) response_latency: Histogram<u64>,
    pub(super) delivery_latency: Histogram<u64>,
}

impl MessageTracker {
    pub(super) fn new(devices: u32, size: u32) -> Self {
        let mut filler = vec![0; size as usize - HEADER_BYTES];
        fastrand::fill(&mut filler);
        let histogram = Histogram::new(3).expect("three digits are within its range");
        Self {
            start: Instant::now(),
            devices,
            filler,
            counts: Mutex::new(Counts {
                states: Vec::new(),
                sent: 0,
                accepted: 0,
                delivered: 0,
                awaited: 0,
                repeated: 0,
                garbled: 0,
                failures: BTreeMap::new(),
                disconnections: 0,
                last_delivery: None,
                response_latency: histogram.clone(),
                delivery_latency: histogram,
            }),
            caught_up: Notify::new(),
        }
    }

    /// Messages go to the devices in turn.
    pub(super) fn recipient(&self, number: usize) -> usize {
        number % self.devices as usize
    }

    /// Counts a message as sent, and returns its body.
    pub(super) fn send(&self, number: usize, at: Instant) -> Vec<u8> {
        let mut counts = self.counts.lock();
        let known = counts.states.len().max(number + 1);
        counts.states.resize(known, MessageState::default());
        counts.sent += 1;
        let header = [number as u64, micros(at - self.start)].map(u64::to_be_bytes);
        [header.as_flattened(), &self.filler].concat()
    }

    pub(super) fn accept(&self, number: usize, after: Duration) {
        let mut counts = self.counts.lock();
        counts.states[number].is_accepted = true;
        counts.accepted += 1;
        counts.awaited += u64::from(!counts.states[number].has_arrived);
        let _ = counts.response_latency.record(micros(after));
    }

    pub(super) fn fail(&self, reason: String) {
        let failures = &mut self.counts.lock().failures;
        let fits = failures.len() < MAX_REASONS || failures.contains_key(&reason);
        let reason = if fits { reason } else { "other".into() };
        *failures.entry(reason).or_default() += 1;
    }

    pub(super) fn receive(&self, device: usize, body: &[u8], now: Instant) {
        let counts = &mut *self.counts.lock();
        let ours = self.read(body).filter(|&(number, sent_at)| {
            number < counts.states.len()
                && self.recipient(number) == device
                && sent_at <= now - self.start
        });
        let Some((number, sent_at)) = ours else {
            return counts.garbled += 1;
        };
        let state = &mut counts.states[number];
        if std::mem::replace(&mut state.has_arrived, true) {
            return counts.repeated += 1;
        }
        counts.awaited -= u64::from(state.is_accepted);
        counts.delivered += 1;
        counts.last_delivery = Some(now);
        let _ = counts
            .delivery_latency
            .record(micros(now - self.start - sent_at));
        if counts.awaited == 0 {
            self.caught_up.notify_one();
        }
    }

    pub(super) fn note_disconnection(&self) {
        self.counts.lock().disconnections += 1;
    }

    pub(super) async fn all_arrived(&self) {
        while self.with_counts(|counts| counts.awaited > 0) {
            self.caught_up.notified().await;
        }
    }

    pub(super) fn with_counts<T>(&self, at: impl FnOnce(&Counts) -> T) -> T {
        at(&self.counts.lock())
    }

    fn read(&self, body: &[u8]) -> Option<(usize, Duration)> {
        let (number, rest) = body.split_first_chunk()?;
        let (sent_at, filler) = rest.split_first_chunk()?;
        let number = u64::from_be_bytes(*number).try_into().ok()?;
        let sent_at = Duration::from_micros(u64::from_be_bytes(*sent_at));
        (filler == self.filler).then_some((number, sent_at))
    }
}

fn micros(duration: Duration) -> u64 {
    duration.as_micros().try_into().unwrap_or(u64::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Delivered, awaited, repeated and garbled.
    fn counts(tracker: &MessageTracker) -> [u64; 4] {
        tracker.with_counts(|all| [all.delivered, all.awaited, all.repeated, all.garbled])
    }

    #[test]
    fn a_message_may_arrive_before_its_answer_or_after_it_or_twice() {
        let (tracker, now) = (MessageTracker::new(2, 32), Instant::now());
        let bodies = [0, 1].map(|number| tracker.send(number, now));
        tracker.receive(0, &bodies[0], now);
        tracker.accept(0, Duration::ZERO);
        tracker.accept(1, Duration::ZERO);
        assert_eq!(counts(&tracker), [1, 1, 0, 0]);
        tracker.receive(1, &bodies[1], now);
        tracker.receive(1, &bodies[1], now);
        assert_eq!(counts(&tracker), [2, 0, 1, 0]);
    }

    #[test]
    fn what_was_not_sent_to_this_device_is_no_delivery() {
        let (tracker, now) = (MessageTracker::new(2, 32), Instant::now());
        let body = tracker.send(0, now);
        tracker.accept(0, Duration::ZERO);
        let damaged = |index: usize| {
            let mut copy = body.clone();
            copy[index] ^= 0x40;
            copy
        };
        tracker.receive(1, &body, now);
        for wrong in [
            damaged(0),
            damaged(8),
            damaged(31),
            body[..31].to_vec(),
            Vec::new(),
        ] {
            tracker.receive(0, &wrong, now);
        }
        assert_eq!(counts(&tracker), [0, 1, 0, 6]);
    }

    #[test]
    fn reasons_are_bounded() {
        let tracker = MessageTracker::new(1, 16);
        (0..100).for_each(|number| tracker.fail(number.to_string()));
        let failures = tracker.with_counts(|all| all.failures.clone());
        assert_eq!(
            (failures.len(), failures.values().sum()),
            (MAX_REASONS + 1, 100)
        );
    }
}
