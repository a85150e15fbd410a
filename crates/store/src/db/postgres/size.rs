//! Estimates what the tables hold. Their files say little, since Postgres reuses the space of
//! deleted rows but seldom gives it back.

use sqlx::{AssertSqlSafe, Row};

use super::CheckedOut;
use crate::db::{Usage, migrations};
use crate::error::Error;

/// A smaller table is read whole.
const SAMPLED_BYTES: i64 = 4 << 20;
/// A row's header and its index entries.
const ROW_OVERHEAD: i64 = 128;

impl CheckedOut {
    pub(in crate::db) async fn usage(&mut self) -> Result<Usage, Error> {
        let estimates = Vec::from_iter(migrations::tables().map(estimate));
        let sql = format!("SELECT ({})::bigint", estimates.join(" + "));
        let rows = self.fetch(sqlx::query(AssertSqlSafe(sql))).await?;
        let used = rows.first().map_or(Ok(0), |row| row.try_get(0))?;
        Ok(Usage {
            used: i64::cast_unsigned(used),
            ..Usage::default()
        })
    }
}

/// SQL that estimates a table's size. It always samples the same pages. Otherwise the estimate would
/// fluctuate, and each low one would let a flood store more.
fn estimate(table: &str) -> String {
    let share = format!("least(1, {SAMPLED_BYTES}.0 / (pg_relation_size('{table}') + 1))");
    // Measuring these tables' rows would read their large values.
    let size = match table {
        "messages" | "history" | "history_log" => "size",
        _ => "pg_column_size(sampled.*)",
    };
    format!(
        "(SELECT coalesce(sum({size} + {ROW_OVERHEAD}), 0) / {share}
          FROM {table} sampled TABLESAMPLE SYSTEM (100 * {share}) REPEATABLE (0))"
    )
}
