use std::time::{Duration, Instant};

use pushbell_protocol::wakeup::Address;

/// Times how long a device that can be woken has been idle.
pub(super) struct IdleTimer {
    address: Address,
    idle: Duration,
    due: Instant,
}

/// Whether an idle device may be disconnected and woken later.
pub(crate) enum SleepDecision {
    Granted,
    /// A message is waiting, or the store or the relay is down.
    NotNow,
    /// No carrier covers the address.
    Never,
}

impl IdleTimer {
    pub(super) fn new(address: Address, idle: Duration, now: Instant) -> Self {
        Self {
            address,
            idle,
            due: now + idle,
        }
    }

    pub(super) fn deadline(&self) -> Instant {
        self.due
    }

    pub(super) fn reset(&mut self, now: Instant) {
        self.due = now + self.idle;
    }

    /// Returns the address to sleep at, once per idle period.
    pub(super) fn handle_timeout(&mut self, now: Instant) -> Option<Address> {
        (now >= self.due).then(|| {
            self.reset(now);
            self.address.clone()
        })
    }
}
