//! Connections to SQLite. Their calls block, so they are used only inside
//! [`Database::with_connection`](super::Database::with_connection) and on the writer's thread.
//!
//! sqlx is used only for migrations. It passes each statement and each row between threads, which
//! costs more than the statement itself.

mod identity;
mod size;
mod start;

use std::mem;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rusqlite::types::{Value, ValueRef};
use rusqlite::{OpenFlags, Statement};
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::spawn_blocking;
use uuid::Uuid;

use super::permits::{ACQUIRE_TIMEOUT, Permits, Purpose};
use super::{Row, corrupt};
use crate::error::{Error, OpenError};

const SETTINGS: &str = "
    -- Anything less lets a commit return before the log is synced.
    PRAGMA synchronous = FULL;
    -- On macOS, a plain fsync stops at the drive's cache.
    PRAGMA fullfsync = on;
    PRAGMA temp_store = memory;
    -- At most 32 MB. Each commit empties the readers' caches, so only the writer's grows.
    PRAGMA cache_size = -32000;";
const PREPARED_STATEMENTS: usize = 256;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Access {
    Read,
    Write,
}

pub(crate) struct Pool {
    path: Arc<Path>,
    access: Access,
    idle: Mutex<Vec<rusqlite::Connection>>,
    pub(super) permits: Permits,
}

/// A connection in use. Dropping it without `check_in` closes it.
pub(crate) struct CheckedOut {
    path: Arc<Path>,
    access: Access,
    /// Opened by the first statement, because opening blocks too.
    raw: Option<rusqlite::Connection>,
    log_limit: Option<u64>,
    _permit: OwnedSemaphorePermit,
}

impl Pool {
    /// Creates the file if it is missing, and migrates it up to `version`.
    pub(super) async fn open(path: &Path, version: i64) -> Result<Self, OpenError> {
        start::prepare(path, version).await?;
        Ok(Self::new(path, Access::Write))
    }

    pub(super) fn read_only(path: &Path) -> Result<Self, OpenError> {
        identity::check_log(path)?;
        Ok(Self::new(path, Access::Read))
    }

    fn new(path: &Path, access: Access) -> Self {
        Self {
            path: path.into(),
            access,
            idle: Mutex::default(),
            permits: Permits::new(false),
        }
    }

    pub(super) async fn check_out(&self, purpose: Purpose) -> Result<CheckedOut, Error> {
        let permit = self.permits.acquire(purpose).await?;
        Ok(CheckedOut {
            path: self.path.clone(),
            access: self.access,
            raw: self.idle.lock().pop(),
            log_limit: None,
            _permit: permit,
        })
    }

    pub(super) fn check_in(&self, checked_out: CheckedOut) {
        self.idle.lock().extend(checked_out.raw);
    }

    /// Waits for all connections, because the last one to close checkpoints the write-ahead log.
    pub(super) async fn close(&self) {
        self.permits.close_when_idle().await;
        let idle = mem::take(&mut *self.idle.lock());
        let _ = spawn_blocking(|| drop(idle)).await;
        if self.access == Access::Write {
            identity::forget_if_closed(&self.path);
        }
    }
}

impl CheckedOut {
    /// Parameters that `bind` does not set are null.
    pub(super) fn query(
        &mut self,
        sql: &str,
        bind: &dyn Fn(&mut Statement<'_>) -> rusqlite::Result<()>,
        found: &mut Vec<Row>,
    ) -> Result<(), Error> {
        let mut statement = self.raw()?.prepare_cached(sql)?;
        bind(&mut statement)?;
        let names = statement.column_names();
        let names: Arc<[Box<str>]> = names.map(Box::from).collect();
        let mut rows = statement.raw_query();
        while let Some(row) = rows.next()? {
            let mut values = Vec::with_capacity(names.len());
            for index in 0..names.len() {
                values.push(Cell::read(row, index)?);
            }
            found.push(Row::Sqlite(Values {
                values,
                names: names.clone(),
            }));
        }
        Ok(())
    }

    fn raw(&mut self) -> Result<&rusqlite::Connection, Error> {
        Ok(match &mut self.raw {
            Some(raw) => raw,
            empty => empty.insert(connect(&self.path, self.access)?),
        })
    }
}

pub(crate) fn connect(path: &Path, access: Access) -> rusqlite::Result<rusqlite::Connection> {
    // Reading creates a log if there is none, and only a connection that may write deletes it again.
    let flags = match access == Access::Read && sibling(path, "-wal").exists() {
        true => OpenFlags::SQLITE_OPEN_READ_ONLY,
        false => OpenFlags::SQLITE_OPEN_READ_WRITE,
    };
    let flags = flags | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let connection = rusqlite::Connection::open_with_flags(path, flags)?;
    connection.busy_timeout(ACQUIRE_TIMEOUT)?;
    connection.set_prepared_statement_cache_capacity(PREPARED_STATEMENTS);
    connection.execute_batch(SETTINGS)?;
    connection.pragma_update(None, "query_only", access == Access::Read)?;
    Ok(connection)
}

/// The file whose name is that of `path`, followed by `suffix`.
fn sibling(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// A row that outlives its statement.
pub(crate) struct Values {
    names: Arc<[Box<str>]>,
    values: Vec<Cell>,
}

/// Nearly every row has a UUID, which this holds without an allocation.
enum Cell {
    Uuid([u8; 16]),
    Other(Value),
}

impl Cell {
    fn read(row: &rusqlite::Row<'_>, index: usize) -> rusqlite::Result<Self> {
        Ok(match row.get_ref(index)? {
            ValueRef::Null => Self::Other(Value::Null),
            ValueRef::Integer(number) => Self::Other(Value::Integer(number)),
            ValueRef::Blob(bytes) => bytes
                .try_into()
                .map_or_else(|_| Self::Other(Value::Blob(bytes.into())), Self::Uuid),
            _ => Self::Other(row.get(index)?),
        })
    }

    fn as_value(&self) -> ValueRef<'_> {
        match self {
            Self::Uuid(bytes) => ValueRef::Blob(bytes),
            Self::Other(value) => value.into(),
        }
    }
}

impl Values {
    pub(super) fn get<'r, T: FromValue<'r>>(&'r self, column: &str) -> Result<T, Error> {
        let mut cells = self.names.iter().zip(&self.values);
        cells
            .find(|&(name, _)| **name == *column)
            .and_then(|(_, cell)| T::from_value(cell.as_value()))
            .ok_or_else(|| corrupt(column))
    }
}

/// Like rusqlite's `FromSql`, but it may borrow.
pub(crate) trait FromValue<'r>: Sized {
    fn from_value(value: ValueRef<'r>) -> Option<Self>;
}

macro_rules! from_value {
    ($($type:ty: |$value:ident| $conversion:expr;)+) => {$(
        impl<'r> FromValue<'r> for $type {
            fn from_value($value: ValueRef<'r>) -> Option<Self> {
                $conversion
            }
        }
    )+};
}

from_value! {
    i64: |value| value.as_i64().ok();
    &'r str: |value| value.as_str().ok();
    String: |value| value.as_str().ok().map(String::from);
    &'r [u8]: |value| value.as_blob().ok();
    Vec<u8>: |value| value.as_blob().ok().map(Vec::from);
    Uuid: |value| Uuid::from_slice(value.as_blob().ok()?).ok();
}

impl<'r, T: FromValue<'r>> FromValue<'r> for Option<T> {
    fn from_value(value: ValueRef<'r>) -> Option<Self> {
        match value {
            ValueRef::Null => Some(None),
            other => T::from_value(other).map(Some),
        }
    }
}
