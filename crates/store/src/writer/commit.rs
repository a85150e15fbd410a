//! The writer's connection, and the beginning and end of each transaction on it.

use std::collections::HashSet;
use std::mem;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use pushbell_protocol::DeviceId;
use tokio::time::timeout;

use super::job::Job;
use super::{WriterContext, transaction};
use crate::db::{Connection, Database, Purpose, STALE_TIMEOUT};
use crate::error::Error;
use crate::mailbox::{Changes, devices};

const TRANSACTION_TIMEOUT: Duration = Duration::from_secs(4);
/// How long a batch waits for a lock: twice as long as the last batch took, within these bounds.
/// Other nodes hold their locks for about as long as this one does.
const SHORTEST_LOCK_TIMEOUT: Duration = Duration::from_millis(200);
const LONGEST_LOCK_TIMEOUT: Duration = Duration::from_secs(2);
/// A batch that begins this soon after the last one expects another. Its commit begins that one's
/// transaction, which is rolled back if the writer is then idle for this long.
pub(super) const BUSY_GAP: Duration = Duration::from_millis(10);

pub(super) struct Committer {
    context: Arc<WriterContext>,
    connection: Option<Connection>,
    lock_timeout: Duration,
    last_commit: Option<Instant>,
}

pub(super) struct CommitFailure {
    pub(super) error: Error,
    pub(super) stage: Stage,
}

/// How far a transaction got.
pub(super) enum Stage {
    Begin,
    Statements,
    /// The outcome is unknown, so these devices may have new messages.
    Commit {
        recipients: HashSet<DeviceId>,
    },
}

impl Committer {
    pub(super) fn new(context: Arc<WriterContext>) -> Self {
        Self {
            context,
            connection: None,
            lock_timeout: SHORTEST_LOCK_TIMEOUT,
            last_commit: None,
        }
    }

    pub(super) async fn commit(&mut self, jobs: &mut Vec<Job>) -> Result<Changes, CommitFailure> {
        let had_begun = self.has_begun_ahead();
        match self.attempt(jobs).await {
            // No BEGIN has tested the connection, which may have broken since the last batch.
            Err(CommitFailure {
                error,
                stage: Stage::Statements,
            }) if had_begun && error.is_connection_lost() => self.attempt(jobs).await,
            result => result,
        }
    }

    /// A failure does no harm, since the log keeps what was not copied.
    pub(super) fn checkpoint_if_due(&mut self) {
        if self
            .context
            .is_checkpoint_due
            .swap(false, Ordering::Relaxed)
            && let Some(db) = &mut self.connection
        {
            let _ = db.checkpoint();
        }
    }

    pub(super) fn has_begun_ahead(&self) -> bool {
        self.connection
            .as_ref()
            .is_some_and(Connection::has_begun_ahead)
    }

    /// Ends the transaction that was begun for a batch which has not come.
    pub(super) async fn end_unused_transaction(&mut self) {
        if let Some(mut db) = self.connection.take_if(|db| db.has_begun_ahead())
            && let Ok(Ok(())) = timeout(STALE_TIMEOUT, db.rollback()).await
        {
            self.connection = Some(db);
        }
    }

    async fn attempt(&mut self, jobs: &mut Vec<Job>) -> Result<Changes, CommitFailure> {
        let mut attempt = Attempt {
            jobs: mem::take(jobs),
            connection: self.connection.take(),
            is_busy: self.last_commit.is_some_and(|end| end.elapsed() < BUSY_GAP),
            has_begun: false,
            changes: None,
        };
        let start = Instant::now();
        // A panic fails this batch only, and its jobs are still there to be answered.
        let caught = AssertUnwindSafe(attempt.run(&self.context, self.lock_timeout)).catch_unwind();
        let caught = caught.map(|result| result.unwrap_or_else(|_| Err(Error::panicked())));
        let result = timeout(TRANSACTION_TIMEOUT, caught)
            .await
            .unwrap_or(Err(Error::TimedOut));
        (*jobs, self.connection) = (attempt.jobs, attempt.connection);

        let Err(error) = result else {
            self.lock_timeout =
                (start.elapsed() * 2).clamp(SHORTEST_LOCK_TIMEOUT, LONGEST_LOCK_TIMEOUT);
            self.last_commit = Some(Instant::now());
            return Ok(attempt.changes.unwrap_or_default());
        };
        let stage = match attempt.changes {
            Some(changes) => Stage::Commit {
                recipients: changes
                    .arrivals
                    .iter()
                    .map(|arrival| arrival.new.device)
                    .collect(),
            },
            None if attempt.has_begun => Stage::Statements,
            None => Stage::Begin,
        };
        Err(CommitFailure { error, stage })
    }

    /// Those of these devices whose rows another transaction has locked.
    pub(super) async fn find_locked(&mut self, ids: Vec<DeviceId>) -> Result<Vec<DeviceId>, Error> {
        if !self.context.database.is_shared() {
            return Ok(Vec::new());
        }
        let find = async {
            let mut db = begin(
                &self.context.database,
                self.connection.take(),
                TRANSACTION_TIMEOUT,
            )
            .await?;
            let locked = devices::locked_by_others(&mut db, &ids).await?;
            db.rollback().await?;
            self.connection = Some(db);
            Ok(locked)
        };
        timeout(TRANSACTION_TIMEOUT, find).await?
    }
}

/// A transaction's state, kept outside its future so that it survives any ending, even a timeout.
struct Attempt {
    jobs: Vec<Job>,
    /// Set only between transactions. Otherwise the connection is closed, which rolls back.
    connection: Option<Connection>,
    /// Whether another batch is likely to follow at once.
    is_busy: bool,
    has_begun: bool,
    /// Set just before the commit.
    changes: Option<Changes>,
}

impl Attempt {
    async fn run(&mut self, context: &WriterContext, lock_timeout: Duration) -> Result<(), Error> {
        let mut db = begin(&context.database, self.connection.take(), lock_timeout).await?;
        self.has_begun = true;
        let result = match transaction::run(&mut db, &mut self.jobs, context).await {
            Ok(changes) => {
                self.changes = Some(changes);
                match self.is_busy {
                    true => db.commit_and_begin(lock_timeout).await?,
                    false => db.commit().await?,
                }
                Ok(())
            }
            Err(error) if error.is_lock_timeout() => {
                db.rollback().await?;
                Err(error)
            }
            Err(error) => return Err(error),
        };
        self.connection = Some(db);
        result
    }
}

async fn begin(
    database: &Database,
    kept: Option<Connection>,
    lock_timeout: Duration,
) -> Result<Connection, Error> {
    // The database may have restarted since the last batch. Nothing is written yet, so start afresh.
    if let Some(mut kept) = kept.filter(Connection::is_current)
        && let Ok(Ok(())) = timeout(STALE_TIMEOUT, kept.begin(lock_timeout)).await
    {
        return Ok(kept);
    }
    let mut fresh = database.acquire(Purpose::Writer).await?;
    fresh.begin(lock_timeout).await?;
    Ok(fresh)
}
