//! One of the pool's connections, and the settings that it runs with.

use std::time::{Duration, Instant};

use pushbell_postgres::Connector;
use sqlx::postgres::{PgArguments, PgRow};
use sqlx::query::Query;
use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection, Postgres};
use tokio::time::timeout;
use uuid::Uuid;

use crate::error::Error;

/// No timeout covers a session that waits for the rest of a statement, or one that holds the
/// migration lock. With TCP keepalives, Postgres notices in about 10 s that a node's machine is
/// gone.
pub(super) const SET_KEEPALIVES: &str =
    "SET tcp_keepalives_idle = 4; SET tcp_keepalives_interval = 2;
                                       SET tcp_keepalives_count = 3; SET tcp_user_timeout = 10000";

/// Sets server-side timeouts. Without them, a lost connection would keep its locks for hours.
const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED;
                     SET LOCAL statement_timeout = '4s';
                     SET LOCAL idle_in_transaction_session_timeout = '4s'";

/// For this long after its last answer, a connection is taken to work.
pub(super) const UNCHECKED_IDLE: Duration = Duration::from_millis(50);

/// A backend reports its counts of dead rows only while it is outside a transaction, and autovacuum acts on
/// those counts. So at this interval, a commit does not begin the next transaction.
const REPORT_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct PgSession {
    raw: PgConnection,
    /// When the last commit began the next transaction, and that transaction's lock timeout.
    begun_ahead: Option<(Instant, Duration)>,
    /// When the backend was last left outside a transaction.
    idle_at: Instant,
    /// The key of an advisory lock that the backend holds, so that [`Abandoned`](super::Abandoned)
    /// can find the backend. Behind a pooler, each transaction takes the lock again.
    pub(super) tag: i64,
    pub(super) is_pooled: bool,
    pub(super) generation: u64,
}

impl PgSession {
    pub(super) async fn open(
        connector: &Connector,
        is_pooled: bool,
        generation: u64,
    ) -> Result<Self, Error> {
        let mut raw = connector.connect().await.map_err(Error::of_connector)?;
        let tag = Uuid::new_v4().as_u64_pair().0.cast_signed();
        if !is_pooled {
            let sql = format!(
                "{SET_KEEPALIVES}; {}; SELECT pg_advisory_lock({tag})",
                force_index_lookups(false)
            );
            raw.execute(AssertSqlSafe(sql)).await?;
        }
        Ok(Self {
            raw,
            begun_ahead: None,
            idle_at: Instant::now(),
            tag,
            is_pooled,
            generation,
        })
    }

    pub(super) async fn begin(&mut self, lock_timeout: Duration) -> sqlx::Result<()> {
        let mut sql = match self.begun_ahead.take() {
            Some((time, set)) if set == lock_timeout && time.elapsed() < UNCHECKED_IDLE => {
                return Ok(());
            }
            Some(_) => set_lock_timeout(lock_timeout),
            None => format!("{BEGIN}; {}", set_lock_timeout(lock_timeout)),
        };
        if self.is_pooled {
            let (planner, tag) = (force_index_lookups(true), self.tag);
            sql = format!("{sql}; {planner}; SELECT pg_advisory_xact_lock({tag})");
        }
        self.raw.execute(AssertSqlSafe(sql)).await.map(drop)
    }

    /// Behind a pooler this only commits, since the pooler must get its backend back.
    pub(super) async fn commit_and_begin(&mut self, lock_timeout: Duration) -> sqlx::Result<()> {
        if self.is_pooled || self.idle_at.elapsed() > REPORT_INTERVAL {
            return self.end("COMMIT").await;
        }
        let sql = format!("COMMIT; {BEGIN}; {}", set_lock_timeout(lock_timeout));
        self.raw.execute(AssertSqlSafe(sql)).await?;
        self.begun_ahead = Some((Instant::now(), lock_timeout));
        Ok(())
    }

    pub(super) fn has_begun_ahead(&self) -> bool {
        self.begun_ahead.is_some()
    }

    /// Takes `COMMIT` or `ROLLBACK`.
    pub(super) async fn end(&mut self, sql: &'static str) -> sqlx::Result<()> {
        (self.begun_ahead, self.idle_at) = (None, Instant::now());
        self.raw.execute(sql).await.map(drop)
    }

    pub(super) async fn fetch(
        &mut self,
        query: Query<'_, Postgres, PgArguments>,
    ) -> sqlx::Result<Vec<PgRow>> {
        query
            .persistent(!self.is_pooled)
            .fetch_all(&mut self.raw)
            .await
    }

    pub(super) async fn answers_within(&mut self, limit: Duration) -> bool {
        matches!(timeout(limit, self.raw.ping()).await, Ok(Ok(())))
    }

    pub(super) async fn close(self) {
        let _ = self.raw.close().await;
    }
}

fn set_lock_timeout(timeout: Duration) -> String {
    format!("SET LOCAL lock_timeout = {}", timeout.as_millis())
}

/// Every statement looks rows up by key. By default, Postgres plans a scan while a table is small,
/// and keeps that plan as the table grows.
fn force_index_lookups(ends_with_transaction: bool) -> String {
    format!(
        "SELECT set_config(name, 'off', {ends_with_transaction}) FROM unnest(ARRAY[
         'enable_seqscan', 'enable_bitmapscan', 'enable_hashjoin', 'enable_mergejoin', 'jit']) AS name"
    )
}
