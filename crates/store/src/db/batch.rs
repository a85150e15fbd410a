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
    pub(super) table: Table<'a>,
}

/// A [`Batch`] without the type of its rows, so that the code which runs it is compiled once.
pub(super) struct Table<'a> {
    rows: usize,
    columns: Vec<(&'static str, Column<'a>)>,
}

enum Column<'a> {
    Uuid(Cells<'a, Uuid>),
    Int(Cells<'a, Option<i64>>),
    Text(Cells<'a, Option<&'a str>>),
    Blob(Cells<'a, Option<&'a [u8]>>),
}

/// A column's value in the row with this index.
type Cells<'a, V> = Box<dyn Fn(usize) -> V + Send + Sync + 'a>;

impl<'a, T: Sync> Batch<'a, T> {
    pub(crate) fn of(rows: &'a [T]) -> Self {
        let table = Table {
            rows: rows.len(),
            columns: Vec::new(),
        };
        Self { rows, table }
    }

    pub(crate) fn uuid(self, name: &'static str, value: fn(&'a T) -> Uuid) -> Self {
        self.column(name, Column::Uuid, value)
    }

    pub(crate) fn int(self, name: &'static str, value: fn(&'a T) -> Option<i64>) -> Self {
        self.column(name, Column::Int, value)
    }

    pub(crate) fn text(self, name: &'static str, value: fn(&'a T) -> Option<&'a str>) -> Self {
        self.column(name, Column::Text, value)
    }

    pub(crate) fn blob(self, name: &'static str, value: fn(&'a T) -> Option<&'a [u8]>) -> Self {
        self.column(name, Column::Blob, value)
    }

    fn column<V: 'a>(
        mut self,
        name: &'static str,
        kind: fn(Cells<'a, V>) -> Column<'a>,
        value: fn(&'a T) -> V,
    ) -> Self {
        let rows = self.rows;
        let cells = Box::new(move |index: usize| value(&rows[index]));
        self.table.columns.push((name, kind(cells)));
        self
    }
}

impl Table<'_> {
    /// Splits the rows into one range per statement. An empty batch has none.
    pub(super) fn chunks(&self) -> impl Iterator<Item = Range<usize>> + use<> {
        let count = self.rows;
        let starts = (0..count).step_by(ROWS_PER_STATEMENT);
        starts.map(move |start| start..count.min(start + ROWS_PER_STATEMENT))
    }

    /// Binds one array per column, so that one prepared statement serves any number of rows.
    pub(super) fn for_postgres(
        &self,
        sql: &str,
        chunk: Range<usize>,
    ) -> Query<'static, Postgres, PgArguments> {
        let arrays = Vec::from_iter((1..=self.columns.len()).map(|n| format!("unnest(${n})")));
        let source = format!("SELECT {}", arrays.join(","));
        // Postgres may plan a join from either side, but always looks an array's elements up in the index.
        let sql = sql.replace(
            "IN (SELECT device FROM batch)",
            "= ANY(ARRAY(SELECT device FROM batch))",
        );
        let query = sqlx::query(AssertSqlSafe(self.statement(&source, &sql)));
        self.columns
            .iter()
            .fold(query, |query, (_, column)| match column {
                Column::Uuid(value) => query.bind(Vec::from_iter(chunk.clone().map(value))),
                Column::Int(value) => query.bind(Vec::from_iter(chunk.clone().map(value))),
                Column::Text(value) => query.bind(Vec::from_iter(chunk.clone().map(value))),
                Column::Blob(value) => query.bind(Vec::from_iter(chunk.clone().map(value))),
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
        let cells = chunk.flat_map(|row| self.columns.iter().map(move |(_, column)| (row, column)));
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
