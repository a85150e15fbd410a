//! The order in which hosts, and then a host's addresses, are tried.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::Error;

/// A candidate that has been silent for this long is not tried first the next time.
const SILENCE: Duration = Duration::from_secs(1);

/// Which candidate of a list is tried first: the one that last worked.
///
/// libpq always starts at the top. A dead machine there would use up the timeout of every caller.
#[derive(Default)]
pub(crate) struct Preferred(AtomicUsize);

impl Preferred {
    /// Tries each of `count` candidates until one works. The error has every failure.
    pub(crate) async fn try_each<T, F: Future<Output = Result<T, Error>>>(
        &self,
        count: usize,
        attempt: impl Fn(usize) -> F,
    ) -> Result<T, Error> {
        let (first, mut failures) = (self.0.load(Relaxed), Vec::new());
        for index in (0..count).map(|turn| (first + turn) % count) {
            let skip_if_silent = SkipIfSilent {
                preferred: self,
                next: index + 1,
                started: Instant::now(),
            };
            let result = attempt(index).await;
            drop(skip_if_silent);
            match result {
                Ok(value) => {
                    self.0.store(index, Relaxed);
                    return Ok(value);
                }
                Err(error) => failures.push(error.0),
            }
        }
        Err(Error(failures.join("; ")))
    }
}

/// Acts when dropped, so also when the caller's own timeout cancels the attempt.
struct SkipIfSilent<'a> {
    preferred: &'a Preferred,
    next: usize,
    started: Instant,
}

impl Drop for SkipIfSilent<'_> {
    fn drop(&mut self) {
        if self.started.elapsed() >= SILENCE {
            self.preferred.0.store(self.next, Relaxed);
        }
    }
}
