use std::time::Duration;

use rusqlite::Statement;
use sqlx::postgres::PgRow;
use sqlx::{Decode, Postgres, Row as _, Type};
use uuid::Uuid;

use super::batch::Table;
use super::sqlite::{self, FromValue};
use super::{Batch, Usage, postgres};
use crate::error::Error;

/// A connection to either database. Dropping it closes it, and rolls back any open transaction.
pub(crate) enum Connection {
    Sqlite(sqlite::CheckedOut),
    Postgres(postgres::CheckedOut),
}

/// The value of a `$n`.
#[derive(Clone, Copy)]
pub(crate) enum Param<'a> {
    Uuid(Uuid),
    Int(i64),
    Text(&'a str),
}

impl Connection {
    /// Starts a write transaction. On Postgres, each lock wait is limited to `lock_timeout`.
    pub(crate) async fn begin(&mut self, lock_timeout: Duration) -> Result<(), Error> {
        match self {
            Self::Sqlite(checked_out) => {
                checked_out.query("BEGIN IMMEDIATE", &|_| Ok(()), &mut Vec::new())
            }
            Self::Postgres(checked_out) => checked_out.begin(lock_timeout).await,
        }
    }

    /// Behind a pooler, only a transaction keeps a statement's prepare and execute on one backend.
    pub(super) async fn begin_if_pooled(&mut self, lock_timeout: Duration) -> Result<(), Error> {
        match self.is_pooled() {
            true => self.begin(lock_timeout).await,
            false => Ok(()),
        }
    }

    pub(super) fn is_pooled(&self) -> bool {
        matches!(self, Self::Postgres(checked_out) if checked_out.is_pooled())
    }

    /// Returns once the transaction is on disk.
    pub(crate) async fn commit(&mut self) -> Result<(), Error> {
        self.end("COMMIT").await
    }

    /// Like [`Connection::commit`]. Where that saves a round trip, it also begins the next transaction,
    /// which [`Connection::begin`] then takes over.
    pub(crate) async fn commit_and_begin(&mut self, lock_timeout: Duration) -> Result<(), Error> {
        match self {
            Self::Sqlite(_) => self.commit().await,
            Self::Postgres(checked_out) => checked_out.commit_and_begin(lock_timeout).await,
        }
    }

    /// Whether [`Connection::commit_and_begin`] has left an empty transaction open.
    pub(crate) fn has_begun_ahead(&self) -> bool {
        matches!(self, Self::Postgres(checked_out) if checked_out.has_begun_ahead())
    }

    pub(crate) async fn rollback(&mut self) -> Result<(), Error> {
        self.end("ROLLBACK").await
    }

    async fn end(&mut self, sql: &'static str) -> Result<(), Error> {
        match self {
            Self::Sqlite(checked_out) => checked_out.query(sql, &|_| Ok(()), &mut Vec::new()),
            Self::Postgres(checked_out) => checked_out.end(sql).await,
        }
    }

    /// The faults that SQLite's integrity check finds. Empty on Postgres, which has its own tools.
    pub(crate) async fn find_damage(&mut self) -> Result<Vec<String>, Error> {
        if let Self::Postgres(_) = self {
            return Ok(Vec::new());
        }
        let sql = "SELECT integrity_check AS fault FROM pragma_integrity_check WHERE integrity_check <> 'ok'";
        self.query(sql, &[])
            .await?
            .iter()
            .map(|row| row.get("fault"))
            .collect()
    }

    pub(crate) async fn usage(&mut self) -> Result<Usage, Error> {
        match self {
            Self::Sqlite(checked_out) => checked_out.usage(),
            Self::Postgres(checked_out) => checked_out.usage().await,
        }
    }

    /// Makes SQLite's file refuse to open if it is replaced while its log stays.
    pub(crate) fn tie_log_to_file(&mut self) -> Result<(), Error> {
        self.on_sqlite(sqlite::CheckedOut::tie_log_to_file)
    }

    /// Sizes SQLite's log for a store of at most `bound` bytes.
    pub(crate) fn limit_log(&mut self, bound: u64) -> Result<(), Error> {
        self.on_sqlite(|checked_out| checked_out.limit_log(bound))
    }

    /// Shrinks SQLite's file by a step, and returns whether it could.
    pub(crate) fn release_pages(&mut self) -> Result<bool, Error> {
        self.on_sqlite(sqlite::CheckedOut::release_pages)
    }

    /// Rewrites SQLite's file. Not for use in a transaction.
    pub(crate) fn rebuild_file(&mut self) -> Result<(), Error> {
        self.on_sqlite(sqlite::CheckedOut::rebuild)
    }

    /// Copies SQLite's log into its file, as far as no reader is in the way. Not for use in a transaction.
    pub(crate) fn checkpoint(&mut self) -> Result<(), Error> {
        self.on_sqlite(sqlite::CheckedOut::checkpoint)
    }

    /// Empties SQLite's log, and returns whether it could. Not for use in a transaction.
    pub(crate) fn truncate_log(&mut self) -> Result<bool, Error> {
        self.on_sqlite(sqlite::CheckedOut::truncate_log)
    }

