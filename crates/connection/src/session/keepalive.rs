use std::time::{Duration, Instant};

use super::Effect;
use crate::Timers;
use crate::close::Close;

/// autopush's limit. The protocol asks clients to leave 60 s between pings.
const MIN_PING_INTERVAL: Duration = Duration::from_secs(45);

/// Keeps NAT mappings open, and notices a device that has vanished.
pub(super) struct Keepalive {
    timers: Timers,
    next_ping: Instant,
    pong_due: Option<Instant>,
    last_client_ping: Option<Instant>,
}

impl Keepalive {
    pub(super) fn new(timers: Timers, now: Instant) -> Self {
        Self {
            timers,
            next_ping: now + timers.ping,
            pong_due: None,
            last_client_ping: None,
        }
    }

    pub(super) fn deadline(&self) -> Instant {
        self.pong_due.unwrap_or(self.next_ping)
    }

    pub(super) fn pong_deadline(&self) -> Option<Instant> {
        self.pong_due
    }

    /// Restarts the wait for a Pong, because a device cannot answer a Ping that a full socket holds back.
    pub(super) fn record_ping_written(&mut self, now: Instant) {
        self.pong_due = self.pong_due.map(|_| now + self.timers.patience);
    }

    /// Any frame answers a Ping.
    pub(super) fn record_frame(&mut self) {
        self.pong_due = None;
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) -> Result<Option<Effect>, Close> {
        if now < self.deadline() {
            return Ok(None);
        }
        if self.pong_due.is_some() {
            return Err(Close::PongTimeout);
        }
        self.next_ping = now + self.timers.ping;
        self.pong_due = Some(now + self.timers.patience);
        Ok(Some(Effect::Ping))
    }

    pub(super) fn limit_pings(&mut self, now: Instant) -> Result<(), Close> {
        match self.last_client_ping.replace(now) {
            Some(last) if now < last + MIN_PING_INTERVAL => Err(Close::PingTooSoon),
            _ => Ok(()),
        }
    }
}
