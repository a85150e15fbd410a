//! The order in which hosts, and then a host's addresses, are tried.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::Error;
use crate::slow::on_slow;

/// The index of the candidate to try first: the one that last worked, or the one after a candidate
/// that was slow and did not connect.
///
/// libpq always starts with the first. If that machine is dead, it would use up every caller's
/// timeout.
#[derive(Default)]
pub(crate) struct PreferredIndex(AtomicUsize);

impl PreferredIndex {
    /// Tries each of `count` candidates until one works. The error has every failure.
    pub(crate) async fn try_each<T, F: Future<Output = Result<T, Error>>>(
        &self,
        count: usize,
        attempt: impl Fn(usize) -> F,
    ) -> Result<T, Error> {
        let (first, mut failures) = (self.0.load(Relaxed), Vec::new());
        for index in (0..count).map(|turn| (first + turn) % count) {
            let skip_if_slow = on_slow(|| self.0.store(index + 1, Relaxed));
            let result = attempt(index).await;
            drop(skip_if_slow);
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
