//! Which messages to send, and when: in order, a bounded number at a time, again until acked.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use pushbell_protocol::webpush::Urgency;
use pushbell_protocol::{ChannelId, Position};
use pushbell_store::{Backlog, Message};

use super::Request;

/// Firefox remembers 100 messages per subscription, so it recognises every repeat.
pub(super) const MAX_UNACKED_PER_CHANNEL: usize = 100;
/// Larger than one channel's limit, so that a channel that is never acked does not block the others.
pub(super) const MAX_UNACKED: usize = 4 * MAX_UNACKED_PER_CHANNEL;
/// In a stalled window, a channel with nothing unacked may send one message beyond [`MAX_UNACKED`], up
/// to this many in all. Beyond that, channels take turns at each retry.
pub(super) const MAX_UNACKED_WHEN_STALLED: usize = 1_000;
/// A window stalls once it has been full for this long. A device that acks never gets there, and so is
/// spared the queries that reading channel by channel takes.
pub(super) const STALL_TIME: Duration = Duration::from_secs(1);
/// The wait after the store has failed a read.
pub(super) const STORE_RETRY: Duration = Duration::from_secs(2);

pub(super) struct Window {
    /// Every message at or before this position has been sent, deleted or held back.
    cursor: Position,
    /// The mailbox's last position, according to the notices so far.
    newest: Position,
    unacked: Vec<Unacked>,
    /// The latest unacked messages that were taken out of a stalled window to make room for other channels.
    /// Acks for them are still accepted.
    set_aside: Vec<Unacked>,
    flow: Flow,
    /// Channels that had no capacity when the cursor reached their next message, each with a cursor of its
    /// own.
    held: Vec<(ChannelId, Position)>,
    /// The cursors skip messages that are less urgent than this.
    min_urgency: Urgency,
    /// The messages that were unacked when the cursor was last rewound. They must not be sent again as new.
    sent_before: Box<[Position]>,
    read_due: Option<Instant>,
    retry: Duration,
}

#[derive(Clone, Copy, PartialEq)]
enum Flow {
    Moving,
    /// The window is full, and stalls at this time.
    Full(Instant),
    Stalled,
}

/// Up to `limit` messages after a position, from one channel or from all.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Read {
    pub(crate) channel: Option<ChannelId>,
    pub(crate) after: Position,
    pub(crate) limit: usize,
}

/// No payload: the store holds the only copy, and a retry reads it again.
struct Unacked {
    position: Position,
    channel: ChannelId,
    slot: Option<String>,
    version: Option<u64>,
    imported_id: Option<Arc<str>>,
    /// The end of the ID with which it was sent. Comparing that is much cheaper than opening the ID.
    id_suffix: Option<[u8; 8]>,
    has_receipt: bool,
    due: Instant,
}

