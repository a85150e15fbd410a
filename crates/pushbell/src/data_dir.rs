//! The files of a data folder.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use pushbell_protocol::SecretKey;
use pushbell_store::{Keys, LocalKeys};

use crate::files;

pub(crate) struct DataDir {
    path: PathBuf,
}

impl DataDir {
    pub(crate) fn at(path: &Path) -> Self {
        Self {
            path: path.to_owned(),
        }
    }

    pub(crate) fn create(&self) -> Result<()> {
        let path = &self.path;
        let mut folder = DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut folder, 0o700);
        let created = folder.recursive(true).create(path);
        created.with_context(|| {
            format!(
                "cannot create the data folder {}; choose another with --data-dir",
                path.display()
            )
        })
    }

    /// Locks the SQLite database until the file is dropped or the process ends. Two servers on one file
    /// would not see each other's devices.
    pub(crate) fn lock_database(&self) -> Result<File> {
        let cannot_write = || self.cannot_write();
        let lock = open_private(&self.lock_file()).with_context(cannot_write)?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "another `pushbell serve` is using {}; stop it, or choose another --data-dir",
                    self.path.display()
                )
            }
            result => result.with_context(cannot_write)?,
        }
        self.create_database()?;
        Ok(lock)
    }

    /// False for a backup that nothing has used yet.
    pub(crate) fn is_live(&self) -> bool {
        self.lock_file().exists()
    }

    fn lock_file(&self) -> PathBuf {
        self.path.join("pushbell.lock")
    }

    /// Records that the SQLite database is out of date, and where its data is now.
    pub(crate) fn mark_moved(&self, target: &str) -> Result<()> {
        files::write_private(&self.moved_file(), &format!("{target}\n"))
    }

    /// Marks the folder of a server on Postgres, in case `--database` is forgotten. A backup stays as it is.
    pub(crate) fn mark_on_postgres(&self) -> Result<()> {
        let is_backup = self.database().exists() && !self.is_live();
        match is_backup || self.moved_file().exists() {
            true => Ok(()),
            false => self.mark_moved("Postgres"),
        }
    }

    /// A server on the stale file, or on a new one, would make devices drop their subscriptions.
    pub(crate) fn check_not_moved(&self) -> Result<()> {
        if let Some(target) = self.moved_to() {
            bail!(
                "the data of {} is in {target}; give its URL in --database. \
                 To use SQLite anyway, without what is there, delete {}",
                self.path.display(),
                self.moved_file().display()
            );
        }
        Ok(())
    }

    pub(crate) fn moved_to(&self) -> Option<String> {
        let file = self.moved_file();
        let read = || {
            files::read_text(&file)
                .unwrap_or_default()
                .trim()
                .to_owned()
        };
        file.exists().then(read)
    }

    fn moved_file(&self) -> PathBuf {
        self.path.join("moved-to")
    }

    /// Creates the file with mode 0600, since it will hold UAIDs and the key. SQLite gives its other files
    /// the same mode.
    pub(crate) fn create_database(&self) -> Result<()> {
        open_private(&self.database())
            .map(drop)
            .with_context(|| self.cannot_write())
    }

    /// Fails now, rather than when something is due to be saved.
    pub(crate) fn check_writable(&self) -> Result<()> {
        let probe = tempfile::tempfile_in(&self.path);
        probe.map(drop).with_context(|| self.cannot_write())
    }

    fn cannot_write(&self) -> String {
        format!(
            "cannot write in the data folder {}; give it to this user, or choose another with --data-dir",
            self.path.display()
        )
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// The database's log, the log's index, and the number that ties the log to the database.
    pub(crate) fn log_files(&self) -> [PathBuf; 3] {
        ["wal", "shm", "id"].map(|suffix| self.path.join(format!("pushbell.db-{suffix}")))
    }

    pub(crate) fn database(&self) -> PathBuf {
        self.path.join("pushbell.db")
    }

    pub(crate) fn local_keys(&self, given: Vec<SecretKey>) -> Result<LocalKeys> {
        let mut keys = LocalKeys::default();
        keys.given = given;
        if self.key_file().exists() {
            let parse = |text: &str| {
                text.split_whitespace()
                    .map(str::parse)
                    .collect::<Result<_, _>>()
            };
            keys.saved = files::load("secret key", &self.key_file(), parse)?;
        }
        Ok(keys)
    }

    /// Writes the generated keys, if they differ from `before`.
    pub(crate) fn save_keys(&self, keys: &Keys, before: &LocalKeys) -> Result<()> {
        if before.saved != keys.generated {
            self.write_keys(&keys.generated)?;
        }
        Ok(())
    }

    pub(crate) fn write_keys(&self, keys: &[SecretKey]) -> Result<()> {
        let lines: String = keys.iter().map(|key| key.expose() + "\n").collect();
        files::write_private(&self.key_file(), &lines)
    }

    fn key_file(&self) -> PathBuf {
        self.path.join("secret.key")
    }

    pub(crate) fn admin_token(&self) -> PathBuf {
        self.path.join("admin.token")
    }

    /// Where the running server's operator API is.
    pub(crate) fn admin_url(&self) -> PathBuf {
        self.path.join("admin.url")
    }

    pub(crate) fn acme(&self, name: &str) -> PathBuf {
        self.path.join(format!("acme-{name}"))
    }

    /// Copies the keys and certificates, which are all that is worth keeping beside the database.
    pub(crate) fn copy_credentials(&self, to: &Self) -> Result<()> {
        // With Postgres, a command may run where there is no folder.
        if !self.path.exists() {
            return Ok(());
        }
        let entries = fs::read_dir(&self.path)
            .with_context(|| format!("cannot list {}", self.path.display()))?;
        for entry in entries {
            let entry = entry?;
            let (name, path) = (entry.file_name(), entry.path());
            let named = [
                self.key_file(),
                self.ca_key(),
                self.ca_certificate(),
                self.admin_token(),
            ];
            if named.contains(&path) || name.to_string_lossy().starts_with("acme-") {
                let text = files::load("file", &path, |text| anyhow::Ok(text.to_owned()))?;
                files::write_private(&to.path.join(name), &text)?;
            }
        }
        Ok(())
    }

    pub(crate) fn ca_certificate(&self) -> PathBuf {
        self.path.join("ca.pem")
    }

    pub(crate) fn ca_key(&self) -> PathBuf {
        self.path.join("ca.key")
    }
}

fn open_private(path: &Path) -> io::Result<File> {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.create(true).append(true).read(true).open(path)
}
