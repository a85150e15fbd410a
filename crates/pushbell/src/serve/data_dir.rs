//! The files of a data folder.

use std::fs::{DirBuilder, File, OpenOptions, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use pushbell_protocol::SecretKey;

use crate::files;

pub(super) struct DataDir {
    path: PathBuf,
    /// Held for as long as the server runs; the system lets go of it after a crash.
    lock: Option<File>,
}

impl DataDir {
    pub(super) fn create(path: &Path) -> Result<Self> {
        let mut folder = DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut folder, 0o700);
        let created = folder.recursive(true).create(path);
        created.with_context(|| format!("cannot create the data folder {}", path.display()))?;
        Ok(Self {
            path: path.to_owned(),
            lock: None,
        })
    }

    /// Returns the SQLite file, unless another server has it. Two would not see each other's devices.
    pub(super) fn claim_database(&mut self) -> Result<PathBuf> {
        let cannot_write = || format!("cannot write in the data folder {}", self.path.display());
        let lock = open_private(&self.path.join("pushbell.lock")).with_context(cannot_write)?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "another `pushbell serve` is using {}; stop it, or choose another --data-dir",
                    self.path.display()
                )
            }
            result => result.with_context(cannot_write)?,
        }
        // It will hold UAIDs and the key, and SQLite gives its other files the same mode.
        let database = self.path.join("pushbell.db");
        open_private(&database).with_context(cannot_write)?;
        self.lock = Some(lock);
        Ok(database)
    }

    pub(super) fn saved_keys(&self) -> Result<Vec<SecretKey>> {
        let path = self.key_file();
        match path.exists() {
            true => files::load("secret key", &path, |text| {
                text.split_whitespace()
                    .map(str::parse)
                    .collect::<Result<_, _>>()
            }),
            false => Ok(Vec::new()),
        }
    }

    pub(super) fn save_keys(&self, keys: &[SecretKey]) -> Result<()> {
        if self.saved_keys()? == keys {
            return Ok(());
        }
        let lines: String = keys.iter().map(|key| key.expose() + "\n").collect();
        files::write_private(&self.key_file(), &lines)
    }

    fn key_file(&self) -> PathBuf {
        self.path.join("secret.key")
    }

    pub(super) fn ca_certificate(&self) -> PathBuf {
        self.path.join("ca.pem")
    }

    pub(super) fn ca_key(&self) -> PathBuf {
        self.path.join("ca.key")
    }
}

fn open_private(path: &Path) -> io::Result<File> {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.create(true).append(true).read(true).open(path)
}
