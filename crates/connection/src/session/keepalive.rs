use std::time::{Duration, Instant};

use pushbell_protocol::frames::ServerFrame;

use super::Effect;
use crate::Timers;
use crate::close::Close;

/// autopush's limit. The protocol asks clients to leave 60 s between pings.
const MIN_PING_INTERVAL: Duration = Duration::from_secs(45);
/// SimplePush has no rule for pings, so a device that floods them is only slowed down.
const MIN_PONG_INTERVAL: Duration = Duration::from_secs(1);

/// Keeps NAT mappings open, and notices a device that has vanished.
pub(super) struct Keepalive {
    timers: Timers,
    next_ping: Instant,
    pong_due: Option<Instant>,
    /// When a ping from the device was last answered.
    last_client_ping: Option<Instant>,
    owes_answer: bool,
}

impl Keepalive {
    pub(super) fn new(timers: Timers, now: Instant) -> Self {
        Self {
            timers,
            next_ping: now + timers.ping,
            pong_due: None,
            last_client_ping: None,
            owes_answer: false,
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

    /// Pings that come too soon share one later answer.
    pub(super) fn defer_answer(&mut self) {
        self.owes_answer = true;
    }

    pub(super) fn answer_deadline(&self) -> Option<Instant> {
        let last = self.last_client_ping.filter(|_| self.owes_answer)?;
        Some(last + MIN_PONG_INTERVAL)
    }

    /// The deferred answer, if it is due.
    pub(super) fn take_answer(&mut self, now: Instant) -> Option<Effect> {
        let is_due = self.owes_answer && self.answer_deadline().is_none_or(|due| due <= now);
        is_due.then(|| {
            (self.last_client_ping, self.owes_answer) = (Some(now), false);
            Effect::Send(ServerFrame::pong())
        })
    }

    pub(super) fn limit_pings(&mut self, now: Instant) -> Result<(), Close> {
        match self.last_client_ping.replace(now) {
            Some(last) if now < last + MIN_PING_INTERVAL => Err(Close::PingTooSoon),
            _ => Ok(()),
        }
    }
}
