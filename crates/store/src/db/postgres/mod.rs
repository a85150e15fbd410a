//! Connections to Postgres.
//!
//! sqlx's pool is not used, because it pings each returned connection with no timeout. On a link
//! that drops packets, it would lose its connections one by one.

mod abandoned;
mod listener;
mod session;
mod size;
mod start;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pushbell_postgres::Connector;
use sqlx::postgres::{PgArguments, PgRow};
use sqlx::query::Query;
use sqlx::{Connection as _, Postgres};
use tokio::sync::OwnedSemaphorePermit;

use self::abandoned::Abandoned;
pub(crate) use self::listener::Listener;
use self::session::{PgSession, UNCHECKED_IDLE};
use super::permits::{CONNECTIONS, Permits, Purpose};
use crate::error::{Error, OpenError};

/// How long an idle connection may take to show that it still works.
pub(crate) const STALE_TIMEOUT: Duration = Duration::from_secs(1);
const READ_ONLY_SQLSTATE: &str = "25006";

pub(crate) struct Pool {
    connector: Connector,
    /// The connector to Postgres itself, if `connector` leads to a pooler in transaction mode.
    direct: Option<Connector>,
    idle: Mutex<Vec<(PgSession, Instant)>>,
    pub(super) permits: Permits,
    abandoned: Abandoned,
    /// Rises when the primary may have changed. Older sessions are not used again.
    generation: AtomicU64,
    /// Whether a [`Listener`] has ever been opened. An operator's command opens none.
    is_node: AtomicBool,
    is_listening: AtomicBool,
}

/// A connection in use. Dropping it without `check_in` closes it.
pub(crate) struct CheckedOut {
    session: PgSession,
    guard: PermitGuard,
}

/// A checked-out connection's pool permit. If dropped mid-statement, a node moves it to
/// `Abandoned`.
struct PermitGuard {
    pool: Arc<Pool>,
    permit: Option<OwnedSemaphorePermit>,
    /// The session's tag, while Postgres has yet to answer a statement.
    unanswered: Option<i64>,
}

impl Pool {
    /// Connects, and migrates up to `version`.
    pub(super) async fn open(
        url: &str,
        direct: Option<&str>,
        version: i64,
    ) -> Result<Self, OpenError> {
        let read = |url| Connector::new(url)?.for_writing();
        let connector = read(url).map_err(Error::of_connector)?;
        let pool = Self::new(
            connector,
            direct.map(read).transpose().map_err(Error::of_connector)?,
        );
        // Boxed, or callers' futures would nest more deeply than the compiler allows by default.
        Box::pin(start::prepare(pool.unpooled(), version)).await?;
        Ok(pool)
    }

    pub(super) async fn read_only(url: &str) -> Result<Self, OpenError> {
        let connector = Connector::new(url).map_err(Error::of_connector)?;
        Box::pin(start::connect_unpooled(&connector))
            .await?
            .close()
            .await?;
        Ok(Self::new(connector, None))
    }

    fn new(connector: Connector, direct: Option<Connector>) -> Self {
        Self {
            connector,
            direct,
            idle: Mutex::default(),
            permits: Permits::new(true),
            abandoned: Abandoned::default(),
            generation: AtomicU64::default(),
            is_node: AtomicBool::default(),
            is_listening: AtomicBool::default(),
        }
    }

    pub(super) async fn check_out(self: &Arc<Self>, purpose: Purpose) -> Result<CheckedOut, Error> {
        let permit = self.permits.acquire(purpose).await?;
        let session = match purpose {
            Purpose::Writer => self.open_for_writer().await?,
            _ => match self.reuse().await {
                Some(session) => session,
                None => self.open_session().await?,
            },
        };
        let guard = PermitGuard {
            pool: self.clone(),
            permit: Some(permit),
            unanswered: None,
        };
        Ok(CheckedOut { session, guard })
    }

    pub(super) fn check_in(&self, checked_out: CheckedOut) {
        // Under the lock, so that `retire_sessions` cannot come between the check and the push.
        let mut idle = self.idle.lock();
        if checked_out.is_current() {
            idle.push((checked_out.session, Instant::now()));
        }
    }

