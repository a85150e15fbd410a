//! The writer's connection, and the beginning and end of each transaction on it.

use std::mem;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::op::Op;
use super::transaction;
use crate::db::{BlockingThread, Connection, Database, STALE_TIMEOUT};
use crate::error::Error;
use crate::live::ConnectedDevices;
use crate::mailbox::state::after_commit::AfterCommit;
use crate::options::Limits;

const TRANSACTION_TIMEOUT: Duration = Duration::from_secs(4);

pub(crate) struct Committer {
    database: Database,
    connected: Arc<ConnectedDevices>,
    limits: Limits,
    connection: Option<Connection>,
    thread: BlockingThread,
}

pub(crate) struct CommitFailure {
    pub(crate) error: Error,
    /// Whether a COMMIT was sent and not answered, so that its outcome is unknown.
    pub(crate) is_in_doubt: bool,
}

impl Committer {
    pub(crate) fn new(
        database: Database,
        connected: Arc<ConnectedDevices>,
        limits: Limits,
    ) -> Self {
        Self {
            database,
            connected,
            limits,
            connection: None,
            thread: BlockingThread::new("sqlite-writer"),
        }
    }

    pub(crate) async fn commit(&mut self, ops: &mut Vec<Op>) -> Result<AfterCommit, CommitFailure> {
        let (database, connected, limits) =
            (self.database.clone(), self.connected.clone(), self.limits);
        let (kept, mut taken) = (self.connection.take(), mem::take(ops));
        let work = async move || {
            let mut is_in_doubt = false;
            let transaction = async {
                let mut db = begin(&database, kept).await?;
                let after_commit =
                    transaction::apply(&mut db, &mut taken, &connected, limits).await?;
                is_in_doubt = true;
                db.commit().await?;
                Ok((db, after_commit))
            };
            let result = timeout(TRANSACTION_TIMEOUT, transaction).await;
            let result = result.unwrap_or(Err(Error::TimedOut));
            (
                taken,
                result.map_err(|error| CommitFailure { error, is_in_doubt }),
            )
        };
        let result;
        (*ops, result) = self.database.run(self.thread.handle(), work).await;
        let (connection, after_commit) = result?;
        self.connection = Some(connection);
        Ok(after_commit)
    }
}

async fn begin(database: &Database, kept: Option<Connection>) -> Result<Connection, Error> {
    // The database may have restarted since the last batch. Nothing is written yet, so start afresh.
    if let Some(mut kept) = kept.filter(Connection::is_current)
        && let Ok(Ok(())) = timeout(STALE_TIMEOUT, kept.begin()).await
    {
        return Ok(kept);
    }
    let mut fresh = database.acquire().await?;
    fresh.begin().await?;
    Ok(fresh)
}
