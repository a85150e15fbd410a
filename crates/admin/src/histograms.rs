//! The histograms of `/metrics`. The store's writer feeds them after each commit.

use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use pushbell_store::Store;

/// Clones share their counts.
#[derive(Clone)]
pub(crate) struct Histograms {
    commit_time: Histogram,
    batch_size: Histogram,
    ack_delay: Histogram,
}

impl Histograms {
    pub(crate) fn of(store: &Store) -> Self {
        let histograms = Self {
            // From 0.25 ms to 4 s, which is the timeout.
            commit_time: Histogram::new(exponential_buckets(0.000_25, 2.0, 15)),
            batch_size: Histogram::new(exponential_buckets(1.0, 2.0, 12)),
            // From a connected device to one that is away for a week.
            ack_delay: Histogram::new([
                0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 5.0, 60.0, 600.0, 3_600.0, 86_400.0,
                604_800.0,
            ]),
        };
        let fed = histograms.clone();
        store.on_commit(move |commit| {
            fed.commit_time.observe(commit.time().as_secs_f64());
            fed.batch_size.observe(commit.writes() as f64);
            for delay in commit.ack_delays() {
                fed.ack_delay.observe(delay.as_secs_f64());
            }
        });
        histograms
    }

    pub(crate) fn register(self, registry: &mut Registry) {
        registry.register(
            "commit_duration_seconds",
            "The time that each batch took",
            self.commit_time,
        );
        registry.register("batch_writes", "The writes in each batch", self.batch_size);
        registry.register(
            "ack_delay_seconds",
            "The time from accepting a message to saving its ack",
            self.ack_delay,
        );
    }
}
