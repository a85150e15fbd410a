use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use tokio::sync::mpsc::error::SendTimeoutError;
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::time::{sleep, timeout};

use super::acks::{IDLE_FLUSH, WaitingAcks};
use super::commit::{CommitFailure, Committer};
use super::op::{Op, Reply};
use crate::db::Database;
use crate::error::Error;
use crate::live::ConnectedDevices;
use crate::options::Limits;

const QUEUE_CAPACITY: usize = 8_192;
const BATCH_SIZE: usize = 512;
/// Together these keep any caller's wait under five seconds.
const QUEUE_TIMEOUT: Duration = Duration::from_millis(500);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(4);
const ACK_QUEUE_TIMEOUT: Duration = Duration::from_secs(30);
/// Acks kept through an outage. Messages whose acks do not fit are delivered again.
const UNSAVED_OPS: usize = 16_384;
const ACK_RETRY: Duration = Duration::from_secs(1);

/// The queue of the task that makes every change.
#[derive(Clone)]
pub(crate) struct Writer {
    queue: mpsc::Sender<Op>,
    signals: Arc<Signals>,
}

#[derive(Default)]
struct Signals {
    stop: Notify,
    stopped: Notify,
    has_lost_acks: AtomicBool,
}

impl Writer {
    pub(crate) fn spawn(
        database: Database,
        connected: Arc<ConnectedDevices>,
        limits: Limits,
    ) -> Self {
        let (queue, ops) = mpsc::channel(QUEUE_CAPACITY);
        let signals = Arc::<Signals>::default();
        let task = Task {
            committer: Committer::new(database, connected.clone(), limits),
            connected,
            acks: WaitingAcks::new(Instant::now()),
            unsaved: Vec::new(),
        };
        tokio::spawn(task.run(ops, signals.clone()));
        Self { queue, signals }
    }

    /// Queues an op without waiting for its commit. A device never repeats an ack unasked, so
    /// this is more patient with a full queue than a request can be.
    pub(crate) async fn enqueue(&self, op: Op) -> Result<(), Error> {
        self.submit(op, ACK_QUEUE_TIMEOUT).await
    }

    /// Queues an op that may be lost, if there is room.
    pub(crate) fn try_enqueue(&self, op: Op) {
        let _ = self.queue.try_send(op);
    }

    async fn submit(&self, op: Op, patience: Duration) -> Result<(), Error> {
        let op = match self.queue.try_send(op) {
            Ok(()) => return Ok(()),
            Err(full_or_closed) => full_or_closed.into_inner(),
        };
        // Boxed, so that the usual op does not carry room for the wait.
        Box::pin(self.queue.send_timeout(op, patience))
            .await
            .map_err(|error| match error {
                SendTimeoutError::Timeout(_) => Error::Overloaded,
                SendTimeoutError::Closed(_) => Error::Closed,
            })
    }

    /// Submits an op and waits for its commit.
    pub(crate) async fn write<T>(&self, op: impl FnOnce(Reply<T>) -> Op) -> Result<T, Error> {
        let (sender, answer) = oneshot::channel();
        self.submit(op(Reply::new(sender)), QUEUE_TIMEOUT).await?;
        timeout(ANSWER_TIMEOUT, answer)
            .await?
            .map_err(|_| Error::Closed)?
    }

    /// Commits what has queued and refuses the rest. Returns whether every ack was saved.
    pub(crate) async fn stop(&self) -> bool {
        if !self.queue.is_closed() {
            self.signals.stop.notify_one();
            self.signals.stopped.notified().await;
        }
        !self.signals.has_lost_acks.load(Ordering::Relaxed)
    }
}

struct Task {
    committer: Committer,
    connected: Arc<ConnectedDevices>,
    acks: WaitingAcks,
    /// Ops that no caller will repeat. They join the next batch, so no hello gets ahead of an ack.
    unsaved: Vec<Op>,
}

impl Task {
    /// Only acks ever wait for a timer. A batch is whatever queued during the last commit, so it
    /// grows with the load and an idle server commits at once.
    async fn run(mut self, mut queue: mpsc::Receiver<Op>, signals: Arc<Signals>) {
        let mut open = true;
        while open {
            let (mut fresh, has_unsaved) = (Vec::new(), !self.unsaved.is_empty());
            let pause = if has_unsaved { ACK_RETRY } else { IDLE_FLUSH };
            tokio::select! {
                taken = queue.recv_many(&mut fresh, BATCH_SIZE) => open = taken > 0,
                () = signals.stop.notified() => queue.close(),
                () = sleep(pause), if has_unsaved || !self.acks.is_empty() => {}
            }
            let batch = self.gather(fresh);
            if !batch.is_empty() {
                self.write(batch).await;
            }
        }
        drop(self.committer);
        signals
            .has_lost_acks
            .store(!self.unsaved.is_empty(), Ordering::Relaxed);
        signals.stopped.notify_one();
    }

    fn gather(&mut self, mut fresh: Vec<Op>) -> Vec<Op> {
        let mut batch = mem::take(&mut self.unsaved);
        if fresh.is_empty() {
            batch.extend(self.acks.take_all(Instant::now()));
        } else {
            fresh.retain_mut(|op| op.caller().is_none_or(|caller| !caller.has_given_up()));
            self.acks.exchange(&mut fresh, Instant::now());
            batch.append(&mut fresh);
        }
        batch
    }

    /// If the database objects to some row, halves the batch until the op at fault fails alone.
    async fn write(&mut self, batch: Vec<Op>) {
        let mut parts = vec![batch];
        while let Some(mut part) = parts.pop() {
            let start = Instant::now();
            match self.committer.commit(&mut part).await {
                Ok(after_commit) => {
                    after_commit.count(&self.connected, start.elapsed());
                    after_commit.spread(&self.connected);
                    part.iter_mut()
                        .filter_map(Op::caller)
                        .for_each(|caller| caller.answer(Ok(())));
                }
                Err(failure) if failure.error.is_caused_by_a_row() && part.len() > 1 => {
                    let later = part.split_off(part.len() / 2);
                    parts.extend([later, part]);
                }
                Err(failure) => self.fail(part, failure),
            }
        }
    }

    fn fail(&mut self, ops: Vec<Op>, CommitFailure { error, is_in_doubt }: CommitFailure) {
        tracing::error!(%error, writes = ops.len(), "cannot write to the database");
        self.connected.counts.lock().failed_commits += 1;
        let is_passing = !error.is_caused_by_a_row();
        let pushed_to = ops.iter().flat_map(Op::pushes).map(|push| push.to.device);
        let in_doubt = is_in_doubt.then(|| Op::Announce(pushed_to.collect()));
        // Every hello that fails yields a `Leave`, which would crowd out the acks. The next hint for
        // that device brings another.
        let ops = ops.into_iter().filter(|op| !matches!(op, Op::Leave(_)));
        for mut op in ops.chain(in_doubt) {
            match op.caller() {
                Some(caller) => caller.answer(Err(error.clone())),
                None if is_passing && self.unsaved.len() < UNSAVED_OPS => self.unsaved.push(op),
                None => {}
            }
        }
    }
}
