use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::sync::mpsc::error::SendTimeoutError;
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::time::{sleep, timeout};

use super::op::{Op, Reply};
use super::tidings::Tidings;
use super::transaction;
use crate::hub::Hub;
use crate::sql::{Connection, Database, STALE_TIMEOUT};
use crate::{Error, Limits};

const QUEUE_CAPACITY: usize = 8_192;
const BATCH_SIZE: usize = 512;
/// Together these keep any caller's wait under five seconds.
const QUEUE_TIMEOUT: Duration = Duration::from_millis(500);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(4);
const ACK_QUEUE_TIMEOUT: Duration = Duration::from_secs(30);
const TRANSACTION_TIMEOUT: Duration = Duration::from_secs(4);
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
    pub(crate) fn spawn(database: Database, hub: Arc<Hub>, limits: Limits) -> Self {
        let (queue, ops) = mpsc::channel(QUEUE_CAPACITY);
        let signals = Arc::<Signals>::default();
        let task = Task {
            database,
            hub,
            limits,
            connection: None,
            committing: false,
            unsaved: Vec::new(),
        };
        tokio::spawn(task.run(ops, signals.clone()));
        Self { queue, signals }
    }

    /// Queues an op without waiting for its commit. A device never repeats an ack unasked, so
    /// this is more patient with a full queue than a request can be.
    pub(crate) async fn tell(&self, op: Op) -> Result<(), Error> {
        self.submit(op, ACK_QUEUE_TIMEOUT).await
    }

    /// Queues an op that may be lost, if there is room.
    pub(crate) fn offer(&self, op: Op) {
        let _ = self.queue.try_send(op);
    }

    async fn submit(&self, op: Op, patience: Duration) -> Result<(), Error> {
        self.queue
            .send_timeout(op, patience)
            .await
            .map_err(|error| match error {
                SendTimeoutError::Timeout(_) => Error::Overloaded,
                SendTimeoutError::Closed(_) => Error::Closed,
            })
    }

    /// Submits an op and waits for its commit.
    pub(crate) async fn ask<T>(&self, op: impl FnOnce(Reply<T>) -> Op) -> Result<T, Error> {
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
    database: Database,
    hub: Arc<Hub>,
    limits: Limits,
    connection: Option<Connection>,
    /// Whether a COMMIT has been sent and not answered, so that its outcome is unknown.
    committing: bool,
    /// Ops that no caller will repeat. They join the next batch, so no hello gets ahead of an ack.
    unsaved: Vec<Op>,
}

impl Task {
    /// There is no timer: a batch is whatever queued during the last commit, so it grows with the
    /// load and an idle server commits at once.
    async fn run(mut self, mut queue: mpsc::Receiver<Op>, signals: Arc<Signals>) {
        let mut open = true;
        while open {
            let mut batch = mem::take(&mut self.unsaved);
            let has_unsaved = !batch.is_empty();
            tokio::select! {
                taken = queue.recv_many(&mut batch, BATCH_SIZE) => open = taken > 0,
                () = signals.stop.notified() => queue.close(),
                () = sleep(ACK_RETRY), if has_unsaved => {}
            }
            batch.retain_mut(|op| op.caller().is_none_or(|caller| !caller.has_given_up()));
            if !batch.is_empty() {
                self.write(batch).await;
            }
        }
        self.connection = None;
        signals
            .has_lost_acks
            .store(!self.unsaved.is_empty(), Ordering::Relaxed);
        signals.stopped.notify_one();
    }

    /// If the database objects to some row, halves the batch until the op at fault fails alone.
    async fn write(&mut self, batch: Vec<Op>) {
        let mut parts = vec![batch];
        while let Some(mut part) = parts.pop() {
            match self.commit(&mut part).await {
                Ok(tidings) => {
                    tidings.spread(&self.hub);
                    part.iter_mut()
                        .filter_map(Op::caller)
                        .for_each(|caller| caller.answer(Ok(())));
                }
                Err(error) if error.blames_a_row() && part.len() > 1 => {
                    let later = part.split_off(part.len() / 2);
                    parts.extend([later, part]);
                }
                Err(error) => self.fail(part, &error),
            }
        }
    }

    fn fail(&mut self, ops: Vec<Op>, error: &Error) {
        tracing::error!(%error, writes = ops.len(), "cannot write to the database");
        let reached_commit = mem::take(&mut self.committing);
        let is_passing = !error.blames_a_row();
        let pushed_to = ops.iter().flat_map(Op::pushes).map(|push| push.to.device);
        let in_doubt = reached_commit.then(|| Op::Announce(pushed_to.collect()));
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

    async fn commit(&mut self, ops: &mut [Op]) -> Result<Tidings, Error> {
        let transaction = async {
            let db = begin(&self.database, &mut self.connection).await?;
            let tidings = transaction::apply(db, ops, &self.hub, self.limits).await?;
            self.committing = true;
            db.commit().await?;
            self.committing = false;
            Ok(tidings)
        };
        let result = timeout(TRANSACTION_TIMEOUT, transaction)
            .await
            .unwrap_or(Err(Error::TimedOut));
        if let Some(connection) = self.connection.take_if(|_| result.is_err()) {
            connection.discard();
        }
        result
    }
}

async fn begin<'a>(
    database: &Database,
    kept: &'a mut Option<Connection>,
) -> Result<&'a mut Connection, Error> {
    // The database may have restarted since the last batch. Nothing is written yet, so start afresh.
    if let Some(connection) = kept
        && !begins(connection).await
        && let Some(stale) = kept.take()
    {
        stale.discard();
    }
    match kept {
        Some(begun) => Ok(begun),
        None => {
            let fresh = kept.insert(database.acquire().await?);
            fresh.begin().await?;
            Ok(fresh)
        }
    }
}

async fn begins(connection: &mut Connection) -> bool {
    match connection {
        // It may have to wait for an operator's command.
        Connection::Sqlite(_) => connection.begin().await.is_ok(),
        Connection::Postgres(_) => {
            matches!(timeout(STALE_TIMEOUT, connection.begin()).await, Ok(Ok(())))
        }
    }
}
