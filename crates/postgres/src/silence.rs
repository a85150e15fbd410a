//! Noticing that a server was slow, even if the caller's own timeout cancels the wait for it.

use std::time::{Duration, Instant};

/// Callers wait at least twice this long.
pub(crate) const SILENCE: Duration = Duration::from_secs(1);

/// Runs `react` if the result is dropped after [`SILENCE`] or more.
pub(crate) fn if_silent<F: FnMut()>(react: F) -> Watch<F> {
    Watch(Instant::now(), react)
}

pub(crate) struct Watch<F: FnMut()>(Instant, F);

impl<F: FnMut()> Drop for Watch<F> {
    fn drop(&mut self) {
        if self.0.elapsed() >= SILENCE {
            self.1();
        }
    }
}
