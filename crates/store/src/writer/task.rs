//! The task that takes jobs from the queue and commits them, and what it does when a batch fails.

use std::collections::HashSet;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::FutureExt;
use pushbell_protocol::DeviceId;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use super::acks::{IDLE_FLUSH, WaitingAcks};
use super::announce::Announce;
use super::commit::{BUSY_GAP, CommitFailure, Committer, Stage};
use super::job::{Job, OnFailure};
use super::notifier::Notifier;
use super::pending::{JobQueue, PendingJobs};
use super::{Commit, WriterContext};
use crate::error::Error;
use crate::mailbox::Changes;

const JOBS_PER_RECEIVE: usize = 512;
/// The pause before the jobs of a failed batch are tried again.
const RETRY_DELAY: Duration = Duration::from_secs(1);
/// How often to look whether a locked device is free.
const LOCK_POLL: Duration = Duration::from_millis(100);
/// After a commit that took less, a batch of twice the size should still finish in time.
const QUICK_COMMIT: Duration = Duration::from_secs(2);
/// The longest that a job which timed out by itself is held back.
const LONGEST_HOLD: Duration = Duration::from_secs(4);

pub(super) struct Task {
    context: Arc<WriterContext>,
    queue: mpsc::Receiver<Job>,
    committer: Committer,
    notifier: Notifier,
    acks: WaitingAcks,
    pending: PendingJobs,
    retry_at: Instant,
}

impl Task {
    pub(super) fn new(context: Arc<WriterContext>, queue: mpsc::Receiver<Job>) -> Self {
        Self {
            committer: Committer::new(context.clone()),
            notifier: Notifier::spawn(context.connected.clone()),
            context,
            queue,
            acks: WaitingAcks::new(Instant::now()),
            pending: PendingJobs::new(),
            retry_at: Instant::now(),
        }
    }

    /// The queue outlives a panic, so the writer goes on with the next job.
    pub(super) async fn run_supervised(mut self) {
        while AssertUnwindSafe(self.run()).catch_unwind().await.is_err() {
            self.context.restarts.report_and_wait("writer").await;
        }
        drop(self.committer);
        self.context.stopped.notify_one();
    }

    /// Only acks and retries ever wait for a timer. A batch is whatever queued during the last commit,
    /// so it grows with the load and an idle server commits at once.
    async fn run(&mut self) {
        while self.pending.has(JobQueue::Fresh) || self.receive().await {
            self.release_free_devices().await;
            self.commit_batch(JobQueue::Fresh).await;
            if self.retry_at <= Instant::now() {
                self.commit_batch(JobQueue::Retries).await;
            }
            self.context
                .pending_jobs
                .store(self.pending.len(), Ordering::Relaxed);
        }
        self.context.blocked.unblock_all();
        self.pending.release(&self.context.blocked);
        self.pending.add(self.acks.take_all(Instant::now()));
        for source in [JobQueue::Fresh, JobQueue::Retries] {
            while self.commit_batch(source).await {}
        }
        self.committer.end_unused_transaction().await;
        self.context
            .pending_jobs
            .store(self.pending.len(), Ordering::Relaxed);
    }

    /// Waits for jobs, or until something else is due. Returns false once the queue is closed and empty.
    async fn receive(&mut self) -> bool {
        let flush_at = (!self.acks.is_empty()).then(|| Instant::now() + IDLE_FLUSH);
        let retry_at = self.pending.has(JobQueue::Retries).then_some(self.retry_at);
        let idle_at = (self.committer.has_begun_ahead()).then(|| Instant::now() + BUSY_GAP);
        let due = [flush_at, retry_at, idle_at, self.context.blocked.next_due()]
            .into_iter()
            .flatten()
            .min();
        let mut jobs = Vec::new();
        tokio::select! {
            count = self.queue.recv_many(&mut jobs, JOBS_PER_RECEIVE) => if count == 0 { return false },
            () = self.context.stop.notified() => self.queue.close(),
            () = sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => {}
        }
        // A caller may have to wait behind the retries, so it must not wait for their timer too.
        if retry_at.is_some() && jobs.iter().any(|job| job.on_failure == OnFailure::Answer) {
            self.retry_at = Instant::now();
        }
        let mut ready = match jobs.is_empty() {
            true => self.acks.take_all(Instant::now()),
            false => self.acks.delay_and_release(jobs, Instant::now()),
        };
        // SQLite writes whole pages, which acks share only if many are saved together.
        if self.context.database.is_shared() {
            self.acks.spread_over(&mut ready);
        }
        self.pending.add(ready);
        if !self.pending.has(JobQueue::Fresh) && self.acks.is_empty() {
            self.committer.end_unused_transaction().await;
        }
        true
    }

    /// Returns whether another batch is worth trying at once.
    async fn commit_batch(&mut self, source: JobQueue) -> bool {
        let mut batch = self.pending.take_batch(source, &self.context.blocked);
        if batch.is_empty() {
            return false;
        }
        let start = Instant::now();
        match self.committer.commit(&mut batch).await {
            Ok(changes) => {
                if start.elapsed() < QUICK_COMMIT {
                    self.pending.grow(source);
                }
                // On Postgres, callers get their turns during the round trips.
                let should_yield = changes.is_busy() && !self.context.database.is_shared();
                self.finish(batch, changes, start.elapsed()).await;
                self.committer.checkpoint_if_due();
                if should_yield && !self.has_backlog() {
                    self.notifier.yield_to_callers().await;
                }
                true
            }
            Err(failure) => self.recover(source, batch, failure, start.elapsed()).await,
        }
    }

