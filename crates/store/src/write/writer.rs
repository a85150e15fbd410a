use std::mem;
use std::sync::Arc;
use std::time::Duration;

use pushbell_protocol::MessageRef;
use tokio::sync::mpsc::error::SendTimeoutError;
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::time::{sleep, timeout};

use super::op::{Op, Reply};
use super::transaction::{self, Arrival};
use crate::hub::Hub;
use crate::sql::{Connection, Database};
use crate::{Error, Limits};

const QUEUE_CAPACITY: usize = 8_192;
const BATCH_SIZE: usize = 512;
/// Together these keep any caller's wait under five seconds.
const QUEUE_TIMEOUT: Duration = Duration::from_millis(500);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(4);
const ACK_QUEUE_TIMEOUT: Duration = Duration::from_secs(30);
const TRANSACTION_TIMEOUT: Duration = Duration::from_secs(4);
/// Acks kept through an outage. Messages whose acks do not fit are delivered again.
const UNSAVED_ACKS: usize = 16_384;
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
            unsaved_acks: Vec::new(),
        };
        tokio::spawn(task.run(ops, signals.clone()));
        Self { queue, signals }
    }

    /// Queues a deletion without waiting for its commit. A device never repeats an ack unasked, so
    /// this is more patient with a full queue than a request can be.
    pub(crate) async fn ack(&self, messages: Vec<MessageRef>) -> Result<(), Error> {
        self.submit(Op::Ack(messages), ACK_QUEUE_TIMEOUT).await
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

    /// Commits what has queued and refuses the rest.
    pub(crate) async fn stop(&self) {
        if !self.queue.is_closed() {
            self.signals.stop.notify_one();
            self.signals.stopped.notified().await;
        }
    }
}

struct Task {
    database: Database,
    hub: Arc<Hub>,
    limits: Limits,
    connection: Option<Connection>,
    /// They join the next batch, so that no later hello finds their messages.
    unsaved_acks: Vec<Op>,
}

impl Task {
    /// There is no timer: a batch is whatever queued during the last commit, so it grows with the
    /// load and an idle server commits at once.
    async fn run(mut self, mut queue: mpsc::Receiver<Op>, signals: Arc<Signals>) {
        let mut open = true;
        while open {
            let mut batch = mem::take(&mut self.unsaved_acks);
            let has_unsaved = !batch.is_empty();
            tokio::select! {
                taken = queue.recv_many(&mut batch, BATCH_SIZE) => open = taken > 0,
                () = signals.stop.notified() => queue.close(),
                () = sleep(ACK_RETRY), if has_unsaved => {}
            }
            batch.retain(|op| !op.is_abandoned());
            if !batch.is_empty() {
                self.write(batch).await;
            }
        }
        self.connection = None;
        signals.stopped.notify_one();
    }

    /// If the database objects to some row, halves the batch until the op at fault fails alone.
    async fn write(&mut self, batch: Vec<Op>) {
        let mut parts = vec![batch];
        while let Some(mut part) = parts.pop() {
            match self.commit(&mut part).await {
                Ok(arrivals) => {
                    for Arrival { previous, new } in arrivals {
                        self.hub.deliver(new.device, previous, new.message);
                    }
                    part.into_iter().for_each(|op| op.finish(Ok(())));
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
        for op in ops {
            let worth_keeping = !error.blames_a_row() && self.unsaved_acks.len() < UNSAVED_ACKS;
            match op {
                Op::Ack(_) if worth_keeping => self.unsaved_acks.push(op),
                _ => op.finish(Err(error.clone())),
            }
        }
    }

    async fn commit(&mut self, ops: &mut [Op]) -> Result<Vec<Arrival>, Error> {
        let transaction = async {
            let db = begin(&self.database, &mut self.connection).await?;
            let arrivals = transaction::apply(db, ops, &self.hub, self.limits).await?;
            db.commit().await?;
            Ok(arrivals)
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
        && connection.begin().await.is_err()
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
