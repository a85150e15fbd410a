use std::any::Any;
use std::future::pending;
use std::panic::resume_unwind;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use tokio::runtime::Handle;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::permits::ACQUIRE_TIMEOUT;
use super::schema::{self, Schema};
use super::{Connection, Listener, Purpose, migrations, postgres, sqlite};
use crate::error::{Error, OpenError};
use crate::options::Location;

const READ_TIMEOUT: Duration = Duration::from_secs(2);
/// SQLite checks its whole file in one statement.
const SLOW_TIMEOUT: Duration = Duration::from_secs(3_600);

type AnyOutput = Box<dyn Any + Send>;

/// A pool of connections to either database.
#[derive(Clone)]
pub(crate) enum Database {
    Sqlite(Arc<sqlite::Pool>),
    Postgres(Arc<postgres::Pool>),
}

impl Database {
    /// Connects, and applies pending migrations.
    pub(crate) async fn open(location: &Location) -> Result<Self, OpenError> {
        Self::open_at(location, migrations::newest()).await
    }

    /// Connects, and applies pending migrations up to `version`.
    pub(crate) async fn open_at(location: &Location, version: i64) -> Result<Self, OpenError> {
        let (url, direct) = match location {
            Location::Sqlite(path) => {
                return Ok(Self::Sqlite(
                    sqlite::Pool::open(path, version).await?.into(),
                ));
            }
            Location::Postgres(url) => (url, None),
            Location::PooledPostgres { pooler, direct } => (pooler, Some(direct.as_str())),
        };
        Ok(Self::Postgres(
            postgres::Pool::open(url, direct, version).await?.into(),
        ))
    }

    /// Connects for reading. This applies no migration, and accepts a standby.
    pub(crate) async fn open_read_only(location: &Location) -> Result<Self, OpenError> {
        Ok(match location {
            Location::Sqlite(path) => Self::Sqlite(sqlite::Pool::read_only(path)?.into()),
            Location::Postgres(url) | Location::PooledPostgres { direct: url, .. } => {
                Self::Postgres(postgres::Pool::read_only(url).await?.into())
            }
        })
    }

    /// Fails if there is none, or if a newer release has made it incompatible with this one.
    pub(crate) async fn schema(&self) -> Result<Schema, OpenError> {
        self.with_connection(async |db| schema::read(db).await)
            .await?
    }

    pub(crate) async fn acquire(&self, purpose: Purpose) -> Result<Connection, Error> {
        let check_out = async {
            match self {
                Self::Sqlite(pool) => pool.check_out(purpose).await.map(Connection::Sqlite),
                Self::Postgres(pool) => pool.check_out(purpose).await.map(Connection::Postgres),
            }
        };
        timeout(ACQUIRE_TIMEOUT, check_out).await?
    }

    /// On SQLite, the work runs on a thread where it may block, and always completes: no timeout
    /// interrupts a statement.
    async fn run<T: Send + 'static>(&self, work: impl AsyncFnOnce() -> T + Send + 'static) -> T {
        if let Self::Postgres(_) = self {
            return work().await;
        }
        let start = move || async move { Box::new(work().await) as AnyOutput }.boxed_local();
        let output = block_on_thread(Box::new(start)).await;
        *output.downcast().expect("it is the work's output")
    }

    /// Lends out a connection for a few quick statements outside the writer.
    pub(crate) async fn with_connection<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce(&mut Connection) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.with_connection_for(Purpose::Read, work).await
    }

    pub(crate) async fn with_connection_for<T: Send + 'static>(
        &self,
        purpose: Purpose,
        work: impl AsyncFnOnce(&mut Connection) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let (mut connection, database) = (self.acquire(purpose).await?, self.clone());
        let whole = async move || {
            connection.begin_if_pooled(READ_TIMEOUT).await?;
            let value = work(&mut connection).await?;
            database.check_in(connection).await?;
            Ok(value)
        };
        let limit = match purpose {
            Purpose::Slow => SLOW_TIMEOUT,
            _ => READ_TIMEOUT,
        };
        // Boxed, so that a caller that seldom reads keeps a small future.
        Box::pin(timeout(limit, self.run(whole))).await?
    }

    /// Checkpoints SQLite's write-ahead log in the background, so the writer has little left to copy.
    pub(crate) async fn checkpoint(&self) -> Result<(), Error> {
        if let Self::Sqlite(_) = self {
            self.with_connection(async |db| db.checkpoint()).await?;
        }
        Ok(())
    }

    pub(crate) async fn listen(&self, channel: &str) -> Result<Listener, Error> {
        match self {
            Self::Sqlite(_) => Err(Error::from_text("SQLite cannot LISTEN")),
            Self::Postgres(pool) => Listener::open(pool.clone(), channel).await,
        }
    }

    /// Fails while the `LISTEN` connection is down, since hints from other nodes would be missed.
    pub(crate) fn check_listener(&self) -> Result<(), Error> {
        match self {
            Self::Postgres(pool) if pool.has_lost_listener() => Err(Error::from_text(
                "the connection that listens to other nodes is down",
            )),
            _ => Ok(()),
        }
    }

    /// False on SQLite, which has one server, and where a transaction locks the whole database.
    pub(crate) fn is_shared(&self) -> bool {
        matches!(self, Self::Postgres(_))
    }

    /// How many of the [`CONNECTIONS`](super::CONNECTIONS) are checked out.
    pub(crate) fn connections_in_use(&self) -> u64 {
        match self {
            Self::Sqlite(pool) => pool.permits.in_use(),
            Self::Postgres(pool) => pool.permits.in_use(),
        }
    }

    pub(crate) async fn close(&self) {
        match self {
            Self::Sqlite(pool) => pool.close().await,
            Self::Postgres(pool) => pool.close().await,
        }
    }

    async fn check_in(&self, mut connection: Connection) -> Result<(), Error> {
        if connection.is_pooled() {
            connection.commit().await?;
        }
        match (self, connection) {
            (Self::Sqlite(pool), Connection::Sqlite(checked_out)) => pool.check_in(checked_out),
            (Self::Postgres(pool), Connection::Postgres(checked_out)) => pool.check_in(checked_out),
            _ => {}
        }
        Ok(())
    }
}

/// Not generic, or tokio's machinery for tasks would be compiled again for each query.
async fn block_on_thread(
    start: Box<dyn FnOnce() -> LocalBoxFuture<'static, AnyOutput> + Send>,
) -> AnyOutput {
    let runtime = Handle::current();
    let done = spawn_blocking(move || runtime.block_on(start())).await;
    match done.map_err(|error| error.try_into_panic()) {
        Ok(output) => output,
        Err(Ok(panic)) => resume_unwind(panic),
        // The runtime is shutting down, and drops the caller next.
        Err(Err(_)) => pending().await,
    }
}
