use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use super::{Backend, Server};

/// A small file system, in a mount namespace of its own.
pub(crate) struct Disk {
    holder: Child,
    mount_point: TempDir,
}

impl Disk {
    /// `None` where users may not make namespaces.
    pub(crate) fn mount(megabytes: u32) -> Option<Self> {
        let mount_point = tempfile::tempdir().unwrap();
        let hold =
            format!(r#"mount -t tmpfs -o size={megabytes}m tmpfs "$0" && echo mounted && read _"#);
        let mut command = Command::new("unshare");
        command
            .args(["--map-root-user", "--mount", "sh", "-c", &hold])
            .arg(mount_point.path());
        let holder = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .ok();
        let disk = holder
            .map(|holder| Self {
                holder,
                mount_point,
            })
            .and_then(|mut disk| {
                let said = BufReader::new(disk.holder.stdout.take()?).lines().next();
                said.is_some().then_some(disk)
            });
        if disk.is_none() {
            let _ = writeln!(
                io::stderr(),
                "\nThe full disk was SKIPPED: `unshare --map-root-user --mount` fails.\n"
            );
        }
        disk
    }

    /// A server whose data folder is on this disk.
    pub(crate) async fn server(&self, flags: &[&str]) -> Server {
        self.server_under(&[], flags).await
    }

    /// `launcher` is as for [`Server::under`].
    pub(crate) async fn server_under(&self, launcher: &[String], flags: &[&str]) -> Server {
        let (launcher, data) = ([&self.enter(), launcher].concat(), self.data_dir());
        let flags = [&["--data-dir", &data], flags].concat();
        Server::under(&launcher, Backend::Sqlite, &flags).await
    }

    /// A command on that data folder.
    pub(crate) fn command(&self, arguments: &[&str]) -> Command {
        let [program, words @ ..] = self.enter();
        let mut command = Command::new(program);
        command.args(words).arg(env!("CARGO_BIN_EXE_pushbell"));
        command
            .args(arguments)
            .args(["--data-dir", &self.data_dir()]);
        command
    }

    /// Runs a program where the disk is mounted.
    fn enter(&self) -> [String; 6] {
        let holder = self.holder.id().to_string();
        [
            "nsenter",
            "--user",
            "--mount",
            "--preserve-credentials",
            "--target",
            &holder,
        ]
        .map(String::from)
    }

    fn data_dir(&self) -> String {
        self.mount_point.path().join("data").display().to_string()
    }

    /// Copies a file into the data folder.
    pub(crate) fn copy_in(&self, file: &Path) {
        let folder = self.root().join("data");
        fs::create_dir_all(&folder).unwrap();
        fs::copy(file, folder.join(file.file_name().unwrap())).unwrap();
    }

    pub(crate) fn fill(&self) {
        let mut filler = File::options()
            .create(true)
            .append(true)
            .open(self.filler())
            .unwrap();
        let block = vec![0; 1 << 20];
        let full = std::iter::repeat_with(|| filler.write_all(&block)).find_map(Result::err);
        assert_eq!(full.unwrap().kind(), ErrorKind::StorageFull);
    }

    pub(crate) fn free(&self) {
        fs::remove_file(self.filler()).unwrap();
    }

    /// The size of a file in the data folder.
    pub(crate) fn size_of(&self, name: &str) -> u64 {
        self.root()
            .join("data")
            .join(name)
            .metadata()
            .unwrap()
            .len()
    }

    fn filler(&self) -> PathBuf {
        self.root().join("filler")
    }

    /// The mount point, as seen from outside its namespace.
    fn root(&self) -> PathBuf {
        let mount_point = self.mount_point.path().display();
        format!("/proc/{}/root{mount_point}", self.holder.id()).into()
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = self.holder.wait();
    }
}
