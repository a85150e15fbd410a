//! Caches the store's census. It is taken only on request, and less often the longer it takes.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use pushbell_store::Census;
use tokio::time::timeout;

use crate::AdminState;

const MIN_PAUSE: Duration = Duration::from_secs(1);
/// The pause is this many times the last count's duration, so counting uses at most 2% of one database
/// connection.
const PAUSE_FACTOR: u32 = 50;
/// How long a request waits for a count. A slower count finishes in the background, and the request gets
/// the previous result.
const COUNT_WAIT: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(crate) struct CensusCache(Mutex<CacheState>);

#[derive(Default)]
struct CacheState {
    last: Option<(Census, SystemTime)>,
    is_counting: bool,
    paused_until: Option<Instant>,
}

impl AdminState {
    pub(crate) async fn backlog(self: &Arc<Self>) -> Option<(Census, SystemTime)> {
        if self.census.begin() {
            let state = self.clone();
            let count = tokio::spawn(async move {
                let start = Instant::now();
                // In a task of its own, so that a panic counts as a failure and a later request tries again.
                let store = state.store.clone();
                let census = tokio::spawn(async move { store.census().await.ok() }).await;
                state.census.end(census.ok().flatten(), start.elapsed());
            });
            let _ = timeout(COUNT_WAIT, count).await;
        }
        self.census.0.lock().last
    }
}

impl CensusCache {
    /// Returns whether the caller should start a count.
    fn begin(&self) -> bool {
        let mut cache = self.0.lock();
        let is_due = !cache.is_counting
            && cache
                .paused_until
                .is_none_or(|until| until <= Instant::now());
        cache.is_counting |= is_due;
        is_due
    }

    fn end(&self, census: Option<Census>, took: Duration) {
        let mut cache = self.0.lock();
        let pause = if census.is_some() {
            took * PAUSE_FACTOR
        } else {
            took
        };
        cache.paused_until = Some(Instant::now() + pause.max(MIN_PAUSE));
        cache.last = census
            .map(|census| (census, SystemTime::now()))
            .or(cache.last);
        cache.is_counting = false;
    }
}
