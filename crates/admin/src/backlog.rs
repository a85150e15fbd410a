//! The store's census, taken only while someone looks, and less often the longer it takes.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use pushbell_store::Census;
use tokio::time::timeout;

use crate::Console;

const SHORTEST_REST: Duration = Duration::from_secs(1);
/// So that counting takes at most a fiftieth of one connection's time.
const REST_PER_WORK: u32 = 50;
/// A large store's count goes on in the background, and the asker gets the one before.
const PATIENCE: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(crate) struct Backlog(Mutex<State>);

#[derive(Default)]
struct State {
    last: Option<(Census, SystemTime)>,
    is_counting: bool,
    rests_until: Option<Instant>,
}

impl Console {
    pub(crate) async fn backlog(self: &Arc<Self>) -> Option<(Census, SystemTime)> {
        if self.backlog.begin() {
            let console = self.clone();
            let count = tokio::spawn(async move {
                let start = Instant::now();
                // In a task of its own, so that a panic counts as a failure and a later request tries again.
                let store = console.store.clone();
                let census = tokio::spawn(async move { store.census().await.ok() }).await;
                console.backlog.end(census.ok().flatten(), start.elapsed());
            });
            let _ = timeout(PATIENCE, count).await;
        }
        self.backlog.0.lock().last
    }
}

impl Backlog {
    /// Returns whether it is the caller's turn to count.
    fn begin(&self) -> bool {
        let mut state = self.0.lock();
        let is_due = !state.is_counting
            && state
                .rests_until
                .is_none_or(|until| until <= Instant::now());
        state.is_counting |= is_due;
        is_due
    }

    fn end(&self, census: Option<Census>, took: Duration) {
        let mut state = self.0.lock();
        let rest = if census.is_some() {
            took * REST_PER_WORK
        } else {
            took
        };
        state.rests_until = Some(Instant::now() + rest.max(SHORTEST_REST));
        state.last = census
            .map(|census| (census, SystemTime::now()))
            .or(state.last);
        state.is_counting = false;
    }
}