    /// Whether this is a cluster node whose `LISTEN` connection is down.
    pub(super) fn has_lost_listener(&self) -> bool {
        self.is_node.load(Relaxed) && !self.is_listening.load(Relaxed)
    }

    pub(super) async fn close(&self) {
        self.permits.close();
        let idle = std::mem::take(&mut *self.idle.lock());
        for (session, _) in idle {
            session.close().await;
        }
    }

    async fn open_session(&self) -> Result<PgSession, Error> {
        let (is_pooled, generation) = (self.direct.is_some(), self.generation.load(Relaxed));
        Box::pin(PgSession::open(&self.connector, is_pooled, generation)).await
    }

    /// A socket is polled by the runtime that opened it, and the writer has its own. So an idle
    /// connection is slower, and is used only if Postgres refuses a new one.
    async fn open_for_writer(&self) -> Result<PgSession, Error> {
        let unused_permits = u64::from(CONNECTIONS) - self.permits.in_use();
        self.idle.lock().truncate(unused_permits as usize);
        match self.open_session().await {
            Ok(session) => Ok(session),
            Err(error) => self.reuse().await.ok_or(error),
        }
    }

    async fn reuse(&self) -> Option<PgSession> {
        let (mut session, since) = self.idle.lock().pop()?;
        if since.elapsed() < UNCHECKED_IDLE || session.answers_within(STALE_TIMEOUT).await {
            return Some(session);
        }
        // Assume that the other idle connections are broken too.
        self.idle.lock().clear();
        None
    }

    /// Stops the reuse of all open sessions. A former primary that is still up would answer reads
    /// with stale rows, and deliver no hints.
    fn retire_sessions(&self) {
        let mut idle = self.idle.lock();
        self.generation.fetch_add(1, Relaxed);
        idle.clear();
    }

    fn unpooled(&self) -> &Connector {
        self.direct.as_ref().unwrap_or(&self.connector)
    }
}

impl CheckedOut {
    /// Behind a pooler nothing outlasts a transaction: no setting and no prepared statement.
    pub(super) fn is_pooled(&self) -> bool {
        self.session.is_pooled
    }

    pub(super) fn is_current(&self) -> bool {
        self.session.generation == self.guard.pool.generation.load(Relaxed)
    }

    pub(super) async fn begin(&mut self, lock_timeout: Duration) -> Result<(), Error> {
        self.guard
            .track(self.session.tag, self.session.begin(lock_timeout))
            .await
    }

    pub(super) async fn commit_and_begin(&mut self, lock_timeout: Duration) -> Result<(), Error> {
        self.guard
            .track(
                self.session.tag,
                self.session.commit_and_begin(lock_timeout),
            )
            .await
    }

    pub(super) fn has_begun_ahead(&self) -> bool {
        self.session.has_begun_ahead()
    }

    pub(super) async fn end(&mut self, sql: &'static str) -> Result<(), Error> {
        self.guard
            .track(self.session.tag, self.session.end(sql))
            .await
    }

    pub(super) async fn fetch(
        &mut self,
        query: Query<'_, Postgres, PgArguments>,
    ) -> Result<Vec<PgRow>, Error> {
        self.guard
            .track(self.session.tag, self.session.fetch(query))
            .await
    }
}

impl PermitGuard {
    async fn track<T>(
        &mut self,
        tag: i64,
        statement: impl Future<Output = sqlx::Result<T>>,
    ) -> Result<T, Error> {
        self.unanswered = Some(tag);
        let result = statement.await;
        self.unanswered = None;
        if let Err(sqlx::Error::Database(error)) = &result
            && error.code().as_deref() == Some(READ_ONLY_SQLSTATE)
        {
            self.pool.retire_sessions();
        }
        Ok(result?)
    }
}

impl Drop for PermitGuard {
    fn drop(&mut self) {
        if let Some((tag, permit)) = self.unanswered.zip(self.permit.take())
            && self.pool.is_node.load(Relaxed)
        {
            self.pool.abandoned.add(tag, permit);
        }
    }
}
