use tokio::runtime::{Builder, Handle, Runtime};

/// One thread for blocking work, started on demand. The runtime's own pool would run each job on a
/// different thread, with cold caches and a different allocator arena.
pub(crate) struct BlockingThread(Option<Runtime>);

impl BlockingThread {
    pub(crate) fn new(name: &str) -> Self {
        let mut builder = Builder::new_current_thread();
        let runtime = builder.max_blocking_threads(1).thread_name(name).build();
        Self(runtime.ok())
    }

    pub(crate) fn handle(&self) -> Handle {
        let own = self.0.as_ref().map(|runtime| runtime.handle().clone());
        own.unwrap_or_else(Handle::current)
    }
}

impl Drop for BlockingThread {
    /// A plain drop would wait for the thread, which is not allowed in async code.
    fn drop(&mut self) {
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}
