//! Tells callers and connected devices of each commit, from a task beside theirs.
//!
//! Waking a task from another thread may take a system call. The writer therefore wakes only this task,
//! once per batch, and goes on with the next batch.

use std::sync::Arc;

use tokio::sync::mpsc;
use tokio::sync::mpsc::error::SendError;

use super::job::Job;
use crate::live::ConnectedDevices;
use crate::mailbox::Changes;

/// The writer waits while this many commits have yet to be announced.
const QUEUED_COMMITS: usize = 8;

pub(super) struct Notifier {
    queue: mpsc::Sender<Committed>,
    connected: Arc<ConnectedDevices>,
}

struct Committed {
    batch: Vec<Job>,
    changes: Changes,
}

impl Notifier {
    /// Starts its task on the current runtime.
    pub(super) fn spawn(connected: Arc<ConnectedDevices>) -> Self {
        let (queue, mut commits) = mpsc::channel::<Committed>(QUEUED_COMMITS);
        let devices = connected.clone();
        tokio::spawn(async move {
            while let Some(committed) = commits.recv().await {
                committed.notify(&devices);
            }
        });
        Self { queue, connected }
    }

    /// Commits are announced in order. If the task has ended, the writer does its work.
    pub(super) async fn notify(&self, batch: Vec<Job>, changes: Changes) {
        if let Err(SendError(committed)) = self.queue.send(Committed { batch, changes }).await {
            committed.notify(&self.connected);
        }
    }
}

impl Committed {
    /// Devices come first, so a caller that has its answer knows that they have their notices.
    fn notify(self, connected: &ConnectedDevices) {
        connected.deliver(self.changes);
        self.batch.into_iter().for_each(|job| job.answer(Ok(())));
    }
}
