//! The store's background tasks. Each is restarted if it panics or returns.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::sleep;

/// So that a task that fails at once does not spin.
const RESTART_DELAY: Duration = Duration::from_secs(1);

/// Dropping this stops them.
#[derive(Default)]
pub(crate) struct Tasks {
    running: Mutex<JoinSet<()>>,
    pub(crate) restarts: Restarts,
}

impl Tasks {
    /// Runs `task(input)`, which should never end.
    pub(crate) fn spawn<T, F>(
        &self,
        name: &'static str,
        input: T,
        task: impl Fn(T) -> F + Send + 'static,
    ) where
        T: Clone + Send + 'static,
        F: Future<Output = ()> + Send + 'static,
    {
        self.supervise(name, Box::new(move || task(input.clone()).boxed()));
    }

    fn supervise(&self, name: &'static str, task: Box<dyn Fn() -> BoxFuture<'static, ()> + Send>) {
        let restarts = self.restarts.clone();
        let run = async move {
            loop {
                let _ = AssertUnwindSafe(task()).catch_unwind().await;
                restarts.report_and_wait(name).await;
            }
        };
        self.running.lock().spawn(run.boxed());
    }

    pub(crate) fn stop(&self) {
        self.running.lock().abort_all();
    }
}

/// Counts restarts, for the metrics.
#[derive(Clone, Default)]
pub(crate) struct Restarts(Arc<AtomicU64>);

impl Restarts {
    pub(crate) async fn report_and_wait(&self, task: &str) {
        tracing::error!(task, "a background task stopped, and is being restarted");
        self.0.fetch_add(1, Ordering::Relaxed);
        sleep(RESTART_DELAY).await;
    }

    pub(crate) fn count(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::mpsc;

    use super::*;

    #[tokio::test]
    async fn a_task_that_panics_or_returns_runs_again_until_the_set_is_dropped() {
        let (tasks, (started, mut starts)) = (Tasks::default(), mpsc::unbounded_channel());
        let restarts = tasks.restarts.clone();
        tasks.spawn("test", started, move |started| {
            let run = restarts.count();
            async move {
                started.send(run).unwrap();
                match run {
                    0 => panic!("a bug"),
                    1 => {}
                    _ => std::future::pending().await,
                }
            }
        });
        for run in 0..3 {
            assert_eq!(starts.recv().await, Some(run));
        }
        drop(tasks);
        assert_eq!(starts.recv().await, None);
    }
}
