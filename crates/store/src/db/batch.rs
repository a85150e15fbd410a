use std::fmt::Write;
use std::ops::Range;

use rusqlite::Statement;
use sqlx::query::Query;
use sqlx::{AssertSqlSafe, Postgres, postgres::PgArguments};
use uuid::Uuid;

/// Keeps a statement well under SQLite's limit of 32,766 parameters.
const ROWS_PER_STATEMENT: usize = 512;

/// Rows that a statement reads as the table `batch`. The first column must never be null.
pub(crate) struct Batch<'a, T> {
    rows: &'a [T],
    columns: Vec<(&'static str, Column<'a, T>)>,
}

enum Column<'a, T> {
    Uuid(fn(&'a T) -> Uuid),
    Int(fn(&'a T) -> Option<i64>),
    Text(fn(&'a T) -> Option<&'a str>),
    Blob(fn(&'a T) -> Option<&'a [u8]>),
}

impl<'a, T> Batch<'a, T> {
    pub(crate) fn of(rows: &'a [T]) -> Self {
        Self {
            rows,
            columns: Vec::new(),
        }
    }

    pub(crate) fn uuid(self, name: &'static str, value: fn(&'a T) -> Uuid) -> Self {
        self.column(name, Column::Uuid(value))
    }

    pub(crate) fn int(self, name: &'static str, value: fn(&'a T) -> Option<i64>) -> Self {
        self.column(name, Column::Int(value))
    }

    pub(crate) fn text(self, name: &'static str, value: fn(&'a T) -> Option<&'a str>) -> Self {
        self.column(name, Column::Text(value))
    }

    pub(crate) fn blob(self, name: &'static str, value: fn(&'a T) -> Option<&'a [u8]>) -> Self {
        self.column(name, Column::Blob(value))
    }

    fn column(mut self, name: &'static str, column: Column<'a, T>) -> Self {
        self.columns.push((name, column));
        self
    }

    /// Splits the rows into one range per statement. An empty batch has none.
    pub(super) fn chunks(&self) -> impl Iterator<Item = Range<usize>> + use<T> {
        let count = self.rows.len();
        let starts = (0..count).step_by(ROWS_PER_STATEMENT);
        starts.map(move |start| start..count.min(start + ROWS_PER_STATEMENT))
    }

    /// Binds one array per column, so that one prepared statement serves any number of rows.
    pub(super) fn for_postgres(
        &self,
        sql: &str,
        chunk: Range<usize>,
    ) -> Query<'a, Postgres, PgArguments> {
        let arrays: Vec<_> = (1..=self.columns.len()).map(|n| format!("${n}")).collect();
        let source = format!("SELECT * FROM unnest({})", arrays.join(","));
        let rows = &self.rows[chunk];
        let query = sqlx::query(AssertSqlSafe(self.statement(&source, sql)));
        self.columns
            .iter()
            .fold(query, |query, (_, column)| match column {
                Column::Uuid(value) => query.bind(rows.iter().map(value).collect::<Vec<_>>()),
                Column::Int(value) => query.bind(rows.iter().map(value).collect::<Vec<_>>()),
                Column::Text(value) => query.bind(rows.iter().map(value).collect::<Vec<_>>()),
                Column::Blob(value) => query.bind(rows.iter().map(value).collect::<Vec<_>>()),
            })
    }

    /// Reads a `VALUES` list. Null rows pad it to a power of two, so that ten prepared statements
    /// serve any number of rows.
    pub(super) fn for_sqlite(&self, sql: &str, rows: usize) -> String {
        let tuple = format!("(?{}),", ",?".repeat(self.columns.len() - 1));
        let tuples = tuple.repeat(rows.next_power_of_two());
        let source = format!(
            "SELECT * FROM (VALUES {}) WHERE column1 IS NOT NULL",
            tuples.trim_end_matches(',')
        );
        // Any error rolls the whole transaction back, so SQLite need not copy each page that it changes in
        // order to undo just this statement.
        match sql.strip_prefix("INSERT INTO") {
            Some(rest) => self.statement(&source, &format!("INSERT OR FAIL INTO{rest}")),
            None => self.statement(&source, sql),
        }
    }

    pub(super) fn bind(&self, to: &mut Statement<'_>, chunk: Range<usize>) -> rusqlite::Result<()> {
        let cells = self.rows[chunk]
            .iter()
            .flat_map(|row| self.columns.iter().map(move |(_, column)| (row, column)));
        for (number, (row, column)) in (1_usize..).zip(cells) {
            match column {
                Column::Uuid(value) => to.raw_bind_parameter(number, value(row).as_bytes()),
                Column::Int(value) => to.raw_bind_parameter(number, value(row)),
                Column::Text(value) => to.raw_bind_parameter(number, value(row)),
                Column::Blob(value) => to.raw_bind_parameter(number, value(row)),
            }?;
        }
        Ok(())
    }

    /// Safe from SQL injection, because it joins only literals and placeholders.
    fn statement(&self, source: &str, sql: &str) -> String {
        let mut text = String::from("WITH batch ");
        let mut separator = '(';
        for (name, _) in &self.columns {
            let _ = write!(text, "{separator}{name}");
            separator = ',';
        }
        let _ = write!(text, ") AS ({source}) {sql}");
        text
    }
}
