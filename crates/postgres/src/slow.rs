//! Detects a slow server, even if the caller's own timeout cancels the wait.

use std::time::{Duration, Instant};

/// A wait this long counts as slow. Callers' timeouts are at least twice as long.
pub(crate) const SLOW_THRESHOLD: Duration = Duration::from_secs(1);

/// Returns a guard that runs `callback` when dropped, if [`SLOW_THRESHOLD`] has passed by then.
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
