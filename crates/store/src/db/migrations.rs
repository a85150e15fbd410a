//! The files of `migrations/`, as `build.rs` lists them.

use sqlx::SqlSafeStr;
use sqlx::migrate::{Migration, MigrationType, Migrator};

pub(super) fn for_postgres() -> Migrator {
    migrator(include!(concat!(env!("OUT_DIR"), "/postgres.rs")))
}

pub(super) fn for_sqlite() -> Migrator {
    migrator(include!(concat!(env!("OUT_DIR"), "/sqlite.rs")))
}

fn migrator(files: &[(i64, &'static str, &'static str)]) -> Migrator {
    let migrations = files.iter().map(|&(version, title, sql)| {
        let (kind, skips_transaction) = (MigrationType::Simple, false);
        Migration::new(
            version,
            title.into(),
            kind,
            sql.into_sql_str(),
            skips_transaction,
        )
    });
    Migrator::with_migrations(migrations.collect())
}
