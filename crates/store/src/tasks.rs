//! The store's background tasks.

use parking_lot::Mutex;
use tokio::task::JoinSet;

/// Dropping this stops them.
#[derive(Default)]
pub(crate) struct Tasks(Mutex<JoinSet<()>>);

impl Tasks {
    /// Runs `task(input)`, which should never end.
    pub(crate) fn spawn<T, F>(
        &self,
        _name: &'static str,
        input: T,
        task: impl Fn(T) -> F + Send + 'static,
    ) where
        T: Clone + Send + 'static,
        F: Future<Output = ()> + Send + 'static,
    {
        self.0.lock().spawn(task(input));
    }

    pub(crate) fn stop(&self) {
        self.0.lock().abort_all();
    }
}
