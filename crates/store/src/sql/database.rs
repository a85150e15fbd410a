use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use sqlx::ConnectOptions;
use sqlx::sqlite::{
    SqliteConnectOptions, SqliteJournalMode, SqlitePool, SqlitePoolOptions, SqliteSynchronous,
};
use tokio::time::timeout;

use super::{Connection, Listener, postgres};
use crate::{Error, Location, OpenError};

/// The writer keeps one of these; reads share the rest.
pub(super) const CONNECTIONS: u32 = 5;
/// The longest wait for a connection or a lock.
const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(2);
const READ_TIMEOUT: Duration = Duration::from_secs(2);

/// A pool of connections to either database.
#[derive(Clone)]
pub(crate) enum Database {
    Sqlite(SqlitePool),
    Postgres(Arc<postgres::Pool>),
}

impl Database {
    /// Connects, and applies the migrations that are due.
    pub(crate) async fn open(location: &Location) -> Result<Self, OpenError> {
        let (url, direct) = match location {
            Location::Sqlite(path) => return open_sqlite(path).await.map(Self::Sqlite),
            Location::Postgres(url) => (url, None),
            Location::PooledPostgres { pooler, direct } => (pooler, Some(direct.as_str())),
        };
        Ok(Self::Postgres(
            postgres::Pool::open(url, direct).await?.into(),
        ))
    }

    pub(crate) async fn acquire(&self) -> Result<Connection, Error> {
        Ok(match self {
            Self::Sqlite(pool) => Connection::Sqlite(pool.acquire().await?),
            Self::Postgres(pool) => {
                Connection::Postgres(timeout(ACQUIRE_TIMEOUT, pool.lend()).await??)
            }
        })
    }

    /// Lends out a connection for a few quick statements outside the writer.
    pub(crate) async fn with_connection<T>(
        &self,
        work: impl AsyncFnOnce(&mut Connection) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut connection = self.acquire().await?;
        let whole = async {
            // A pooler keeps a statement's steps together only inside a transaction.
            let is_pooled = matches!(&connection, Connection::Postgres(lent) if lent.is_pooled);
            if is_pooled {
                connection.begin().await?;
            }
            let value = work(&mut connection).await?;
            if is_pooled {
                connection.commit().await?;
            }
            Ok(value)
        };
        let result = timeout(READ_TIMEOUT, whole)
            .await
            .unwrap_or(Err(Error::TimedOut));
        match (self, connection) {
            (_, connection) if result.is_err() => connection.discard(),
            (Self::Postgres(pool), Connection::Postgres(lent)) => pool.take_back(lent),
            _ => {}
        }
        result
    }

    pub(crate) async fn listen(&self, channel: &str) -> Result<Listener, Error> {
        match self {
            Self::Sqlite(_) => Err(sqlx::Error::Protocol("SQLite cannot LISTEN".into()).into()),
            Self::Postgres(pool) => pool.listen(channel).await,
        }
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
