//! The files of `migrations/`, as `build.rs` lists them.

use sqlx::SqlSafeStr;
use sqlx::migrate::{Migration, MigrationType, Migrator};

/// Each migration's version, title and SQL.
type Files = &'static [(i64, &'static str, &'static str)];

const POSTGRES: Files = include!(concat!(env!("OUT_DIR"), "/postgres.rs"));
const SQLITE: Files = include!(concat!(env!("OUT_DIR"), "/sqlite.rs"));

pub(super) fn for_postgres(up_to: i64) -> Migrator {
    migrator(POSTGRES, up_to)
}

pub(super) fn for_sqlite(up_to: i64) -> Migrator {
    migrator(SQLITE, up_to)
}

/// The version of this release's schema, which is the same on both databases.
pub(crate) fn newest() -> i64 {
    POSTGRES.last().map_or(0, |&(version, ..)| version)
}

/// The name of each table that the migrations create.
pub(super) fn tables() -> impl Iterator<Item = &'static str> {
    let lines = POSTGRES.iter().flat_map(|(.., sql)| sql.lines());
    lines.filter_map(|line| line.strip_prefix("CREATE TABLE ")?.split(' ').next())
}

fn migrator(files: Files, up_to: i64) -> Migrator {
    let due = files.iter().filter(|&&(version, ..)| version <= up_to);
    let migrations = due.map(|&(version, title, sql)| {
        let (kind, skips_transaction) = (MigrationType::Simple, false);
        Migration::new(
            version,
            title.into(),
            kind,
            sql.into_sql_str(),
            skips_transaction,
        )
    });
    let mut migrator = Migrator::with_migrations(migrations.collect());
    // Unknown migrations are allowed here: `schema::read` decides whether a newer schema is usable.
    migrator.set_ignore_missing(true);
    migrator
}
