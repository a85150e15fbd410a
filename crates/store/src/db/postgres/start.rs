//! Startup checks and migrations, which run once before the pool is used.

use std::time::Duration;

use pushbell_postgres::Connector;
use sqlx::{Connection, Executor, PgConnection, Row};
use tokio::time::timeout;

use super::session::SET_KEEPALIVES;
use crate::db::migrations;
use crate::error::{Error, OpenError};

const CHECK_TIMEOUT: Duration = Duration::from_secs(15);

/// `direct` must lead to Postgres itself, or to a pooler in session mode.
pub(super) async fn prepare(direct: &Connector, version: i64) -> Result<(), OpenError> {
    let mut first = connect_unpooled(direct).await?;
    // Nodes that start together migrate one at a time, under a session-level lock.
    first.execute(SET_KEEPALIVES).await?;
    migrations::for_postgres(version).run(&mut first).await?;
    warn_unless_durable(&mut first).await?;
    Ok(first.close().await?)
}

/// Call this before any setting or lock, which a pooler would leak to its other clients.
pub(super) async fn connect_unpooled(direct: &Connector) -> Result<PgConnection, OpenError> {
    let connect = async || direct.connect().await.map_err(Error::of_connector);
    let (mut first, mut second) = (connect().await?, connect().await?);
    let check = timeout(CHECK_TIMEOUT, have_own_backends(&mut first, &mut second)).await;
    if !check.map_err(Error::from)?? {
        return Err(OpenError::TransactionPooler);
    }
    second.close().await?;
    Ok(first)
}

/// A pooler in transaction mode gives two clients the same backend, or one client several.
async fn have_own_backends(
    first: &mut PgConnection,
    second: &mut PgConnection,
) -> sqlx::Result<bool> {
    let (one, other) = (backend_id(first).await?, backend_id(second).await?);
    // Ask each connection twice in a row, or a round-robin pooler with two backends would pass.
    let again = [
        backend_id(second).await?,
        backend_id(first).await?,
        backend_id(first).await?,
    ];
    Ok(one != other && again == [other, one, one])
}

async fn backend_id(connection: &mut PgConnection) -> sqlx::Result<i32> {
    connection
        .fetch_one("SELECT pg_backend_pid()")
        .await?
        .try_get(0)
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
