//! Measures the file, and keeps it and its log from growing larger than they need to be.

use std::time::Duration;

use super::CheckedOut;
use crate::db::Usage;
use crate::error::Error;

/// In a large database each device has pages of its own. With this much log, a busy device's pages are
/// copied to the file once for many messages.
const LARGEST_LOG: u64 = 64 << 20;
const SMALLEST_LOG: u64 = 256 << 10;
/// SQLite's default, which Pushbell never changes.
const PAGE: u64 = 4_096;
const PAGES_PER_STEP: u64 = 256;

impl CheckedOut {
    pub(in crate::db) fn usage(&mut self) -> Result<Usage, Error> {
        let free = self.number("PRAGMA freelist_count")?;
        Ok(Usage {
            used: self.number("PRAGMA page_count")?.saturating_sub(free) * PAGE,
            unused: free * PAGE,
            available: fs4::available_space(&*self.path).ok(),
        })
    }

    /// Makes this connection checkpoint before the log exceeds a tenth of `bound`.
    pub(in crate::db) fn limit_log(&mut self, bound: u64) -> Result<(), Error> {
        // A power of two, so that it seldom changes.
        let limit = 1 << (bound / 10).clamp(SMALLEST_LOG, LARGEST_LOG).ilog2();
        if self.log_limit != Some(limit) {
            // A long read lets the log grow further. The second setting cuts it back afterwards.
            let (pages, bytes) = (limit / PAGE, limit / 5 * 6);
            self.raw()?.execute_batch(&format!(
                "PRAGMA wal_autocheckpoint = {pages}; PRAGMA journal_size_limit = {bytes}"
            ))?;
            self.log_limit = Some(limit);
        }
        Ok(())
    }

    /// Gives up to 1 MB of free pages back to the disk. Returns whether it gave any.
    pub(in crate::db) fn release_pages(&mut self) -> Result<bool, Error> {
        let before = self.number("PRAGMA freelist_count")?;
        let sql = format!("PRAGMA incremental_vacuum({PAGES_PER_STEP})");
        self.query(&sql, &|_| Ok(()), &mut Vec::new())?;
        Ok(self.number("PRAGMA freelist_count")? < before)
    }

    /// Rewrites the file with incremental vacuum on. Files from older releases need this before
    /// [`CheckedOut::release_pages`] works on them.
    pub(in crate::db) fn rebuild(&mut self) -> Result<(), Error> {
        let sql = "PRAGMA auto_vacuum = INCREMENTAL; VACUUM";
        Ok(self.raw()?.execute_batch(sql)?)
    }

    pub(in crate::db) fn checkpoint(&mut self) -> Result<(), Error> {
        self.number("PRAGMA wal_checkpoint(PASSIVE)").map(drop)
    }

    /// Empties the log, unless another connection is using it. Returns whether it did.
    pub(in crate::db) fn truncate_log(&mut self) -> Result<bool, Error> {
        // While this waited for a reader, it would block the writer.
        self.raw()?.busy_timeout(Duration::ZERO)?;
        let is_busy = self.number("PRAGMA wal_checkpoint(TRUNCATE)");
        self.raw()?.busy_timeout(super::ACQUIRE_TIMEOUT)?;
        Ok(is_busy? == 0)
    }

    pub(super) fn number(&mut self, sql: &str) -> Result<u64, Error> {
        let mut statement = self.raw()?.prepare_cached(sql)?;
        Ok(statement.query_row([], |row| row.get(0).map(i64::cast_unsigned))?)
    }
}
