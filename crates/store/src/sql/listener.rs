use std::time::Duration;

use sqlx::postgres::{PgConnectOptions, PgListener, PgPoolOptions};
use tokio::time::timeout;

use crate::Error;

const TIMEOUT: Duration = Duration::from_secs(2);

/// A connection to Postgres that listens on one channel. It never reconnects, since its owner has
/// to know when it may have missed something.
pub(crate) struct Listener(PgListener);

impl Listener {
    pub(super) async fn open(options: PgConnectOptions, channel: &str) -> Result<Self, Error> {
        let pool = PgPoolOptions::new()
            .max_connections(1)
            .max_lifetime(None)
            .idle_timeout(None);
        let pool = pool.acquire_timeout(TIMEOUT).connect_lazy_with(options);
        let mut listener = PgListener::connect_with(&pool).await?;
        listener.eager_reconnect(false);
        timeout(TIMEOUT, listener.listen(channel)).await??;
        Ok(Self(listener))
    }

    /// The next payload. Cancel-safe.
    pub(crate) async fn next(&mut self) -> Result<String, Error> {
        let lost = || sqlx::Error::Io(std::io::ErrorKind::ConnectionAborted.into());
        Ok(self
            .0
            .try_recv()
            .await?
            .ok_or_else(lost)?
            .payload()
            .to_owned())
    }

    pub(crate) async fn probe(&mut self) -> Result<(), Error> {
        timeout(TIMEOUT, sqlx::raw_sql("SELECT 1").execute(&mut self.0)).await??;
        Ok(())
    }
}
