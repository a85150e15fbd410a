use std::time::Duration;

use pushbell_postgres::Connector;
use rusqlite::types::{FromSql, Value};
use sqlx::postgres::{PgColumn, PgRow};
use sqlx::{AssertSqlSafe, Column, PgConnection, Row, TypeInfo};
use tokio::runtime::Handle;
use tokio::time::timeout;
use uuid::Uuid;

use super::{ROWS_PER_STEP, Rows, Table, TransferAccess, TransferTransaction};
use crate::db::corrupt;
use crate::error::Error;

/// Long enough to count a large table.
const STATEMENT_TIMEOUT: Duration = Duration::from_secs(600);

pub(super) struct Postgres {
    connection: PgConnection,
    runtime: Handle,
}

impl Postgres {
    pub(super) fn begin(
        url: &str,
        purpose: TransferAccess,
        runtime: Handle,
    ) -> Result<Self, Error> {
        let connect = async { Connector::new(url)?.for_writing()?.connect().await };
        let connection = runtime.block_on(connect).map_err(Error::of_connector)?;
        let mut side = Self {
            connection,
            runtime,
        };
        side.execute(match purpose {
            TransferAccess::Reading => "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY",
            TransferAccess::Writing => "BEGIN; LOCK TABLE settings",
        })?;
        Ok(side)
    }

    fn fetch(&mut self, sql: String) -> Result<Vec<PgRow>, Error> {
        let query = sqlx::query(AssertSqlSafe(sql)).persistent(false);
        wait(&self.runtime, query.fetch_all(&mut self.connection))
    }

    fn types(&mut self, table: &Table) -> Result<Vec<String>, Error> {
        let sql = "SELECT format_type(atttypid, NULL) FROM unnest($2::text[]) WITH ORDINALITY AS wanted (name, place)
                   JOIN pg_attribute ON attrelid = $1::text::regclass AND attname = name ORDER BY place";
        let query = sqlx::query_scalar(sql)
            .bind(&table.name)
            .bind(&table.columns);
        wait(&self.runtime, query.fetch_all(&mut self.connection))
    }
}

impl TransferTransaction for Postgres {
    fn execute(&mut self, sql: &str) -> Result<(), Error> {
        wait(
            &self.runtime,
            sqlx::raw_sql(AssertSqlSafe(sql)).execute(&mut self.connection),
        )
        .map(drop)
    }

    fn count(&mut self, table: &Table) -> Result<u64, Error> {
        let rows = self.fetch(format!("SELECT count(*) FROM {}", table.name))?;
        Ok(rows
            .first()
            .map_or(Ok(0), |row| row.try_get(0))
            .map(i64::cast_unsigned)?)
    }

    fn read(
        &mut self,
        table: &Table,
        take: &mut dyn FnMut(Rows) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let Table { name, columns } = table;
        self.execute(&format!(
            "DECLARE all_{name} CURSOR FOR SELECT {} FROM {name}",
            columns.join(",")
        ))?;
        loop {
            let rows = self.fetch(format!("FETCH {ROWS_PER_STEP} FROM all_{name}"))?;
            if rows.is_empty() {
                return Ok(());
            }
            take(rows.iter().map(cells).collect::<Result<_, _>>()?)?;
        }
    }

    fn write(&mut self, table: &Table, rows: Rows) -> Result<(), Error> {
        let arrays: Vec<_> = (1..=table.columns.len())
            .map(|number| format!("${number}"))
            .collect();
        let (name, columns, arrays) = (&table.name, table.columns.join(","), arrays.join(","));
        let mut query = sqlx::query(AssertSqlSafe(format!(
            "INSERT INTO {name} ({columns}) SELECT * FROM unnest({arrays})"
        )));
        for (index, kind) in self.types(table)?.iter().enumerate() {
            query = match kind.as_str() {
                "bigint" => query.bind(column::<i64>(&rows, index)?),
                "text" => query.bind(column::<String>(&rows, index)?),
                "uuid" => query.bind(Vec::from_iter(
                    column(&rows, index)?
                        .into_iter()
                        .map(|id| id.map(Uuid::from_bytes)),
                )),
                _ => query.bind(column::<Vec<u8>>(&rows, index)?),
            };
        }
        wait(&self.runtime, query.execute(&mut self.connection)).map(drop)
    }
}

fn wait<T>(runtime: &Handle, work: impl Future<Output = sqlx::Result<T>>) -> Result<T, Error> {
    Ok(runtime.block_on(async { timeout(STATEMENT_TIMEOUT, work).await })??)
}

fn cells(row: &PgRow) -> sqlx::Result<Vec<Value>> {
    let cell = |(index, column): (usize, &PgColumn)| {
        Ok(match column.type_info().name() {
            "INT8" => row.try_get::<Option<i64>, _>(index)?.into(),
            "TEXT" => row.try_get::<Option<String>, _>(index)?.into(),
            "UUID" => row.try_get::<Option<Uuid>, _>(index)?.map(Vec::from).into(),
            _ => row.try_get::<Option<Vec<u8>>, _>(index)?.into(),
        })
    };
    row.columns().iter().enumerate().map(cell).collect()
}

fn column<T: FromSql>(rows: &Rows, index: usize) -> Result<Vec<Option<T>>, Error> {
    let cells = rows
        .iter()
        .map(|row| Option::column_result((&row[index]).into()));
    cells
        .collect::<Result<_, _>>()
        .map_err(|_| corrupt("value"))
}
