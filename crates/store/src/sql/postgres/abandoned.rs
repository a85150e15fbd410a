//! Connections that were closed in the middle of a statement.
//!
//! A backend that waits for a lock, a disk or a replica does not notice that its client has gone.
//! So each keeps its place in the pool until Postgres shows that it has ended. Otherwise every
//! timeout would add a backend, up to `max_connections`.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use sqlx::postgres::PgListener;
use tokio::sync::{Notify, OwnedSemaphorePermit};

/// Returns the tags whose backends still exist, and ends those that wait for a client or a lock.
/// Not one that waits for a replica: its commit would become visible though no replica has it.
const REMAINING: &str = "
    SELECT tag, CASE WHEN usename = current_user AND wait_event_type IN ('Client', 'Lock')
                     THEN pg_terminate_backend(pid) END
    FROM unnest($1::bigint[]) AS tag
    JOIN pg_locks ON locktype = 'advisory' AND objsubid = 1 AND tag = (classid::bigint << 32 | objid::bigint)
    JOIN pg_stat_activity USING (pid)";

#[derive(Default)]
pub(super) struct Abandoned {
    /// Oldest first. The pool's permits bound it.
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

    /// Frees the places of those that have ended. It asks on the listener's connection, which never
    /// waits for a lock or a commit.
    pub(super) async fn release_ended(&self, listener: &mut PgListener) -> sqlx::Result<()> {
        let asked = Vec::from_iter(self.backends.lock().iter().map(|backend| backend.tag));
        if asked.is_empty() {
            return Ok(());
        }
        let query = sqlx::query_scalar(REMAINING).bind(&asked);
        let remaining: Vec<i64> = query.fetch_all(listener).await?;
        let has_ended = |tag| asked.contains(&tag) && !remaining.contains(&tag);
        self.backends
            .lock()
            .retain(|backend| !has_ended(backend.tag));
        Ok(())
    }
}
