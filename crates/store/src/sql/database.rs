use std::path::Path;
use std::time::Duration;

use sqlx::postgres::{PgConnectOptions, PgPool, PgPoolOptions};
use sqlx::sqlite::{
    SqliteConnectOptions, SqliteJournalMode, SqlitePool, SqlitePoolOptions, SqliteSynchronous,
};
use sqlx::{ConnectOptions, Connection as _, Executor};
use tokio::time::timeout;

use super::Connection;
use crate::{Error, Location, OpenError};

/// The writer keeps one of these; reads share the rest.
const CONNECTIONS: u32 = 5;
/// The longest wait for a connection or a lock.
const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(2);
const READ_TIMEOUT: Duration = Duration::from_secs(2);
const FIRST_CONNECT_TIMEOUT: Duration = Duration::from_secs(15);

/// Every statement looks rows up by key. Left to itself, Postgres plans a scan while a table is
/// small, and keeps that plan as the table fills.
const PLANNER: &str =
    "SET enable_seqscan = off; SET enable_bitmapscan = off; SET enable_hashjoin = off;
                       SET enable_mergejoin = off; SET jit = off";

/// A pool of connections to either database.
#[derive(Clone)]
pub(crate) enum Database {
    Sqlite(SqlitePool),
    Postgres(PgPool),
}

impl Database {
    /// Connects, and applies the migrations that are due.
    pub(crate) async fn open(location: &Location) -> Result<Self, OpenError> {
        match location {
            Location::Sqlite(path) => open_sqlite(path).await.map(Self::Sqlite),
            Location::Postgres(url) => open_postgres(url).await.map(Self::Postgres),
        }
    }

    pub(crate) async fn acquire(&self) -> Result<Connection, Error> {
        Ok(match self {
            Self::Sqlite(pool) => Connection::Sqlite(pool.acquire().await?),
            Self::Postgres(pool) => Connection::Postgres(pool.acquire().await?),
        })
    }

    /// Lends out a connection for a few quick statements outside the writer.
    pub(crate) async fn with_connection<T>(
        &self,
        work: impl AsyncFnOnce(&mut Connection) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut connection = self.acquire().await?;
        let result = timeout(READ_TIMEOUT, work(&mut connection)).await;
        if result.is_err() {
            connection.discard();
        }
        result?
    }

    pub(crate) async fn close(&self) {
        match self {
            Self::Sqlite(pool) => pool.close().await,
            Self::Postgres(pool) => pool.close().await,
        }
    }
}

async fn open_sqlite(path: &Path) -> Result<SqlitePool, OpenError> {
    let options = SqliteConnectOptions::new()
        .filename(path)
        .create_if_missing(true)
        .journal_mode(SqliteJournalMode::Wal)
        // Anything less lets a commit return before the log is synced.
        .synchronous(SqliteSynchronous::Full)
        // On macOS, a plain fsync stops at the drive's cache.
        .pragma("fullfsync", "on")
        .pragma("temp_store", "memory")
        .busy_timeout(ACQUIRE_TIMEOUT)
        .statement_cache_capacity(256)
        .disable_statement_logging();
    let pool = SqlitePoolOptions::new()
        .max_connections(CONNECTIONS)
        .acquire_timeout(ACQUIRE_TIMEOUT)
        .test_before_acquire(false)
        .connect_with(options)
        .await?;
    sqlx::migrate!("./migrations/sqlite").run(&pool).await?;
    Ok(pool)
}

async fn open_postgres(url: &str) -> Result<PgPool, OpenError> {
    let options = url.parse::<PgConnectOptions>()?.disable_statement_logging();
    // Outside the pool, which would hide the cause of a failure behind "timed out".
    let first = timeout(FIRST_CONNECT_TIMEOUT, options.connect()).await;
    let mut first = first.map_err(Error::from)??;
    sqlx::migrate!("./migrations/postgres")
        .run(&mut first)
        .await?;
    first.close().await?;
    Ok(PgPoolOptions::new()
        .max_connections(CONNECTIONS)
        .acquire_timeout(ACQUIRE_TIMEOUT)
        .after_connect(|connection, _| {
            Box::pin(async { connection.execute(PLANNER).await.map(drop) })
        })
        .connect_lazy_with(options))
}
