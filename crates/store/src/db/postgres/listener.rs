//! The `LISTEN` connection, which receives hints from other nodes and probes the Postgres server.

use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use sqlx::postgres::{PgListener, PgPoolOptions};
use sqlx::{Executor, Row};
use tokio::runtime;
use tokio::time::{Instant, sleep_until, timeout};

use super::Pool;
use super::session::SET_KEEPALIVES;
use crate::error::Error;

const TIMEOUT: Duration = Duration::from_secs(2);
/// Probes are needed because a broken link or a demoted primary causes no error, only silence.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// Used just after a connection has been abandoned, since its backend usually exits at once.
const SHORTEST_PROBE_INTERVAL: Duration = Duration::from_millis(10);

/// A connection to the primary that listens on one channel. It never reconnects, since its owner
/// has to know when it may have missed something.
pub(crate) struct Listener {
    inner: CloseOnDrop,
    pool: Arc<Pool>,
    probed_at: Instant,
}

impl Listener {
    pub(in crate::db) async fn open(pool: Arc<Pool>, channel: &str) -> Result<Self, Error> {
        let options = timeout(TIMEOUT, pool.unpooled().options()).await?;
        let single = PgPoolOptions::new()
            .max_connections(1)
            .max_lifetime(None)
            .idle_timeout(None)
            .acquire_timeout(TIMEOUT)
            .connect_lazy_with(options.map_err(Error::of_connector)?);
        let mut inner = CloseOnDrop(Some(PgListener::connect_with(&single).await?));
        inner.get().eager_reconnect(false);
        let start = async {
            inner.get().execute(SET_KEEPALIVES).await?;
            inner.get().listen(channel).await
        };
        timeout(TIMEOUT, start).await??;
        let probed_at = Instant::now();
        let mut listener = Self {
            inner,
            pool,
            probed_at,
        };
        listener.probe().await?;
        listener.pool.is_listening.store(true, Relaxed);
        listener.pool.is_node.store(true, Relaxed);
        Ok(listener)
    }

    /// Waits for the next payload, probing meanwhile. Fails once the server is no longer the
    /// primary.
    pub(crate) async fn next(&mut self) -> Result<String, Error> {
        loop {
            let interval = self.pool.abandoned.newest_age().unwrap_or(PROBE_INTERVAL);
            let due = self.probed_at + interval.clamp(SHORTEST_PROBE_INTERVAL, PROBE_INTERVAL);
            tokio::select! {
                biased;
                () = sleep_until(due) => self.probe().await?,
                () = self.pool.abandoned.added.notified() => {}
                received = self.inner.get().try_recv() => {
                    let lost = || sqlx::Error::Io(ErrorKind::ConnectionAborted.into());
                    return Ok(received?.ok_or_else(lost)?.payload().to_owned());
                }
            }
        }
    }

    async fn probe(&mut self) -> Result<(), Error> {
        let probe = async {
            let sql = "SELECT current_setting('transaction_read_only')::boolean";
            if self.inner.get().fetch_one(sql).await?.try_get(0)? {
                return Err(Error::from_text("the server has become read-only"));
            }
            Ok(self.pool.abandoned.release_ended(self.inner.get()).await?)
        };
        timeout(TIMEOUT, probe).await??;
        self.probed_at = Instant::now();
        Ok(())
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.pool.is_listening.store(false, Relaxed);
        self.pool.retire_sessions();
    }
}

struct CloseOnDrop(Option<PgListener>);

impl CloseOnDrop {
    fn get(&mut self) -> &mut PgListener {
        self.0.as_mut().expect("only dropping takes it")
    }
}

impl Drop for CloseOnDrop {
    /// Dropping a `PgListener` spawns an `UNLISTEN` task, which on a dead link would hold the
    /// socket for ever. Spawning that task on a runtime that never runs just closes the socket.
    fn drop(&mut self) {
        if let Ok(idle_runtime) = runtime::Builder::new_current_thread().build() {
            let handle = idle_runtime.handle().clone();
            let _inside = handle.enter();
            self.0 = None;
            idle_runtime.shutdown_background();
        }
    }
}
