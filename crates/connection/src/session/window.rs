//! Which messages to send, and when: in order, a bounded number at a time, again until acked.

use std::time::{Duration, Instant};

use pushbell_protocol::{ChannelId, Position};
use pushbell_store::{Backlog, Message};

use super::Request;

/// Firefox remembers 100 messages per subscription, so it recognises every repeat.
pub(super) const CAPACITY: usize = 100;
/// The wait after the store has failed a read.
pub(super) const STORE_RETRY: Duration = Duration::from_secs(2);

pub(super) struct Window {
    /// All that lay at or before this has been sent, or is gone.
    cursor: Position,
    /// The mailbox's last position, as far as we have heard.
    newest: Position,
    /// In order of position.
    unacked: Vec<Unacked>,
    read_due: Option<Instant>,
    retry: Duration,
}

/// No payload: the store holds the only copy, and a retry reads it again.
struct Unacked {
    position: Position,
    channel: ChannelId,
    slot: Option<String>,
    version: Option<u64>,
    due: Instant,
}

impl Window {
    pub(super) fn new(backlog: Backlog, retry: Duration) -> Self {
        Self {
            cursor: backlog.start,
            newest: backlog.end,
            unacked: Vec::new(),
            read_due: None,
            retry,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.unacked.is_empty()
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.unacked
            .iter()
            .map(|sent| sent.due)
            .chain(self.read_due)
            .min()
    }

    pub(super) fn grow(&mut self, newest: Position) {
        self.newest = self.newest.max(newest);
    }

    /// Returns a new message if it can be sent as it is, which spares a read.
    pub(super) fn offer(
        &mut self,
        previous: Position,
        message: Message,
        now: Instant,
    ) -> Option<Message> {
        self.grow(message.position);
        let is_next = previous <= self.cursor && self.cursor < message.position;
        if is_next {
            self.forget_replaced(&message);
        }
        (is_next && self.room() > 0).then(|| {
            self.admit(&message, now);
            message
        })
    }

    /// The read that would fill the window, if the store may hold more.
    pub(super) fn next_read(&self) -> Option<Request> {
        let limit = self.room();
        (self.cursor < self.newest && limit > 0).then_some(Request::Read {
            after: self.cursor,
            limit,
        })
    }

    /// Reads on the timer's next tick rather than now, so that a run of acks costs one query.
    pub(super) fn plan_read(&mut self, now: Instant) {
        self.read_due = self.next_read().map(|_| self.read_due.unwrap_or(now));
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) -> impl Iterator<Item = Request> + use<> {
        let overdue = self.unacked.iter().filter(|sent| sent.due <= now);
        let overdue: Vec<_> = overdue.map(|sent| sent.position).collect();
        let reread = (!overdue.is_empty()).then_some(Request::Reread(overdue));
        let read = self
            .read_due
            .take_if(|due| *due <= now)
            .and_then(|_| self.next_read());
        reread.into_iter().chain(read)
    }

    pub(super) fn handle_read(
        &mut self,
        limit: usize,
        found: Option<Vec<Message>>,
        now: Instant,
    ) -> Vec<Message> {
        let Some(found) = found else {
            self.read_due = Some(now + STORE_RETRY);
            return Vec::new();
        };
        for message in &found {
            self.forget_replaced(message);
            self.admit(message, now);
        }
        if found.len() < limit {
            // `newest` was committed before the read began, so whatever was not found is gone.
            self.cursor = self.cursor.max(self.newest);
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
        found.unwrap_or_default()
    }

    pub(super) fn position_of(&self, channel: &str, version: u64) -> Option<Position> {
        let is_named =
            |sent: &&Unacked| sent.version == Some(version) && sent.channel.as_str() == channel;
        self.unacked.iter().find(is_named).map(|sent| sent.position)
    }

    /// Returns whether the message was waiting for its ack.
    pub(super) fn remove(&mut self, position: Position) -> bool {
        let index = self
            .unacked
            .binary_search_by_key(&position, |sent| sent.position);
        let removed = index.map(|index| self.unacked.remove(index)).is_ok();
        if self.is_empty() {
            self.unacked.shrink_to(4);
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

    fn admit(&mut self, message: &Message, now: Instant) {
        self.cursor = message.position;
        self.unacked.push(Unacked {
            position: message.position,
            channel: message.channel.clone(),
            slot: message.slot.clone(),
            version: message.version,
            due: now + self.retry,
        });
    }

    fn room(&self) -> usize {
        CAPACITY.saturating_sub(self.unacked.len())
    }
}
