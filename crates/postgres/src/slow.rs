//! Noticing that a server was slow, even if the caller's own timeout cancels the wait for it.

use std::time::{Duration, Instant};

/// Callers wait at least twice this long.
pub(crate) const SLOW_THRESHOLD: Duration = Duration::from_secs(1);

/// Runs `callback` if the result is dropped after [`SLOW_THRESHOLD`] or more.
pub(crate) fn on_slow<F: FnMut()>(callback: F) -> SlowGuard<F> {
    SlowGuard(Instant::now(), callback)
}

pub(crate) struct SlowGuard<F: FnMut()>(Instant, F);

impl<F: FnMut()> Drop for SlowGuard<F> {
    fn drop(&mut self) {
        if self.0.elapsed() >= SLOW_THRESHOLD {
            self.1();
        }
    }
}
