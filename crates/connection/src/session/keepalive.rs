use std::time::{Duration, Instant};

use super::Effect;
use crate::Timers;
use crate::close::Close;

/// autopush's limit, a little under the minute that the protocol asks clients to keep.
const SHORTEST_PING_GAP: Duration = Duration::from_secs(45);

/// Keeps NAT mappings open, and notices a device that has vanished.
pub(super) struct Keepalive {
    timers: Timers,
    next_ping: Instant,
    answer_due: Option<Instant>,
    last_client_ping: Option<Instant>,
}

impl Keepalive {
    pub(super) fn new(timers: Timers, now: Instant) -> Self {
        Self {
            timers,
            next_ping: now + timers.ping,
            answer_due: None,
            last_client_ping: None,
        }
    }

    pub(super) fn deadline(&self) -> Instant {
        self.answer_due.unwrap_or(self.next_ping)
    }

    pub(super) fn pong_deadline(&self) -> Option<Instant> {
        self.answer_due
    }

    /// Any frame answers a Ping.
    pub(super) fn heard(&mut self) {
        self.answer_due = None;
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) -> Result<Option<Effect>, Close> {
        if now < self.deadline() {
            return Ok(None);
        }
        if self.answer_due.is_some() {
            return Err(Close::PongTimeout);
        }
        self.next_ping = now + self.timers.ping;
        self.answer_due = Some(now + self.timers.patience);
        Ok(Some(Effect::Ping))
    }

    pub(super) fn limit_pings(&mut self, now: Instant) -> Result<(), Close> {
        match self.last_client_ping.replace(now) {
            Some(last) if now < last + SHORTEST_PING_GAP => Err(Close::PingTooSoon),
            _ => Ok(()),
        }
    }
}
