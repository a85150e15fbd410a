//! The one path by which mailboxes change.
//!
//! Callers queue a [`Write`]. One task takes whatever has queued and commits it as one transaction.

mod acks;
mod activity;
mod announce;
mod commit;
mod interface;
mod job;
mod task;
mod transaction;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::mpsc::error::SendTimeoutError;
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::time::timeout;

pub(crate) use self::acks::Ack;
pub use self::activity::Activity;
pub(crate) use self::interface::{Feature, Features, PlainWrite, Write};
use self::job::{Job, OnFailure};
use self::task::Task;
use crate::db::{CONNECTIONS, Database};
use crate::error::Error;
use crate::live::ConnectedDevices;
use crate::options::Limits;
use crate::tasks::Restarts;

const QUEUE_CAPACITY: usize = 8_192;
/// Together these two keep any caller's wait under five seconds.
const QUEUE_TIMEOUT: Duration = Duration::from_millis(500);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(4);
const ACK_QUEUE_TIMEOUT: Duration = Duration::from_secs(30);

/// The queue of the task that makes every change.
#[derive(Clone)]
pub(crate) struct Writer {
    queue: mpsc::Sender<Job>,
    context: Arc<Context>,
}

/// What the task shares with its callers.
pub(super) struct Context {
    database: Database,
    connected: Arc<ConnectedDevices>,
    features: Arc<Features>,
    limits: Limits,
    activity: Mutex<Activity>,
    restarts: Restarts,
    stop: Notify,
    stopped: Notify,
    has_lost_acks: AtomicBool,
}

impl Writer {
    pub(crate) fn spawn(
        database: Database,
        connected: Arc<ConnectedDevices>,
        features: Arc<Features>,
        limits: Limits,
        restarts: Restarts,
    ) -> Self {
        let (queue, jobs) = mpsc::channel(QUEUE_CAPACITY);
        let context = Arc::new(Context {
            database,
            connected,
            features,
            limits,
            activity: Mutex::default(),
            restarts,
            stop: Notify::new(),
            stopped: Notify::new(),
            has_lost_acks: AtomicBool::new(false),
        });
        tokio::spawn(Task::new(context.clone(), jobs).run_supervised());
        Self { queue, context }
    }

    /// Queues a write and waits for its commit.
    pub(crate) async fn write<W: Write>(&self, write: W) -> Result<W::Output, Error> {
        let (caller, answer) = oneshot::channel();
        self.submit(Job::awaited(write, caller), QUEUE_TIMEOUT)
            .await?;
        timeout(ANSWER_TIMEOUT, answer)
            .await?
            .map_err(|_| Error::Closed)?
    }

    /// Queues a write, which the writer retries until it commits. Waits up to 30 s for space in the
    /// queue, because a dropped ack causes a repeated delivery.
    pub(crate) async fn enqueue(&self, write: impl Write) -> Result<(), Error> {
        self.submit(Job::unawaited(write, OnFailure::Retry), ACK_QUEUE_TIMEOUT)
            .await
    }

    /// Queues a write that may be lost, unless the queue is full.
    pub(crate) fn try_enqueue(&self, write: impl Write) {
        let _ = self
            .queue
            .try_send(Job::unawaited(write, OnFailure::Discard));
    }

    pub(crate) fn activity(&self) -> Activity {
        Activity {
            connections: self.context.connected.count(),
            pool_in_use: self.context.database.connections_in_use(),
            pool_size: CONNECTIONS.into(),
            task_restarts: self.context.restarts.count(),
            ..*self.context.activity.lock()
        }
    }

    /// Commits what has queued and refuses the rest. Returns whether every ack was saved.
    pub(crate) async fn stop(&self) -> bool {
        if !self.queue.is_closed() {
            self.context.stop.notify_one();
            self.context.stopped.notified().await;
        }
        !self.context.has_lost_acks.load(Ordering::Relaxed)
    }

    async fn submit(&self, job: Job, longest_wait: Duration) -> Result<(), Error> {
        let job = match self.queue.try_send(job) {
            Ok(()) => return Ok(()),
            Err(full_or_closed) => full_or_closed.into_inner(),
        };
        // Boxed, so that the future stays small in the usual case.
        Box::pin(self.queue.send_timeout(job, longest_wait))
            .await
            .map_err(|error| match error {
                SendTimeoutError::Timeout(_) => Error::Overloaded,
                SendTimeoutError::Closed(_) => Error::Closed,
            })
    }
}
