//! Creates and migrates the file, once before the pool is used.

use std::fs::{self, File};
use std::path::Path;

use sqlx::sqlite::{SqliteAutoVacuum, SqliteConnectOptions, SqliteJournalMode};
use sqlx::{ConnectOptions, Connection, SqliteConnection};

use super::{ACQUIRE_TIMEOUT, identity, sibling};
use crate::db::migrations;
use crate::error::{Error, OpenError};

pub(super) async fn prepare(path: &Path, version: i64) -> Result<(), OpenError> {
    identity::check_log(path)?;
    identity::forget_replaced(path).map_err(Error::from)?;
    let mut options = SqliteConnectOptions::new();
    // Only for a new file: `auto_vacuum` takes effect only before the first table is created, and setting
    // it on an existing file would write to that file.
    if !path.metadata().is_ok_and(|file| file.len() > 0) {
        options = options.auto_vacuum(SqliteAutoVacuum::Incremental);
    }
    let mut first = options
        .filename(path)
        .create_if_missing(true)
        .journal_mode(SqliteJournalMode::Wal)
        .pragma("fullfsync", "on")
        .busy_timeout(ACQUIRE_TIMEOUT)
        .disable_statement_logging()
        .connect()
        .await?;
    // A new file has no such table.
    let stored = sqlx::query_scalar("SELECT max(version) FROM _sqlx_migrations");
    if let Ok(Some(stored)) = stored.fetch_one(&mut first).await
        && version > stored
    {
        keep_copy(&mut first, path, stored).await;
    }
    migrations::for_sqlite(version).run(&mut first).await?;
    Ok(first.close().await?)
}

/// An older release may not open the migrated file, so the operator needs a way back.
async fn keep_copy(connection: &mut SqliteConnection, path: &Path, version: i64) {
    let (copy, partial) = (
        sibling(path, &format!(".schema-{version}")),
        sibling(path, ".partial"),
    );
    let make = async {
        let file = path.metadata()?;
        // The migration needs space too.
        if fs4::available_space(path)? / 2 < file.len() {
            return Err(Error::from_text("the disk has too little room"));
        }
        File::create(&partial)?.set_permissions(file.permissions())?;
        let vacuum = sqlx::query("VACUUM INTO $1").bind(partial.to_string_lossy().into_owned());
        vacuum.execute(connection).await?;
        // Clears the random number that ties a database to its log (see `identity`). The write also syncs
        // the copy to disk.
        rusqlite::Connection::open(&partial)?.execute_batch("PRAGMA user_version = 0")?;
        fs::rename(&partial, &copy)?;
        Ok(identity::sync_folder_of(path)?)
    };
    match make.await {
        Ok(()) => tracing::info!(
            "migrating the database; {} is a copy from before, to delete once all is well",
            copy.display()
        ),
        Err(error) => {
            let _ = fs::remove_file(partial);
            tracing::warn!(%error, "migrating the database without keeping a copy");
        }
    }
}
