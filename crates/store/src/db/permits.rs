//! Divides a pool's connections by purpose, so that reads cannot starve writes, heartbeats or
//! hints.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::error::Error;

pub(crate) const CONNECTIONS: u32 = 5;
/// The longest wait for a connection or a lock.
pub(super) const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    Read,
    /// A statement that may take long, such as those of `pushbell check`.
    Slow,
    Writer,
    /// Heartbeats, hints and the shared clock.
    Cluster,
}

/// One permit per connection.
pub(super) struct Permits {
    shared: Arc<Semaphore>,
    writer: Arc<Semaphore>,
    cluster: Arc<Semaphore>,
    /// How many of the [`CONNECTIONS`] are `shared`.
    shared_count: u32,
}

impl Permits {
    pub(super) fn new(has_cluster: bool) -> Self {
        let shared_count = CONNECTIONS - 1 - u32::from(has_cluster);
        Self {
            shared: Semaphore::new(shared_count as usize).into(),
            writer: Semaphore::new(1).into(),
            cluster: Semaphore::new(has_cluster.into()).into(),
            shared_count,
        }
    }

    /// If a purpose's reserved connection is busy, it may take a shared one too.
    pub(super) async fn acquire(&self, purpose: Purpose) -> Result<OwnedSemaphorePermit, Error> {
        let reserved = match purpose {
            Purpose::Read | Purpose::Slow => &self.shared,
            Purpose::Writer => &self.writer,
            Purpose::Cluster => &self.cluster,
        };
        let may_share = matches!(purpose, Purpose::Writer | Purpose::Cluster);
        let permit = tokio::select! {
            biased;
            permit = reserved.clone().acquire_owned() => permit,
            permit = self.shared.clone().acquire_owned(), if may_share => permit,
        };
        permit.map_err(|_| Error::Closed)
    }

    pub(super) fn in_use(&self) -> u64 {
        let free = self.all().map(|permits| permits.available_permits() as u64);
        u64::from(CONNECTIONS).saturating_sub(free.iter().sum())
    }

    /// Waits until no read or write holds a connection, then closes the semaphores.
    pub(super) async fn close_when_idle(&self) {
        let _all = (
            self.shared.acquire_many(self.shared_count).await,
            self.writer.acquire().await,
        );
        self.close();
    }

    pub(super) fn close(&self) {
        self.all().into_iter().for_each(Semaphore::close);
    }

    fn all(&self) -> [&Semaphore; 3] {
        [&self.shared, &self.writer, &self.cluster]
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn reads_leave_a_connection_each_to_the_writer_and_the_cluster() {
        let permits = Permits::new(true);
        let acquire = |purpose| permits.acquire(purpose).now_or_never().map(Result::unwrap);
        let mut reads = Vec::from_iter(std::iter::from_fn(|| acquire(Purpose::Read)));
        assert_eq!(reads.len(), 3);
        let _reserved =
            [Purpose::Writer, Purpose::Cluster].map(|purpose| acquire(purpose).unwrap());
        assert_eq!(permits.in_use(), 5);

        assert!(acquire(Purpose::Cluster).is_none());
        reads.pop();
        assert!(acquire(Purpose::Cluster).is_some());
    }
}