    /// Whether the last batch has left jobs behind, or enough have queued to fill another.
    fn has_backlog(&self) -> bool {
        self.pending.has(JobQueue::Fresh) || self.queue.len() >= JOBS_PER_RECEIVE
    }

    async fn finish(&mut self, batch: Vec<Job>, mut changes: Changes, time: Duration) {
        if let Some(write) = changes.journal.take() {
            self.context.journal.apply(write);
        }
        self.context.activity.lock().count_commit(&changes, time);
        if !changes.arrivals.is_empty() {
            *self.context.last_failure.lock() = None;
        }
        let commit = Commit {
            time,
            now: self.context.clock.now(),
            writes: batch.len(),
            acked: &changes.acked,
        };
        for observer in &*self.context.observers.lock() {
            observer(&commit);
        }
        for feature in &self.context.features.all {
            feature.committed(&changes);
        }
        self.notifier.notify(batch, changes).await;
    }

    /// Narrows a failure down to the devices or the job at fault, so that the others go on. Returns
    /// whether another batch is worth trying at once.
    async fn recover(
        &mut self,
        source: JobQueue,
        batch: Vec<Job>,
        failure: CommitFailure,
        time: Duration,
    ) -> bool {
        let CommitFailure { error, stage } = failure;
        let is_rolled_back = !matches!(stage, Stage::Commit { .. });
        let is_lock_timeout = error.is_lock_timeout() && is_rolled_back;
        let has_timed_out = error.is_timeout() && !matches!(stage, Stage::Begin);

        if is_lock_timeout {
            let devices = batch.iter().flat_map(|job| &job.devices).copied().collect();
            match self.block_locked_devices(devices).await {
                Ok(true) => {
                    self.pending.put_back(source, batch);
                    return true;
                }
                // The lock is on some other row, or on a table.
                Ok(false) => {}
                Err(error) => return self.fail(batch, &error, Stage::Begin),
            }
        }
        if batch.len() > 1 && (is_lock_timeout || error.is_caused_by_a_row()) {
            self.pending.shrink(&batch, 2);
            self.pending.put_back(source, batch);
            return true;
        }
        if is_lock_timeout && batch.iter().all(Job::is_awaited_without_devices) {
            // The lock is on a row that is not a device's, such as a group's. Retry until the caller gives
            // up.
            self.pending.put_back(JobQueue::Retries, batch);
            self.retry_at = Instant::now() + LOCK_POLL;
            return false;
        }
        if has_timed_out || error.is_disk_full() {
            self.pending.shrink(&batch, 4);
        }
        if let [job] = &batch[..]
            && is_rolled_back
            && (is_lock_timeout || has_timed_out)
        {
            // A retry would probably time out too. Hold this job's devices back for five times as long as
            // the attempt took, up to 4 s, so that other devices go first.
            let until = Instant::now() + (time * 5).min(LONGEST_HOLD);
            self.context.blocked.block(&job.devices, until);
            if is_lock_timeout && !job.devices.is_empty() {
                tracing::warn!(
                    "another transaction has locked rows that a write needs; the write waits"
                );
                self.pending.put_back(source, batch);
                return true;
            }
        }
        self.fail(batch, &error, stage)
    }

    /// Answers the batch's callers, and keeps its other jobs for a retry. Returns whether the fault
    /// was the batch's own rather than the database's.
    fn fail(&mut self, batch: Vec<Job>, error: &Error, stage: Stage) -> bool {
        tracing::error!(%error, writes = batch.len(), "cannot write to the database");
        self.context.activity.lock().failed_commits += 1;
        if error.is_caused_by_a_row() {
            batch
                .into_iter()
                .for_each(|job| job.answer(Err(error.clone())));
            return true;
        }
        *self.context.last_failure.lock() = Some((Instant::now().into_std(), error.clone()));
        let (mut kept, failed): (Vec<_>, Vec<_>) = batch
            .into_iter()
            .partition(|job| job.on_failure == OnFailure::Retry);
        failed
            .into_iter()
            .for_each(|job| job.answer(Err(error.clone())));
        self.pending.postpone_fresh();
        match stage {
            Stage::Begin => self.pending.fail_callers_behind_retries(error),
            Stage::Statements => {}
            Stage::Commit { recipients } => {
                kept.extend(
                    recipients
                        .into_iter()
                        .map(|id| Job::unawaited(Announce(id), OnFailure::Retry)),
                );
            }
        }
        self.pending.put_back(JobQueue::Retries, kept);
        self.retry_at = Instant::now() + RETRY_DELAY;
        false
    }

    /// Returns whether any of these devices is locked.
    async fn block_locked_devices(&mut self, devices: Vec<DeviceId>) -> Result<bool, Error> {
        let locked = self.committer.find_locked(devices).await?;
        if !locked.is_empty() {
            let devices = locked.len();
            tracing::warn!(
                devices,
                "another transaction has locked some devices' rows; their writes wait"
            );
        }
        self.context
            .blocked
            .block(&locked, Instant::now() + LOCK_POLL);
        Ok(!locked.is_empty())
    }

    async fn release_free_devices(&mut self) {
        let blocked = &self.context.blocked;
        let mut due = blocked.due(Instant::now());
        if due.is_empty() {
            return;
        }
        let Ok(locked) = self.committer.find_locked(due.clone()).await else {
            return blocked.block(&due, Instant::now() + RETRY_DELAY);
        };
        blocked.block(&locked, Instant::now() + LOCK_POLL);
        let locked = HashSet::<_>::from_iter(locked);
        due.retain(|id| !locked.contains(id));
        blocked.unblock(&due);
        self.pending.release(blocked);
    }
}
