use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use pushbell_testkit::PostgresServer;
use tempfile::TempDir;

use super::{Backend, Server};

/// A wall clock that a story can set, through libfaketime. The monotonic clock stays true.
pub(crate) struct Clock {
    library: PathBuf,
    folder: TempDir,
}

impl Clock {
    /// `None` on a machine without libfaketime.
    pub(crate) fn find() -> Option<Self> {
        let architectures = fs::read_dir("/usr/lib").into_iter().flatten().flatten();
        let folders = architectures
            .map(|entry| entry.path())
            .chain(["/usr/lib".into(), "/usr/lib64".into()]);
        let mut libraries = folders.map(|folder| folder.join("faketime/libfaketimeMT.so.1"));
        let Some(library) = libraries.find(|library| library.exists()) else {
            pushbell_testkit::skip("A wrong clock", "there is no libfaketime");
            return None;
        };
        let clock = Self {
            library,
            folder: tempfile::tempdir().unwrap(),
        };
        clock.set_days_ahead(0);
        Some(clock)
    }

    /// A running process notices within two seconds.
    pub(crate) fn set_days_ahead(&self, days: i32) {
        let next = self.folder.path().join("next");
        fs::write(&next, format!("{days:+}d")).unwrap();
        fs::rename(next, self.file()).unwrap();
    }

    /// A command that runs its further arguments with this clock.
    pub(crate) fn launcher(&self) -> Vec<String> {
        let settings = self
            .variables()
            .map(|(name, value)| format!("{name}={value}"));
        [&["/usr/bin/env".to_owned()][..], &settings].concat()
    }

    pub(crate) fn postgres(&self) -> Option<PostgresServer> {
        // It runs as another user.
        fs::set_permissions(&self.folder, Permissions::from_mode(0o755)).unwrap();
        PostgresServer::with_environment(&self.variables())
    }

    pub(crate) fn variables(&self) -> [(&str, String); 5] {
        [
            ("LD_PRELOAD", self.library.display().to_string()),
            ("FAKETIME_TIMESTAMP_FILE", self.file().display().to_string()),
            ("FAKETIME_CACHE_DURATION", "1".to_owned()),
            ("FAKETIME_DONT_FAKE_MONOTONIC", "1".to_owned()),
            ("FAKETIME_DISABLE_SHM", "1".to_owned()),
        ]
    }

    pub(crate) async fn server(&self, backend: Backend, flags: &[&str]) -> Server {
        Server::under(&self.launcher(), backend, flags).await
    }

    fn file(&self) -> PathBuf {
        self.folder.path().join("offset")
    }
}
