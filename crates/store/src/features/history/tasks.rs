//! Appends this node's entries to the log, and compacts the log into the buckets.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use tokio::time::sleep;
use uuid::Uuid;

use super::entries::Entries;
use super::sql::{self, LogRow};
use super::{History, IS_KEPT, KEPT_FOR, SAVE_INTERVAL};
use crate::clock;
use crate::db::{Connection, Purpose, settings};
use crate::error::Error;
use crate::store::{Store, expiry};
use crate::writer::PlainWrite;

/// The most that the buckets hold together. A store with a small bound gives them a sixteenth of it.
const LARGEST_SIZE: u64 = 32_000_000;
const SMALLEST_LOG_LIMIT: u64 = 32_000;
/// How often a node measures the log although it has appended little.
const MEASURE_INTERVAL: Duration = Duration::from_secs(3_600);
/// Every entry is visited this often, so that old ones are dropped on an idle server too.
const VISIT_INTERVAL: Duration = Duration::from_secs(24 * 60 * 60);
/// The setting with the time at which a node began to compact, or 0 once it has finished.
const LEASE: &str = "history_compaction";
const LEASE_TIME: Duration = Duration::from_secs(30);

pub(crate) async fn start(store: &Store) -> Result<(), Error> {
    let history = store.feature::<History>();
    history
        .is_recording
        .store(store.limits().keeps_history, Ordering::Relaxed);
    if history.is_recording() {
        store.spawn("history log", |store| async move {
            expiry::repeat(SAVE_INTERVAL, || save(&store)).await;
        });
    }
    store.spawn("history compaction", keep_compacting);
    let is_kept = history.is_recording().to_string();
    let save = async move |db: &mut _| settings::set_if_changed(db, IS_KEPT, &is_kept).await;
    store.database().with_connection(save).await
}

/// The size of all buckets together.
fn budget(store: &Store) -> u64 {
    store
        .space()
        .bound()
        .map_or(LARGEST_SIZE, |bound| LARGEST_SIZE.min(bound / 16))
}

/// The log's size at which it is compacted.
pub(super) fn log_limit(store: &Store) -> i64 {
    (budget(store) / 8).max(SMALLEST_LOG_LIMIT).cast_signed()
}

async fn save(store: &Store) -> Result<(), Error> {
    let history = store.feature::<History>();
    // Entries wait in memory while the disk is full or compaction lags.
    if store.space().is_disk_full()
        || history.log_size.load(Ordering::Relaxed) >= 2 * log_limit(store)
    {
        return Ok(());
    }
    let mut saving = history.saving.lock().await;
    *saving = saving
        .take()
        .or_else(|| history.take_unsaved(store.clock().now()));
    if let Some(row) = saving.clone() {
        let size = row.size();
        store.writer().write(HistoryWrite::Append(row)).await?;
        history.log_size.fetch_add(size, Ordering::Relaxed);
        *saving = None;
    }
    Ok(())
}

async fn keep_compacting(store: Store) {
    let log_size = &store.feature::<History>().log_size;
    loop {
        let (is_done, measured_at) = (compact_if_due(&store).await.is_ok(), Instant::now());
        // Other nodes append too, so measure again well before this node alone would reach the limit.
        let measure_at =
            (log_size.load(Ordering::Relaxed) + log_limit(&store) / 8).min(log_limit(&store));
        loop {
            sleep(SAVE_INTERVAL).await;
            if !is_done
                || log_size.load(Ordering::Relaxed) >= measure_at
                || measured_at.elapsed() > MEASURE_INTERVAL
            {
                break;
            }
        }
    }
}

async fn compact_if_due(store: &Store) -> Result<(), Error> {
    let (log_size, timeline) = (
        &store.feature::<History>().log_size,
        store.clock().timeline(),
    );
    let visited_before = timeline.cutoff(VISIT_INTERVAL);
    let measure = async move |db: &mut _| {
        let log = sql::measure_log(db).await?;
        Ok((log, sql::buckets_before(db, visited_before).await?))
    };
    let ((size, oldest), unvisited) = store.database().with_connection(measure).await?;
    log_size.store(size, Ordering::Relaxed);
    let is_due = size >= log_limit(store)
        || oldest.is_some_and(|oldest| oldest < visited_before)
        || !unvisited.is_empty();
    if !is_due || store.space().is_disk_full() || !take_lease(store).await? {
        return Ok(());
    }

    let read = async |db: &mut _| sql::read_log(db, None).await;
    let (ids, entries) = store
        .database()
        .with_connection_for(Purpose::Slow, read)
        .await?;
    let mut buckets = entries.into_buckets();
    for bucket in unvisited {
        buckets.entry(bucket).or_default();
    }
    let (cutoff, bytes) = (timeline.cutoff(KEPT_FOR), budget(store) as usize / 256);
    for (bucket, newer) in buckets {
        let read = async move |db: &mut _| sql::read_bucket(db, bucket, None).await;
        let mut entries = store.database().with_connection(read).await?;
        entries.merge(newer);
        entries.trim(cutoff, bytes);
        store
            .writer()
            .write(HistoryWrite::SaveBucket(bucket, entries, timeline.now))
            .await?;
    }
    // Last, so that a look-up, which reads the log first, misses nothing.
    store.writer().write(HistoryWrite::Finish(ids)).await?;
    log_size.fetch_sub(size, Ordering::Relaxed);
    Ok(())
}

/// Keeps two nodes from overwriting each other's buckets. If a compaction outlasts its lease, they may
/// lose some entries that way.
async fn take_lease(store: &Store) -> Result<bool, Error> {
    if !store.database().is_shared() {
        return Ok(true);
    }
    let now = store.clock().now();
    let take = async move |db: &mut _| {
        let held = settings::get(db, LEASE).await?;
        let since = held.as_deref().and_then(|text| text.parse::<i64>().ok());
        if since.is_some_and(|since| (now - since).abs() < clock::millis(LEASE_TIME)) {
            return Ok(false);
        }
        settings::swap(db, LEASE, held.as_deref(), &now.to_string()).await
    };
    store.database().with_connection(take).await
}

enum HistoryWrite {
    Append(LogRow),
    SaveBucket(u8, Entries, i64),
    /// Deletes these rows of the log, and ends the lease.
    Finish(Vec<Uuid>),
}

impl PlainWrite for HistoryWrite {
    type Output = ();

    fn rows(&self) -> usize {
        match self {
            Self::Finish(ids) => ids.len(),
            _ => 1,
        }
    }

    async fn run(&self, db: &mut Connection) -> Result<(), Error> {
        match self {
            Self::Append(row) => sql::append(db, row).await,
            Self::SaveBucket(bucket, entries, now) => {
                sql::save_bucket(db, *bucket, entries, *now).await
            }
            Self::Finish(ids) => {
                sql::delete_from_log(db, ids).await?;
                settings::set(db, LEASE, "0").await
            }
        }
    }
}