    fn on_sqlite<T: Default>(
        &mut self,
        work: impl FnOnce(&mut sqlite::CheckedOut) -> Result<T, Error>,
    ) -> Result<T, Error> {
        match self {
            Self::Sqlite(checked_out) => work(checked_out),
            Self::Postgres(_) => Ok(T::default()),
        }
    }

    /// The time on Postgres's machine, in Unix milliseconds.
    pub(crate) async fn remote_time(&mut self) -> Result<Option<i64>, Error> {
        if let Self::Sqlite(_) = self {
            return Ok(None);
        }
        let sql = "SELECT (extract(epoch FROM clock_timestamp()) * 1000)::bigint AS time";
        let rows = self.query(sql, &[]).await?;
        rows.first().map(|row| row.get("time")).transpose()
    }

    /// False if the Postgres primary may have changed since this connection was opened.
    pub(crate) fn is_current(&self) -> bool {
        match self {
            Self::Sqlite(_) => true,
            Self::Postgres(checked_out) => checked_out.is_current(),
        }
    }

    /// Whether other servers may be using this database.
    pub(crate) fn is_shared(&self) -> bool {
        matches!(self, Self::Postgres(_))
    }

    /// Picks the SQL for this database.
    pub(crate) fn either(&self, sqlite: &'static str, postgres: &'static str) -> &'static str {
        match self {
            Self::Sqlite(_) => sqlite,
            Self::Postgres(_) => postgres,
        }
    }

    pub(crate) async fn query(
        &mut self,
        sql: &'static str,
        params: &[Param<'_>],
    ) -> Result<Vec<Row>, Error> {
        let mut rows = Vec::new();
        match self {
            Self::Sqlite(checked_out) => {
                checked_out.query(sql, &|to| bind_by_name(to, params), &mut rows)?
            }
            Self::Postgres(checked_out) => {
                let query = params
                    .iter()
                    .fold(sqlx::query(sql), |query, param| match *param {
                        Param::Uuid(value) => query.bind(value),
                        Param::Int(value) => query.bind(value),
                        Param::Text(value) => query.bind(value),
                    });
                let found = checked_out.fetch(query).await?;
                rows.extend(found.into_iter().map(Row::Postgres));
            }
        }
        Ok(rows)
    }

    /// Runs `sql` over the table `batch`, in order and a chunk at a time.
    pub(crate) async fn query_batch<T>(
        &mut self,
        sql: &'static str,
        batch: Batch<'_, T>,
    ) -> Result<Vec<Row>, Error> {
        self.run_batch(sql, batch.table).await
    }

    /// Deletes the rows of `table` whose `device` is in the batch.
    pub(crate) async fn delete_by_device<T>(
        &mut self,
        table: &'static str,
        devices: Batch<'_, T>,
    ) -> Result<(), Error> {
        let sql = format!("DELETE FROM {table} WHERE device IN (SELECT device FROM batch)");
        self.run_batch(&sql, devices.table).await.map(drop)
    }

    /// Private, so that other modules can pass only literal SQL.
    async fn run_batch(&mut self, sql: &str, batch: Table<'_>) -> Result<Vec<Row>, Error> {
        let mut rows = Vec::new();
        for chunk in batch.chunks() {
            match self {
                Self::Sqlite(checked_out) => {
                    let sql = batch.for_sqlite(sql, chunk.len());
                    checked_out.query(&sql, &|to| batch.bind(to, chunk.clone()), &mut rows)?;
                }
                Self::Postgres(checked_out) => {
                    let found = checked_out.fetch(batch.for_postgres(sql, chunk)).await?;
                    rows.extend(found.into_iter().map(Row::Postgres));
                }
            }
        }
        Ok(rows)
    }
}

/// Binds by name, because SQLite treats `$2` as a name and numbers it by where it first appears.
fn bind_by_name(statement: &mut Statement<'_>, params: &[Param<'_>]) -> rusqlite::Result<()> {
    for (number, param) in (1..).zip(params) {
        let name = &*format!("${number}");
        match param {
            Param::Uuid(value) => statement.raw_bind_parameter(name, value.as_bytes()),
            Param::Int(value) => statement.raw_bind_parameter(name, value),
            Param::Text(value) => statement.raw_bind_parameter(name, value),
        }?;
    }
    Ok(())
}

/// A row from either database.
pub(crate) enum Row {
    Sqlite(sqlite::Values),
    Postgres(PgRow),
}

impl Row {
    pub(crate) fn get<'r, T>(&'r self, column: &str) -> Result<T, Error>
    where
        T: FromValue<'r> + Decode<'r, Postgres> + Type<Postgres>,
    {
        Ok(match self {
            Self::Sqlite(row) => row.get(column)?,
            Self::Postgres(row) => row.try_get(column)?,
        })
    }
}

/// The error for a column value that Pushbell would never write.
pub(crate) fn corrupt(column: &str) -> Error {
    sqlx::Error::Decode(format!("a stored {column} is not valid").into()).into()
}
