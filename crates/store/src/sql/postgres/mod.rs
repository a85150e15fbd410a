//! Connections to Postgres.
//!
//! Not sqlx's pool, which pings each connection that comes back and waits for the answer without
//! limit. A link that drops packets would take its connections one by one.

mod listener;

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use sqlx::postgres::PgConnectOptions;
use sqlx::{ConnectOptions, Connection as _, Executor, PgConnection};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

pub(crate) use self::listener::Listener;
use super::database::CONNECTIONS;
use super::migrations;
use crate::{Error, OpenError};

const FIRST_CONNECT_TIMEOUT: Duration = Duration::from_secs(15);
/// A connection that has been idle for longer is tried before it is lent out.
const TRUSTED: Duration = Duration::from_millis(50);
/// How long a connection that was idle may take to show that it still works.
pub(crate) const STALE_TIMEOUT: Duration = Duration::from_secs(1);

/// Every statement looks rows up by key. Left to itself, Postgres plans a scan while a table is
/// small, and keeps that plan as the table fills. The argument is whether this ends with the
/// transaction.
macro_rules! hold_planner {
    ($is_local:literal) => {
        concat!(
            "SELECT set_config(name, 'off', ", $is_local, ") FROM unnest(ARRAY[
             'enable_seqscan', 'enable_bitmapscan', 'enable_hashjoin', 'enable_mergejoin', 'jit']) AS name"
        )
    };
}

/// No timeout covers a session that waits for the rest of a statement, or one that holds the
/// migrations' lock. With these, Postgres notices in seconds that a node's machine is gone.
pub(super) const NOTICE_DEATH: &str =
    "SET tcp_keepalives_idle = 4; SET tcp_keepalives_interval = 2;
                                       SET tcp_keepalives_count = 3; SET tcp_user_timeout = 10000";

/// Postgres has to give up too: after a lost connection it would keep the locks for hours.
macro_rules! begin {
    () => {
        "BEGIN ISOLATION LEVEL READ COMMITTED;
         SET LOCAL statement_timeout = '4s';
         SET LOCAL idle_in_transaction_session_timeout = '4s';"
    };
}

pub(crate) struct Pool {
    options: PgConnectOptions,
    /// Set if `options` lead to a pooler, such as PgBouncer in transaction mode.
    direct: Option<PgConnectOptions>,
    idle: Mutex<Vec<(PgConnection, Instant)>>,
    permits: Arc<Semaphore>,
}

/// A connection, which is closed unless it is given back.
pub(crate) struct Lent {
    pub(super) raw: Box<PgConnection>,
    /// Behind a pooler nothing outlasts a transaction: no setting and no prepared statement.
    pub(super) is_pooled: bool,
    _permit: OwnedSemaphorePermit,
}

impl Lent {
    pub(super) fn begin_statement(&self) -> &'static str {
        if self.is_pooled {
            concat!(begin!(), hold_planner!(true))
        } else {
            begin!()
        }
    }
}

impl Pool {
    /// Connects, and applies the migrations that are due.
    pub(super) async fn open(url: &str, direct: Option<&str>) -> Result<Self, OpenError> {
        // PgBouncer refuses a startup parameter that it does not know.
        let parse = |url: &str| {
            url.parse().map(|options: PgConnectOptions| {
                options.extra_float_digits(None).disable_statement_logging()
            })
        };
        let pool = Self {
            options: parse(url)?,
            direct: direct.map(parse).transpose()?,
            idle: Mutex::default(),
            permits: Semaphore::new(CONNECTIONS as usize).into(),
        };
        // Nodes that start together take turns, under a lock that lasts for the session.
        let first = timeout(FIRST_CONNECT_TIMEOUT, pool.unpooled().connect()).await;
        let mut first = first.map_err(Error::from)??;
        first.execute(NOTICE_DEATH).await?;
        migrations::for_postgres().run(&mut first).await?;
        warn_unless_durable(&mut first).await?;
        first.close().await?;
        Ok(pool)
    }

    pub(super) async fn lend(&self) -> Result<Lent, Error> {
        let permit = self
            .permits
            .clone()
            .acquire_owned()
            .await
            .map_err(|_| Error::Closed)?;
        let raw = match self.reuse().await {
            Some(connection) => connection,
            None => self.connect().await?,
        };
        Ok(Lent {
            raw: raw.into(),
            is_pooled: self.direct.is_some(),
            _permit: permit,
        })
    }

    pub(super) fn take_back(&self, lent: Lent) {
        self.idle.lock().push((*lent.raw, Instant::now()));
    }

    pub(super) async fn listen(&self, channel: &str) -> Result<Listener, Error> {
        Listener::open(self.unpooled().clone(), channel).await
    }

    pub(super) async fn close(&self) {
        self.permits.close();
        let idle = std::mem::take(&mut *self.idle.lock());
        for (connection, _) in idle {
            let _ = connection.close().await;
        }
    }

    async fn reuse(&self) -> Option<PgConnection> {
        let (mut connection, since) = self.idle.lock().pop()?;
        if since.elapsed() < TRUSTED
            || matches!(timeout(STALE_TIMEOUT, connection.ping()).await, Ok(Ok(())))
        {
            return Some(connection);
        }
        // Whatever broke it has broken the others.
        self.idle.lock().clear();
        None
    }

    async fn connect(&self) -> Result<PgConnection, Error> {
        let mut connection = self.options.connect().await?;
        if self.direct.is_none() {
            connection.execute(NOTICE_DEATH).await?;
            connection.execute(hold_planner!(false)).await?;
        }
        Ok(connection)
    }

    fn unpooled(&self) -> &PgConnectOptions {
        self.direct.as_ref().unwrap_or(&self.options)
    }
}

async fn warn_unless_durable(connection: &mut PgConnection) -> Result<(), Error> {
    let sql = "SELECT name FROM pg_settings WHERE name IN ('fsync', 'synchronous_commit') AND setting = 'off'";
    for setting in sqlx::query_scalar::<_, String>(sql)
        .fetch_all(connection)
        .await?
    {
        tracing::warn!(
            "Postgres has {setting} off, so a crash can lose messages that were accepted"
        );
    }
    Ok(())
}
