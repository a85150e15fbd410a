//! Background tasks that a server cannot do without. If one panics or returns, the server stops with an
//! error, so that it never looks healthy while part of it is dead.

use std::collections::HashMap;

use anyhow::{Result, bail};
use futures_util::FutureExt;
use tokio::task::{Id, JoinSet};

/// Dropping it aborts the tasks.
#[derive(Default)]
pub(crate) struct Supervisor {
    tasks: JoinSet<()>,
    names: HashMap<Id, String>,
}

impl Supervisor {
    /// `task` has to run until the server stops.
    pub(crate) fn spawn(
        &mut self,
        name: impl Into<String>,
        task: impl Future<Output = ()> + Send + 'static,
    ) {
        self.names
            .insert(self.tasks.spawn(task.boxed()).id(), name.into());
    }

    /// Waits for `stop`. If a task ends first, logs which one and returns an error. The others keep
    /// running, since shutting down needs them.
    pub(crate) async fn run_until(&mut self, stop: impl Future<Output = ()>) -> Result<()> {
        let ended = tokio::select! {
            biased;
            Some(ended) = self.tasks.join_next_with_id() => ended,
            () = stop => return Ok(()),
        };
        // The panic hook has printed the message already.
        let (id, how) = match ended {
            Ok((id, ())) => (id, "ended unexpectedly"),
            Err(error) => (error.id(), "panicked"),
        };
        let task = &self.names[&id];
        tracing::error!(task, "a background task {how}, so the server stops");
        bail!("the background task `{task}` {how}")
    }
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};

    use tokio::sync::oneshot;

    use super::*;

    #[tokio::test]
    async fn a_task_that_panics_is_named() {
        let mut supervisor = Supervisor::default();
        supervisor.spawn("healthy", pending());
        supervisor.spawn("broken", async { panic!("on purpose") });
        let error = supervisor.run_until(pending()).await.unwrap_err();
        assert_eq!(error.to_string(), "the background task `broken` panicked");
    }

    #[tokio::test]
    async fn a_task_that_returns_is_named_and_the_others_run_on() {
        let (mut supervisor, (ask, asked)) = (Supervisor::default(), oneshot::channel());
        let (answer, answered) = oneshot::channel();
        supervisor.spawn("brief", ready(()));
        supervisor.spawn("healthy", async { answer.send(asked.await).unwrap() });
        let error = supervisor.run_until(pending()).await.unwrap_err();
        assert_eq!(
            error.to_string(),
            "the background task `brief` ended unexpectedly"
        );
        ask.send(7).unwrap();
        assert_eq!(answered.await, Ok(Ok(7)));
    }

    #[tokio::test]
    async fn a_stop_is_no_error_and_dropping_aborts_the_tasks() {
        let (mut supervisor, (held, released)) = (Supervisor::default(), oneshot::channel::<()>());
        supervisor.spawn("healthy", async move {
            let _held = held;
            pending().await
        });
        supervisor.run_until(ready(())).await.unwrap();
        drop(supervisor);
        released.await.unwrap_err();
    }
}
