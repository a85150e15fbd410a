//! Connections that were closed in the middle of a statement.
//!
//! A backend that waits for a lock, a disk or a replica does not notice that its client has gone.
//! So an abandoned connection keeps its pool permit until Postgres shows that the backend has
//! exited. Otherwise every timeout would add a backend, up to `max_connections`.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use sqlx::postgres::PgListener;
use tokio::sync::{Notify, OwnedSemaphorePermit};

/// Terminates backends that wait for a client or a lock. A backend that waits for a replica is left
/// alone, because its commit would become visible before any replica has it.
const TERMINATE: &str = "
    SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid)
    WHERE locktype = 'advisory' AND objsubid = 1 AND (classid::bigint << 32 | objid::bigint) = ANY($1)
      AND usename = current_user AND wait_event_type IN ('Client', 'Lock')";
const ENDED: &str =
    "SELECT tag FROM unnest($1::bigint[]) AS tag WHERE pg_try_advisory_xact_lock(tag)";

#[derive(Default)]
pub(super) struct Abandoned {
    /// Oldest first. Each holds a pool permit, which bounds the list.
    backends: Mutex<Vec<Backend>>,
    pub(super) added: Notify,
}

struct Backend {
    tag: i64,
    since: Instant,
    _permit: OwnedSemaphorePermit,
}

impl Abandoned {
    pub(super) fn add(&self, tag: i64, permit: OwnedSemaphorePermit) {
        self.backends.lock().push(Backend {
            tag,
            since: Instant::now(),
            _permit: permit,
        });
        self.added.notify_one();
    }

    pub(super) fn newest_age(&self) -> Option<Duration> {
        Some(self.backends.lock().last()?.since.elapsed())
    }

    /// Releases the permits of backends that have exited. It queries on the listener's connection,
    /// which never waits for a lock or a commit.
    pub(super) async fn release_ended(&self, listener: &mut PgListener) -> sqlx::Result<()> {
        let asked = Vec::from_iter(self.backends.lock().iter().map(|backend| backend.tag));
        if asked.is_empty() {
            return Ok(());
        }
        match sqlx::query(TERMINATE)
            .bind(&asked)
            .execute(&mut *listener)
            .await
        {
            // Without permission to terminate backends, wait for them to exit by themselves.
            Ok(_) | Err(sqlx::Error::Database(_)) => {}
            Err(error) => return Err(error),
        }
        let ended: Vec<i64> = sqlx::query_scalar(ENDED)
            .bind(&asked)
            .fetch_all(listener)
            .await?;
        self.backends
            .lock()
            .retain(|backend| !ended.contains(&backend.tag));
        Ok(())
    }
}
