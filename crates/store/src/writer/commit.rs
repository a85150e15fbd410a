//! The writer's connection, and the beginning and end of each transaction on it.

use std::mem;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use pushbell_protocol::DeviceId;
use tokio::time::timeout;

use super::job::Job;
use super::{Context, transaction};
use crate::db::{BlockingThread, Connection, Database, Purpose, STALE_TIMEOUT};
use crate::error::Error;
use crate::mailbox::Changes;

const TRANSACTION_TIMEOUT: Duration = Duration::from_secs(4);

pub(super) struct Committer {
    context: Arc<Context>,
    connection: Option<Connection>,
    thread: BlockingThread,
}

pub(super) struct CommitFailure {
    pub(super) error: Error,
    /// If a COMMIT was sent and not answered, the devices that may have new messages.
    pub(super) in_doubt: Option<Vec<DeviceId>>,
}

impl Committer {
    pub(super) fn new(context: Arc<Context>) -> Self {
        Self {
            context,
            connection: None,
            thread: BlockingThread::new("sqlite-writer"),
        }
    }

    pub(super) async fn commit(&mut self, jobs: &mut Vec<Job>) -> Result<Changes, CommitFailure> {
        let (context, kept, mut taken) = (
            self.context.clone(),
            self.connection.take(),
            mem::take(jobs),
        );
        let work = async move || {
            let mut changes = None;
            let transaction = async {
                let mut db = begin(&context.database, kept).await?;
                changes = Some(transaction::run(&mut db, &mut taken, &context).await?);
                db.commit().await?;
                Ok(db)
            };
            // A panic fails this batch only, and its jobs are still there to be answered.
            let caught = AssertUnwindSafe(transaction).catch_unwind();
            let caught = caught.map(|result| result.unwrap_or_else(|_| Err(Error::panicked())));
            let result = timeout(TRANSACTION_TIMEOUT, caught).await;
            (taken, changes, result.unwrap_or(Err(Error::TimedOut)))
        };
        let (changes, result);
        (*jobs, changes, result) = self.context.database.run(self.thread.handle(), work).await;
        match result {
            Ok(connection) => {
                self.connection = Some(connection);
                Ok(changes.unwrap_or_default())
            }
            Err(error) => {
                let recipients = |changes: Changes| {
                    changes
                        .arrivals
                        .iter()
                        .map(|arrival| arrival.new.device)
                        .collect()
                };
                Err(CommitFailure {
                    error,
                    in_doubt: changes.map(recipients),
                })
            }
        }
    }
}

async fn begin(database: &Database, kept: Option<Connection>) -> Result<Connection, Error> {
    // The database may have restarted since the last batch. Nothing is written yet, so start afresh.
    if let Some(mut kept) = kept.filter(Connection::is_current)
        && let Ok(Ok(())) = timeout(STALE_TIMEOUT, kept.begin()).await
    {
        return Ok(kept);
    }
    let mut fresh = database.acquire(Purpose::Writer).await?;
    fresh.begin().await?;
    Ok(fresh)
}
