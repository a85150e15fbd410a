use std::io::ErrorKind;
use std::time::Duration;

use sqlx::Executor;
use sqlx::postgres::{PgConnectOptions, PgListener, PgPoolOptions};
use tokio::runtime;
use tokio::time::timeout;

use super::NOTICE_DEATH;
use crate::Error;

const TIMEOUT: Duration = Duration::from_secs(2);

/// A connection to Postgres that listens on one channel. It never reconnects, since its owner has
/// to know when it may have missed something.
pub(crate) struct Listener(Option<PgListener>);

impl Listener {
    pub(super) async fn open(options: PgConnectOptions, channel: &str) -> Result<Self, Error> {
        let pool = PgPoolOptions::new()
            .max_connections(1)
            .max_lifetime(None)
            .idle_timeout(None);
        let pool = pool.acquire_timeout(TIMEOUT).connect_lazy_with(options);
        let mut listener = Self(Some(PgListener::connect_with(&pool).await?));
        let inner = listener.inner();
        inner.eager_reconnect(false);
        let start = async {
            inner.execute(NOTICE_DEATH).await?;
            inner.listen(channel).await
        };
        timeout(TIMEOUT, start).await??;
        Ok(listener)
    }

    /// The next payload. Cancel-safe.
    pub(crate) async fn next(&mut self) -> Result<String, Error> {
        let lost = || sqlx::Error::Io(ErrorKind::ConnectionAborted.into());
        Ok(self
            .inner()
            .try_recv()
            .await?
            .ok_or_else(lost)?
            .payload()
            .to_owned())
    }

    pub(crate) async fn probe(&mut self) -> Result<(), Error> {
        timeout(TIMEOUT, self.inner().execute("SELECT 1")).await??;
        Ok(())
    }

    fn inner(&mut self) -> &mut PgListener {
        self.0.as_mut().expect("only dropping takes it")
    }
}

impl Drop for Listener {
    /// A `PgListener` spawns a last `UNLISTEN`, which on a dead link would keep its socket for good.
    /// Spawned on a runtime that never runs, it just closes the socket.
    fn drop(&mut self) {
        if let Ok(scrapyard) = runtime::Builder::new_current_thread().build() {
            let handle = scrapyard.handle().clone();
            let _inside = handle.enter();
            self.0 = None;
            scrapyard.shutdown_background();
        }
    }
}
