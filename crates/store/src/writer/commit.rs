//! The writer's connection, and the beginning and end of each transaction on it.

use std::mem;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::op::Op;
use super::transaction;
use crate::db::{Connection, Database, OwnThread, STALE_TIMEOUT};
use crate::error::Error;
use crate::live::Hub;
use crate::mailbox::state::after_commit::Tidings;
use crate::options::Limits;

const TRANSACTION_TIMEOUT: Duration = Duration::from_secs(4);

pub(crate) struct Committer {
    database: Database,
    hub: Arc<Hub>,
    limits: Limits,
    connection: Option<Connection>,
    thread: OwnThread,
}

pub(crate) struct Failure {
    pub(crate) error: Error,
    /// Whether a COMMIT was sent and not answered, so that its outcome is unknown.
    pub(crate) is_in_doubt: bool,
}

impl Committer {
    pub(crate) fn new(database: Database, hub: Arc<Hub>, limits: Limits) -> Self {
        Self {
            database,
            hub,
            limits,
            connection: None,
            thread: OwnThread::new("sqlite-writer"),
        }
    }

    pub(crate) async fn commit(&mut self, ops: &mut Vec<Op>) -> Result<Tidings, Failure> {
        let (database, hub, limits) = (self.database.clone(), self.hub.clone(), self.limits);
        let (kept, mut taken) = (self.connection.take(), mem::take(ops));
        let work = async move || {
            let mut is_in_doubt = false;
            let transaction = async {
                let mut db = begin(&database, kept).await?;
                let tidings = transaction::apply(&mut db, &mut taken, &hub, limits).await?;
                is_in_doubt = true;
                db.commit().await?;
                Ok((db, tidings))
            };
            let result = timeout(TRANSACTION_TIMEOUT, transaction).await;
            let result = result.unwrap_or(Err(Error::TimedOut));
            (
                taken,
                result.map_err(|error| Failure { error, is_in_doubt }),
            )
        };
        let result;
        (*ops, result) = self.database.run(self.thread.handle(), work).await;
        let (connection, tidings) = result?;
        self.connection = Some(connection);
        Ok(tidings)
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
