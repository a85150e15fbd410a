use std::path::Path;
use std::time::Duration;

use rusqlite::types::Value;
use rusqlite::{Connection, params_from_iter};

use super::{ROWS_PER_STEP, Rows, Table, TransferAccess, TransferTransaction};
use crate::db::{Access, connect_to_sqlite};
use crate::error::Error;

pub(super) struct Sqlite(Connection);

impl Sqlite {
    pub(super) fn begin(file: &Path, purpose: TransferAccess) -> Result<Self, Error> {
        let (access, begin) = match purpose {
            TransferAccess::Reading => (Access::Read, "BEGIN"),
            TransferAccess::Writing => (Access::Write, "BEGIN IMMEDIATE"),
        };
        let connection = connect_to_sqlite(file, access)?;
        connection.busy_timeout(Duration::from_secs(10))?;
        connection.execute_batch(begin)?;
        Ok(Self(connection))
    }

    pub(super) fn tables(&self) -> Result<Vec<Table>, Error> {
        let sql =
            "SELECT t.name, group_concat(c.name) FROM sqlite_schema t, pragma_table_info(t.name) c
                   WHERE t.type = 'table' AND t.name NOT LIKE 'sqlite%' GROUP BY t.name";
        let mut statement = self.0.prepare(sql)?;
        let tables = statement.query_map([], |row| {
            let columns = row
                .get::<_, String>(1)?
                .split(',')
                .map(String::from)
                .collect();
            Ok(Table {
                name: row.get(0)?,
                columns,
            })
        })?;
        Ok(tables.collect::<Result<_, _>>()?)
    }
}

impl TransferTransaction for Sqlite {
    fn execute(&mut self, sql: &str) -> Result<(), Error> {
        Ok(self.0.execute_batch(sql)?)
    }

    fn commit(&mut self) -> Result<(), Error> {
        self.execute("COMMIT")?;
        // Without a log, the copy can be read from a folder that nobody may write in. This fails if
        // another connection has the file open.
        let _ = self.execute("PRAGMA journal_mode = DELETE");
        Ok(())
    }

    fn count(&mut self, table: &Table) -> Result<u64, Error> {
        let sql = format!("SELECT count(*) FROM {}", table.name);
        Ok(self
            .0
            .query_row(&sql, [], |row| row.get(0).map(i64::cast_unsigned))?)
    }

    fn read(
        &mut self,
        table: &Table,
        take: &mut dyn FnMut(Rows) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let sql = format!("SELECT {} FROM {}", table.columns.join(","), table.name);
        let mut statement = self.0.prepare(&sql)?;
        let cells = |row: &rusqlite::Row<'_>| {
            (0..table.columns.len())
                .map(|index| row.get::<_, Value>(index))
                .collect()
        };
        let mut rows = statement.query_map([], cells)?.peekable();
        while rows.peek().is_some() {
            take(
                rows.by_ref()
                    .take(ROWS_PER_STEP)
                    .collect::<Result<_, _>>()?,
            )?;
        }
        Ok(())
    }

    fn write(&mut self, table: &Table, rows: Rows) -> Result<(), Error> {
        let (columns, placeholders) = (
            table.columns.join(","),
            vec!["?"; table.columns.len()].join(","),
        );
        let mut insert = self.0.prepare_cached(&format!(
            "INSERT INTO {} ({columns}) VALUES ({placeholders})",
            table.name
        ))?;
        for row in rows {
            insert.execute(params_from_iter(row))?;
        }
        Ok(())
    }
}