impl Window {
    pub(super) fn new(backlog: Backlog, retry: Duration) -> Self {
        Self {
            cursor: backlog.start,
            newest: backlog.end,
            unacked: Vec::new(),
            set_aside: Vec::new(),
            flow: Flow::Moving,
            held: Vec::new(),
            min_urgency: Urgency::VeryLow,
            sent_before: Box::default(),
            read_due: None,
            retry,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.unacked.is_empty()
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        let stalls_at = match self.flow {
            Flow::Full(time) => Some(time),
            Flow::Moving | Flow::Stalled => None,
        };
        [self.ack_deadline(), self.read_due, stalls_at]
            .into_iter()
            .flatten()
            .min()
    }

    pub(super) fn ack_deadline(&self) -> Option<Instant> {
        self.unacked.iter().map(|sent| sent.due).min()
    }

    pub(super) fn raise_newest(&mut self, newest: Position) {
        self.newest = self.newest.max(newest);
    }

    /// Lowering the minimum rewinds the cursor, to find the skipped messages. All earlier acks must be
    /// saved by then, or their messages would be read again.
    pub(super) fn filter(&mut self, min: Urgency) {
        if min < std::mem::replace(&mut self.min_urgency, min) {
            self.cursor = Position::default();
            self.held.clear();
            self.sent_before = self.unacked.iter().map(|sent| sent.position).collect();
        }
    }

    /// Returns a new message if it can be sent as it is, which spares a read.
    pub(super) fn offer(
        &mut self,
        previous: Position,
        message: Message,
        now: Instant,
    ) -> Option<Message> {
        self.raise_newest(message.position);
        let is_next = previous <= self.cursor && self.cursor < message.position;
        (is_next && self.advance_cursor(&message, now)).then_some(message)
    }

    /// The read that would fill the window, if the store may hold more.
    pub(super) fn next_read(&self) -> Option<Request> {
        let read = |channel, after, limit| {
            Some(Request::Read(Read {
                channel,
                after,
                limit,
            }))
        };
        let free = self.free_capacity();
        if free > 0 && self.cursor < self.newest {
            return read(None, self.cursor, free.min(MAX_UNACKED_PER_CHANNEL));
        } else if free == 0 || self.held.is_empty() {
            return None;
        }
        let mut taken = HashMap::<_, usize>::new();
        for sent in &self.unacked {
            *taken.entry(&sent.channel).or_default() += 1;
        }
        self.held.iter().find_map(|(channel, after)| {
            let limit = self.capacity_after(taken.get(channel).copied().unwrap_or(0));
            (limit > 0).then(|| read(Some(channel.clone()), *after, limit))?
        })
    }

    /// Reads on the timer's next tick rather than now, so that a run of acks costs one query.
    pub(super) fn plan_read(&mut self, now: Instant) {
        if self.unacked.len() < MAX_UNACKED {
            self.flow = Flow::Moving;
        } else if self.flow == Flow::Moving {
            self.flow = Flow::Full(now + STALL_TIME);
        }
        self.read_due = self.next_read().map(|_| self.read_due.unwrap_or(now));
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) -> impl Iterator<Item = Request> + use<> {
        if matches!(self.flow, Flow::Full(time) if time <= now) {
            self.flow = Flow::Stalled;
        }
        let is_any_waiting = self.cursor < self.newest || !self.held.is_empty();
        if self.unacked.len() >= MAX_UNACKED_WHEN_STALLED && is_any_waiting {
            self.end_oldest_turns(now);
        }
        let overdue = self.unacked.iter().filter(|sent| sent.due <= now);
        let overdue: Vec<_> = overdue.map(|sent| sent.position).collect();
        let reread = (!overdue.is_empty()).then_some(Request::Reread(overdue));
        let read = self
            .read_due
            .take_if(|due| *due <= now)
            .and_then(|_| self.next_read());
        reread.into_iter().chain(read)
    }

    /// Takes the channels of the oldest overdue messages out of the window. They send those messages
    /// again once the other channels have had a turn.
    fn end_oldest_turns(&mut self, now: Instant) {
        let overdue = self.unacked.iter().filter(|sent| sent.due <= now);
        let oldest = overdue.take(MAX_UNACKED_PER_CHANNEL);
        for channel in Vec::from_iter(oldest.map(|sent| sent.channel.clone())) {
            let unacked =
                Vec::from_iter(self.unacked.extract_if(.., |sent| sent.channel == channel));
            let held = self.held.extract_if(.., |(held, _)| *held == channel);
            let cursors = unacked.iter().map(|sent| Position(sent.position.0 - 1));
            let after = cursors.chain(held.map(|(_, after)| after)).min();
            // The main cursor may have been rewound.
            self.held
                .extend(after.map(|after| (channel, after.min(self.cursor))));
            self.set_aside.extend(unacked);
        }
        let excess = self
            .set_aside
            .len()
            .saturating_sub(MAX_UNACKED_WHEN_STALLED);
        self.set_aside.drain(..excess);
        self.sent_before = Box::from_iter(
            self.sent_before
                .iter()
                .copied()
                .filter(|&position| self.unacked.iter().any(|sent| sent.position == position)),
        );
    }

    pub(super) fn handle_read(
        &mut self,
        asked: &Read,
        found: Option<Vec<Message>>,
        now: Instant,
    ) -> Vec<Message> {
        let Some(mut found) = found else {
            self.read_due = Some(now + STORE_RETRY);
            return Vec::new();
        };
        if let Some(channel) = &asked.channel {
            // Messages beyond the main cursor are left for the main read.
            found.retain(|message| message.position <= self.cursor);
            self.held.retain(|(held, _)| held != channel);
            let last = found.last().filter(|_| found.len() == asked.limit);
            self.held
                .extend(last.map(|last| (channel.clone(), last.position)));
            found.retain(|message| self.is_wanted(message));
            found
                .iter()
                .for_each(|message| self.track_unacked(message, now));
        } else {
            let is_all = found.len() < asked.limit;
            found.retain(|message| self.advance_cursor(message, now));
            if is_all {
                // `newest` was committed before the read began, so whatever was not found is gone.
                self.cursor = self.cursor.max(self.newest);
            }
        }
        found
    }

    pub(super) fn handle_reread(
        &mut self,
        wanted: &[Position],
        found: Option<Vec<Message>>,
        now: Instant,
    ) -> Vec<Message> {
        let wait = if found.is_some() {
            self.retry
        } else {
            STORE_RETRY
        };
        self.unacked.retain_mut(|sent| {
            if !wanted.contains(&sent.position) {
                return true;
            }
            sent.due = now + wait;
            // One that is missing has expired, or has been replaced or withdrawn.
            found.as_ref().is_none_or(|found| {
                found
                    .iter()
                    .any(|message| message.position == sent.position)
            })
        });
        let found = found.into_iter().flatten();
        found
            .filter(|message| message.urgency >= self.min_urgency)
            .collect()
    }

    pub(super) fn position_of(&self, channel: &str, version: u64) -> Option<Position> {
        let is_named =
            |sent: &&Unacked| sent.version == Some(version) && sent.channel.as_str() == channel;
        self.awaiting_acks()
            .find(is_named)
            .map(|sent| sent.position)
    }

    pub(super) fn record_id(&mut self, position: Position, id: &str) {
        if let Some(sent) = self
            .unacked
            .iter_mut()
            .rfind(|sent| sent.position == position)
        {
            sent.id_suffix = id.as_bytes().last_chunk().copied();
        }
    }

    pub(super) fn position_of_recorded(&self, id: &str) -> Option<Position> {
        let suffix = Some(*id.as_bytes().last_chunk()?);
        let is_named = |sent: &&Unacked| sent.id_suffix == suffix;
        self.awaiting_acks()
            .find(is_named)
            .map(|sent| sent.position)
    }

    pub(super) fn position_of_imported(&self, id: &str) -> Option<Position> {
        let is_named = |sent: &&Unacked| sent.imported_id.as_deref() == Some(id);
        self.awaiting_acks()
            .find(is_named)
            .map(|sent| sent.position)
    }

    /// If the message was waiting for its ack, returns whether it has a receipt.
    pub(super) fn remove(&mut self, position: Position) -> Option<bool> {
        let mut removed = None;
        for list in [&mut self.unacked, &mut self.set_aside] {
            let found = list.extract_if(.., |sent| sent.position == position);
            removed = found.last().map(|sent| sent.has_receipt).or(removed);
        }
        if self.is_empty() {
            self.unacked.shrink_to_fit();
            self.set_aside.shrink_to_fit();
        }
        removed
    }

    pub(super) fn forget_channel(&mut self, channel: &ChannelId) {
        self.unacked.retain(|sent| sent.channel != *channel);
    }

    /// A client may ack only the latest version, so earlier ones must not clog the window.
    fn forget_replaced(&mut self, newer: &Message) {
        if newer.slot.is_some() {
            self.unacked
                .retain(|sent| sent.slot != newer.slot || sent.channel != newer.channel);
        }
    }

    /// Moves the cursor past the next message unless the window is full, and returns whether to send it.
    fn advance_cursor(&mut self, message: &Message, now: Instant) -> bool {
        if !self.is_wanted(message) {
            self.cursor = message.position;
            return false;
        }
        self.forget_replaced(message);
        if self.free_capacity() == 0 {
            return false;
        }
        let before = std::mem::replace(&mut self.cursor, message.position);
        let is_held = self.held.iter().any(|(held, _)| *held == message.channel);
        let fits = !is_held && self.free_capacity_for(&message.channel) > 0;
        if !fits && !is_held {
            self.held.push((message.channel.clone(), before));
        }
        // A held-back SimplePush version is tracked as unacked without being sent. So the retry sends it
        // even if the messages ahead of it are never acked, as with desktop notifications on Firefox OS.
        if fits || (message.slot.is_some() && message.version.is_some()) {
            self.track_unacked(message, now);
        }
        fits
    }

    fn awaiting_acks(&self) -> impl Iterator<Item = &Unacked> {
        self.unacked.iter().chain(&self.set_aside)
    }

    fn is_wanted(&self, message: &Message) -> bool {
        message.urgency >= self.min_urgency && !self.sent_before.contains(&message.position)
    }

    fn track_unacked(&mut self, message: &Message, now: Instant) {
        self.forget_replaced(message);
        self.unacked.push(Unacked {
            position: message.position,
            channel: message.channel.clone(),
            slot: message.slot.clone(),
            version: message.version,
            imported_id: message.imported_id.clone(),
            id_suffix: None,
            has_receipt: message.has_receipt,
            due: now + self.retry,
        });
    }

    fn free_capacity_for(&self, channel: &ChannelId) -> usize {
        let taken = self.unacked.iter().filter(|sent| sent.channel == *channel);
        self.capacity_after(taken.count())
    }

    /// How many more messages a channel may send, if `taken` of its own are unacked.
    fn capacity_after(&self, taken: usize) -> usize {
        let shared = MAX_UNACKED.saturating_sub(self.unacked.len());
        let turn = usize::from(taken == 0 && self.free_capacity() > 0);
        MAX_UNACKED_PER_CHANNEL
            .saturating_sub(taken)
            .min(shared.max(turn))
    }

    fn free_capacity(&self) -> usize {
        let size = match self.flow {
            Flow::Stalled => MAX_UNACKED_WHEN_STALLED,
            Flow::Moving | Flow::Full(_) => MAX_UNACKED,
        };
        size.saturating_sub(self.unacked.len())
    }
}
