use std::collections::HashSet;
use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use super::{Backend, Server};

/// Simulates power cuts. The library in `power.c` keeps an image of what a process has synced, and a
/// cut replaces a folder's files with that.
///
/// It grants only what POSIX does: a file's contents last once the file is synced, and its creation,
/// renaming or deletion once its folder is.
pub(crate) struct Power {
    folder: TempDir,
}

impl Power {
    /// `None` on systems other than Linux.
    pub(crate) fn build() -> Option<Self> {
        if !cfg!(target_os = "linux") {
            pushbell_testkit::skip("The power cut", "it needs Linux");
            return None;
        }
        let power = Self {
            folder: tempfile::tempdir().unwrap(),
        };
        fs::create_dir(power.images()).unwrap();
        fs::write(power.folder.path().join("power.c"), include_str!("power.c")).unwrap();
        let compiled = Command::new("cc")
            .current_dir(&power.folder)
            .args(["-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"])
            .args(["-pthread", "-o", "power.so", "power.c"])
            .status();
        assert!(compiled.unwrap().success());
        Some(power)
    }

    /// A command that runs its further arguments with their syncs recorded.
    pub(crate) fn launcher(&self) -> [String; 3] {
        let library = self.folder.path().join("power.so");
        [
            "env".to_owned(),
            format!("LD_PRELOAD={}", library.display()),
            format!("POWER_IMAGES={}", self.images().display()),
        ]
    }

    pub(crate) async fn server(&self, flags: &[&str]) -> Server {
        Server::under(&self.launcher(), Backend::Sqlite, flags).await
    }

    /// Until the next cut, syncs report success and save nothing.
    pub(crate) fn ignore_syncs(&self) {
        fs::write(self.images().join("ignore-syncs"), "").unwrap();
    }

    /// Kills the server, and drops all that it has not synced in its data folder.
    pub(crate) fn cut(&self, server: &mut Server) {
        server.process.kill();
        self.drop_unsynced(&server.data_file(""));
    }

    /// `folder` must hold only files, and no process may be using them.
    pub(crate) fn drop_unsynced(&self, folder: &Path) {
        for path in entries(folder) {
            fs::remove_file(path).unwrap();
        }
        let list = self.image(&fs::metadata(folder).unwrap().ino().to_string(), "names");
        let names = String::from_utf8(read_or_empty(&list)).unwrap();
        let mut in_use = HashSet::from([list]);
        for (inode, name) in names.lines().map(|line| line.split_once(' ').unwrap()) {
            // The file keeps its inode and its mode, so its image is still valid after the cut.
            let (link, data) = (self.image(inode, "link"), self.image(inode, "data"));
            fs::write(&link, read_or_empty(&data)).unwrap();
            fs::hard_link(&link, folder.join(name)).unwrap();
            in_use.extend([link, data]);
        }
        for path in entries(&self.images()).filter(|path| !in_use.contains(path)) {
            fs::remove_file(path).unwrap();
        }
    }

    fn images(&self) -> PathBuf {
        self.folder.path().join("images")
    }

    fn image(&self, inode: &str, kind: &str) -> PathBuf {
        self.images().join(format!("{inode}.{kind}"))
    }
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let entries = fs::read_dir(folder).unwrap();
    entries.map(|entry| entry.unwrap().path())
}

/// What was never synced has no image.
fn read_or_empty(image: &Path) -> Vec<u8> {
    match fs::read(image) {
        Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
        contents => contents.unwrap(),
    }
}
