//! The task that takes jobs from the queue and commits them.

use std::mem;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use tokio::sync::mpsc;
use tokio::time::sleep;

use super::Context;
use super::acks::{IDLE_FLUSH, WaitingAcks};
use super::announce::Announce;
use super::commit::{CommitFailure, Committer};
use super::job::{Job, OnFailure};

const BATCH_SIZE: usize = 512;
/// Acks kept through an outage. Messages whose acks do not fit are delivered again.
const UNSAVED_JOBS: usize = 16_384;
const RETRY: Duration = Duration::from_secs(1);

pub(super) struct Task {
    context: Arc<Context>,
    queue: mpsc::Receiver<Job>,
    committer: Committer,
    acks: WaitingAcks,
    /// Jobs that no caller will repeat. They join the next batch, so no hello gets ahead of an ack.
    unsaved: Vec<Job>,
}

impl Task {
    pub(super) fn new(context: Arc<Context>, queue: mpsc::Receiver<Job>) -> Self {
        Self {
            committer: Committer::new(context.clone()),
            context,
            queue,
            acks: WaitingAcks::new(Instant::now()),
            unsaved: Vec::new(),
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

    /// Only acks ever wait for a timer. A batch is whatever queued during the last commit, so it
    /// grows with the load and an idle server commits at once.
    async fn run(&mut self) {
        let mut open = true;
        while open {
            let (mut fresh, has_unsaved) = (Vec::new(), !self.unsaved.is_empty());
            let pause = if has_unsaved { RETRY } else { IDLE_FLUSH };
            tokio::select! {
                taken = self.queue.recv_many(&mut fresh, BATCH_SIZE) => open = taken > 0,
                () = self.context.stop.notified() => self.queue.close(),
                () = sleep(pause), if has_unsaved || !self.acks.is_empty() => {}
            }
            let batch = self.gather(fresh);
            if !batch.is_empty() {
                self.write(batch).await;
            }
        }
        self.context
            .has_lost_acks
            .store(!self.unsaved.is_empty(), Ordering::Relaxed);
    }

    fn gather(&mut self, mut fresh: Vec<Job>) -> Vec<Job> {
        let mut batch = mem::take(&mut self.unsaved);
        if fresh.is_empty() {
            batch.extend(self.acks.take_all(Instant::now()));
        } else {
            fresh.retain(|job| !job.has_caller_given_up());
            batch.extend(self.acks.exchange(fresh, Instant::now()));
        }
        batch
    }

    /// If the database objects to some row, halves the batch until the job at fault fails alone.
    async fn write(&mut self, batch: Vec<Job>) {
        let mut parts = vec![batch];
        while let Some(mut part) = parts.pop() {
            let start = Instant::now();
            match self.committer.commit(&mut part).await {
                Ok(changes) => {
                    self.context
                        .activity
                        .lock()
                        .count_commit(&changes, start.elapsed());
                    for feature in &self.context.features.all {
                        feature.committed(&changes);
                    }
                    self.context.connected.deliver(changes);
                    part.into_iter().for_each(|job| job.answer(Ok(())));
                }
                Err(failure) if failure.error.is_caused_by_a_row() && part.len() > 1 => {
                    let later = part.split_off(part.len() / 2);
                    parts.extend([later, part]);
                }
                Err(failure) => self.fail(part, failure),
            }
        }
    }

    fn fail(&mut self, jobs: Vec<Job>, CommitFailure { error, in_doubt }: CommitFailure) {
        tracing::error!(%error, writes = jobs.len(), "cannot write to the database");
        self.context.activity.lock().failed_commits += 1;
        let may_pass = !error.is_caused_by_a_row();
        let announce = in_doubt.map(|devices| Job::unawaited(Announce(devices), OnFailure::Retry));
        for job in jobs.into_iter().chain(announce) {
            match job.on_failure {
                OnFailure::Retry if may_pass && self.unsaved.len() < UNSAVED_JOBS => {
                    self.unsaved.push(job)
                }
                _ => job.answer(Err(error.clone())),
            }
        }
    }
}
