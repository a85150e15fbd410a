use sqlx::pool::PoolConnection;
use sqlx::postgres::PgRow;
use sqlx::query::Query;
use sqlx::sqlite::SqliteRow;
use sqlx::{Decode, Encode, Postgres, Row as _, Sqlite, Type};
use uuid::Uuid;

use super::Batch;
use super::postgres::Lent;
use crate::Error;

/// A connection to either database.
pub(crate) enum Connection {
    Sqlite(PoolConnection<Sqlite>),
    Postgres(Lent),
}

/// The value of a `$n`.
#[derive(Clone, Copy)]
pub(crate) enum Param<'a> {
    Uuid(Uuid),
    Int(i64),
    Text(&'a str),
}

impl Connection {
    /// Starts a transaction that will write. If it fails, [`Connection::discard`] rolls it back.
    pub(crate) async fn begin(&mut self) -> Result<(), Error> {
        let sql = match self {
            Self::Sqlite(_) => "BEGIN IMMEDIATE",
            Self::Postgres(lent) => lent.begin_statement(),
        };
        self.run(sql).await
    }

    /// Returns once the transaction is on disk.
    pub(crate) async fn commit(&mut self) -> Result<(), Error> {
        self.run("COMMIT").await
    }

    /// Closes a connection whose state is unknown, rather than lend it out again.
    pub(crate) fn discard(self) {
        match self {
            Self::Sqlite(connection) => drop(connection.detach()),
            Self::Postgres(lent) => drop(lent),
        }
    }

    /// Picks this database's wording.
    pub(crate) fn either(&self, sqlite: &'static str, postgres: &'static str) -> &'static str {
        match self {
            Self::Sqlite(_) => sqlite,
            Self::Postgres(_) => postgres,
        }
    }

    async fn run(&mut self, sql: &'static str) -> Result<(), Error> {
        match self {
            Self::Sqlite(connection) => _ = sqlx::query(sql).execute(&mut **connection).await?,
            Self::Postgres(lent) => _ = sqlx::raw_sql(sql).execute(&mut *lent.raw).await?,
        }
        Ok(())
    }

    pub(crate) async fn query(
        &mut self,
        sql: &'static str,
        params: &[Param<'_>],
    ) -> Result<Vec<Row>, Error> {
        let mut rows = Vec::new();
        match self {
            Self::Sqlite(connection) => {
                let found = bind(sql, params).fetch_all(&mut **connection).await?;
                rows.extend(found.into_iter().map(Row::Sqlite));
            }
            Self::Postgres(lent) => {
                let found = bind(sql, params)
                    .persistent(!lent.is_pooled)
                    .fetch_all(&mut *lent.raw)
                    .await?;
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
        let mut rows = Vec::new();
        for chunk in batch.chunks() {
            match self {
                Self::Sqlite(connection) => {
                    let found = batch
                        .for_sqlite(sql, chunk)
                        .fetch_all(&mut **connection)
                        .await?;
                    rows.extend(found.into_iter().map(Row::Sqlite));
                }
                Self::Postgres(lent) => {
                    let found = batch
                        .for_postgres(sql, chunk)
                        .persistent(!lent.is_pooled)
                        .fetch_all(&mut *lent.raw)
                        .await?;
                    rows.extend(found.into_iter().map(Row::Postgres));
                }
            }
        }
        Ok(rows)
    }
}

fn bind<'a, DB>(sql: &'static str, params: &[Param<'a>]) -> Query<'a, DB, DB::Arguments>
where
    DB: sqlx::Database,
    Uuid: Encode<'a, DB> + Type<DB>,
    i64: Encode<'a, DB> + Type<DB>,
    &'a str: Encode<'a, DB> + Type<DB>,
{
    params
        .iter()
        .fold(sqlx::query(sql), |query, param| match *param {
            Param::Uuid(value) => query.bind(value),
            Param::Int(value) => query.bind(value),
            Param::Text(value) => query.bind(value),
        })
}

/// A row from either database.
pub(crate) enum Row {
    Sqlite(SqliteRow),
    Postgres(PgRow),
}

impl Row {
    pub(crate) fn get<'r, T>(&'r self, column: &str) -> Result<T, Error>
    where
        T: Decode<'r, Sqlite> + Type<Sqlite> + Decode<'r, Postgres> + Type<Postgres>,
    {
        Ok(match self {
            Self::Sqlite(row) => row.try_get(column)?,
            Self::Postgres(row) => row.try_get(column)?,
        })
    }
}

/// A column holds something that no Pushbell writes.
pub(crate) fn corrupt(column: &str) -> Error {
    sqlx::Error::Decode(format!("a stored {column} is not valid").into()).into()
}
