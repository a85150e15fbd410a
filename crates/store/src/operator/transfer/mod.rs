//! Copies a whole store into another, between either kind of database.
//!
//! The tables are read from the schema, so new migrations need no change here.

mod postgres;
mod sqlite;

use std::path::PathBuf;

use rusqlite::types::Value;
use tokio::runtime::Handle;
use tokio::task::spawn_blocking;

use self::postgres::Postgres;
use self::sqlite::Sqlite;
use crate::db::schema::{COMPATIBILITY, Schema};
use crate::db::{Database, migrations};
use crate::error::{Error, OpenError};
use crate::options::Location;

const ROWS_PER_STEP: usize = 512;
/// These tables describe the database and its servers, not devices.
const SKIPPED_TABLES: [&str; 2] = ["_sqlx_migrations", "nodes"];

/// Why nothing was copied.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TransferError {
    /// The source cannot be opened.
    #[error("cannot open the source")]
    Source(#[source] OpenError),
    /// The target cannot be opened.
    #[error("cannot open the target")]
    Target(#[source] OpenError),
    /// The target has rows in this table.
    #[error("the target is not empty: it has rows in `{0}`")]
    NotEmpty(String),
    /// Both databases are Postgres, where `pg_dump` does the job better.
    #[error("to copy from one Postgres to another, use pg_dump")]
    BothPostgres,
    /// The source or the target failed during the copy.
    #[error(transparent)]
    Failed(#[from] Error),
}

/// The names come from our own migrations, so they are safe to put in SQL.
struct Table {
    name: String,
    columns: Vec<String>,
}

type Rows = Vec<Vec<Value>>;

/// A transaction on either database. Its calls block.
trait TransferTransaction {
    fn execute(&mut self, sql: &str) -> Result<(), Error>;
    fn commit(&mut self) -> Result<(), Error> {
        self.execute("COMMIT")
    }
    fn count(&mut self, table: &Table) -> Result<u64, Error>;
    /// Passes every row to `take`, 512 at a time.
    fn read(
        &mut self,
        table: &Table,
        take: &mut dyn FnMut(Rows) -> Result<(), Error>,
    ) -> Result<(), Error>;
    fn write(&mut self, table: &Table, rows: Rows) -> Result<(), Error>;
}

#[derive(Clone, Copy)]
enum TransferAccess {
    /// Reads a snapshot, so a server can keep writing.
    Reading,
    /// Takes a lock that blocks any server that starts during the copy.
    Writing,
}

/// What to do about rows that the target already has.
#[derive(Clone, Copy, PartialEq)]
enum Existing {
    Refuse,
    Delete,
}

/// Copies a snapshot of `from` into an empty store in one transaction, and returns the number of rows.
/// `progress` is called with the rows copied so far and the total.
///
/// The source is not changed. If its schema is older than this release's, so is the copy's.
pub async fn transfer(
    from: &Location,
    to: &Location,
    progress: impl FnMut(u64, u64) + Send + 'static,
) -> Result<u64, TransferError> {
    run(from, to, Existing::Refuse, progress).await
}

/// Like [`transfer`], but deletes all that `to` holds, in the same transaction.
pub async fn replace(
    from: &Location,
    to: &Location,
    progress: impl FnMut(u64, u64) + Send + 'static,
) -> Result<u64, TransferError> {
    run(from, to, Existing::Delete, progress).await
}

async fn run(
    from: &Location,
    to: &Location,
    existing: Existing,
    mut progress: impl FnMut(u64, u64) + Send + 'static,
) -> Result<u64, TransferError> {
    let schema = sqlite_file(from)
        .or(sqlite_file(to))
        .ok_or(TransferError::BothPostgres)?;
    let source = Database::open_read_only(from).await;
    let version = version_of(source).await.map_err(TransferError::Source)?;
    let target = Database::open_at(to, version).await;
    version_of(target).await.map_err(TransferError::Target)?;
    let (from, to, runtime) = (from.clone(), to.clone(), Handle::current());
    let work = spawn_blocking(move || {
        let mut tables = Sqlite::begin(&schema, TransferAccess::Reading)?.tables()?;
        tables.retain(|table| !SKIPPED_TABLES.contains(&table.name.as_str()));
        let mut target = begin(&to, TransferAccess::Writing, &runtime)?;
        let mut source = begin(&from, TransferAccess::Reading, &runtime)?;
        for table in tables.iter().filter(|_| existing == Existing::Delete) {
            target.execute(&format!("DELETE FROM {}", table.name))?;
        }
        copy(&tables, &mut *source, &mut *target, &mut progress)
    });
    work.await.map_err(|_| Error::Closed)?
}

/// Closes the database. Refuses any newer schema, since the other side would lack its additions.
async fn version_of(database: Result<Database, OpenError>) -> Result<i64, OpenError> {
    let database = database?;
    let schema = database.schema().await;
    database.close().await;
    match schema? {
        Schema::Older(version) => Ok(version),
        Schema::Current => Ok(migrations::newest()),
        Schema::Compatible(version) => Err(OpenError::NewerSchema(version)),
    }
}

fn sqlite_file(location: &Location) -> Option<PathBuf> {
    match location {
        Location::Sqlite(file) => Some(file.clone()),
        _ => None,
    }
}

fn begin(
    location: &Location,
    purpose: TransferAccess,
    runtime: &Handle,
) -> Result<Box<dyn TransferTransaction>, Error> {
    Ok(match location {
        Location::Sqlite(file) => Box::new(Sqlite::begin(file, purpose)?),
        Location::Postgres(url) | Location::PooledPostgres { direct: url, .. } => {
            Box::new(Postgres::begin(url, purpose, runtime.clone())?)
        }
    })
}

fn copy(
    tables: &[Table],
    source: &mut dyn TransferTransaction,
    target: &mut dyn TransferTransaction,
    progress: &mut dyn FnMut(u64, u64),
) -> Result<u64, TransferError> {
    // Any command that opens the target writes this setting. The source's value replaces it.
    target.execute(&format!(
        "DELETE FROM settings WHERE name = '{COMPATIBILITY}'"
    ))?;
    let (mut done, mut total) = (0, 0);
    for table in tables {
        if target.count(table)? > 0 {
            return Err(TransferError::NotEmpty(table.name.clone()));
        }
        total += source.count(table)?;
    }
    for table in tables {
        source.read(table, &mut |rows| {
            done += rows.len() as u64;
            target.write(table, rows)?;
            progress(done, total);
            Ok(())
        })?;
    }
    // The copied routes name the source's nodes, which do not serve the target.
    if tables
        .iter()
        .any(|table| table.columns.iter().any(|name| name == "node"))
    {
        target.execute("UPDATE devices SET node = NULL WHERE node IS NOT NULL")?;
    }
    target.commit()?;
    Ok(done)
}
