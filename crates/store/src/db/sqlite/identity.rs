//! Notices a database file that has been replaced while its log stayed.
//!
//! A crash leaves the write-ahead log behind. If a backup is then copied over the database, SQLite
//! applies that log to the backup and corrupts it. So a server writes a random number into the
//! database's header and into a file beside the log, and deletes that file at a clean stop.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use rusqlite::OpenFlags;

use super::{CheckedOut, sibling};
use crate::error::{Error, OpenError};
use crate::random::random_i64;

/// Fails if the log beside `database` was written for another file.
pub(super) fn check_log(database: &Path) -> Result<(), OpenError> {
    let log = sibling(database, "-wal");
    match is_replaced(database) && log.metadata().is_ok_and(|log| log.len() > 0) {
        true => Err(OpenError::ForeignLog(database.to_owned())),
        false => Ok(()),
    }
}

/// Call this after [`check_log`], and before a new log is begun.
pub(super) fn forget_replaced(database: &Path) -> io::Result<()> {
    match is_replaced(database) {
        true => fs::remove_file(id_file(database)),
        false => Ok(()),
    }
}

/// The next start then picks a new number, so that a copy made now differs from the file in use.
pub(super) fn forget_if_closed(database: &Path) {
    if !sibling(database, "-wal").exists() {
        let _ = fs::remove_file(id_file(database));
    }
}

impl CheckedOut {
    /// Ties the log to this database file with a new random number. Does nothing if a number is still
    /// recorded from before a crash.
    pub(in crate::db) fn tie_log_to_file(&mut self) -> Result<(), Error> {
        let database = self.path.clone();
        if recorded_id(&database).is_some() {
            return Ok(());
        }
        // Without this sync, a power cut could bring back the deleted ID file, which holds the previous
        // number.
        sync_folder_of(&database)?;
        let id = random_i64() as i32 | 1;
        self.raw()?
            .execute_batch(&format!("PRAGMA user_version = {id}"))?;
        self.number("PRAGMA wal_checkpoint(FULL)")?;
        if header_id(&database) != Some(id) {
            return Err(Error::from_text("another program is reading the database"));
        }
        let mut file = File::create(id_file(&database))?;
        file.set_permissions(database.metadata()?.permissions())?;
        file.write_all(format!("{id}\n").as_bytes())?;
        file.sync_all()?;
        Ok(sync_folder_of(&database)?)
    }
}

fn is_replaced(database: &Path) -> bool {
    recorded_id(database).is_some_and(|id| header_id(database).is_some_and(|other| other != id))
}

fn id_file(database: &Path) -> PathBuf {
    sibling(database, "-id")
}

fn recorded_id(database: &Path) -> Option<i32> {
    let text = fs::read_to_string(id_file(database)).ok()?;
    text.strip_suffix('\n')?.parse().ok()
}

/// Reads the file alone, without its log. Only SQLite may open it: closing a file would drop the
/// locks of this process's other connections.
fn header_id(database: &Path) -> Option<i32> {
    let path = database.as_os_str().as_encoded_bytes().iter();
    let escaped = String::from_iter(path.map(|byte| format!("%{byte:02x}")));
    let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI;
    let file = rusqlite::Connection::open_with_flags(format!("file:{escaped}?immutable=1"), flags);
    let read =
        |file: rusqlite::Connection| file.query_row("PRAGMA user_version", [], |row| row.get(0));
    file.and_then(read).ok()
}

pub(super) fn sync_folder_of(file: &Path) -> io::Result<()> {
    if cfg!(unix) {
        File::open(file.with_file_name("."))?.sync_all()?;
    }
    Ok(())
}
