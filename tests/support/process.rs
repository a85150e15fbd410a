use std::fs;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};

use tempfile::NamedTempFile;

use super::eventually;

/// The binary, in `folder`, with none of the developer's variables.
pub(crate) fn pushbell(folder: &Path, arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_pushbell"));
    command
        .current_dir(folder)
        .env_clear()
        .args(arguments)
        .stdin(Stdio::null());
    command
}

/// A running command, killed when dropped.
pub(crate) struct Process {
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Process {
    pub(crate) fn spawn(command: &mut Command) -> Self {
        let (stdout, stderr) = (NamedTempFile::new().unwrap(), NamedTempFile::new().unwrap());
        let child = command
            .stdout(stdout.reopen().unwrap())
            .stderr(stderr.reopen().unwrap())
            .spawn();
        Self {
            child: child.unwrap(),
            stdout,
            stderr,
        }
    }

    /// Runs a command that must succeed, and returns its standard output.
    pub(crate) async fn output(command: &mut Command) -> String {
        let mut process = Self::spawn(command);
        assert!(process.exit().await.success(), "{}", process.stderr());
        process.stdout()
    }

    /// Runs a command that must fail cleanly, and returns its standard error.
    pub(crate) async fn error(command: &mut Command) -> String {
        let mut process = Self::spawn(command);
        assert!(
            matches!(process.exit().await.code(), Some(1 | 2)),
            "{}",
            process.stderr()
        );
        process.stderr()
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    pub(crate) fn stdout(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stdout).unwrap()).into_owned()
    }

    pub(crate) fn stderr(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stderr).unwrap()).into_owned()
    }

    /// Waits for `text` on either stream.
    pub(crate) async fn says(&mut self, text: &str) {
        eventually(&format!("the process says {text:?}"), async || {
            let has_exited = self.child.try_wait().unwrap().is_some();
            let said = self.stdout() + &self.stderr();
            assert!(
                said.contains(text) || !has_exited,
                "it exited without saying {text:?}: {said}"
            );
            said.contains(text)
        })
        .await;
    }

    pub(crate) async fn exit(&mut self) -> ExitStatus {
        eventually("the process exits", async || {
            self.child.try_wait().unwrap().is_some()
        })
        .await;
        self.child.wait().unwrap()
    }

    /// `kill -9`.
    pub(crate) fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    pub(crate) async fn terminate(&mut self) -> ExitStatus {
        self.signal("TERM");
        self.exit().await
    }

    /// Returns once every thread has stopped, which on a busy machine is well after the signal.
    pub(crate) async fn stall(&self) {
        self.signal("STOP");
        eventually("the process has stopped", async || {
            let mut threads = fs::read_dir(format!("/proc/{}/task", self.child.id())).unwrap();
            threads.all(|thread| {
                let status = fs::read_to_string(thread.unwrap().path().join("status"));
                status.is_ok_and(|status| status.contains("(stopped)"))
            })
        })
        .await;
    }

    pub(crate) fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.child.id());
        let status = Command::new("sh").args(["-c", &kill]).status();
        assert!(status.unwrap().success());
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        let log = self.stderr();
        if std::thread::panicking() {
            eprintln!("--- the process's standard error ---\n{log}");
        } else {
            // A task's panic would not stop the server, so every story checks for one.
            assert!(!log.contains("panicked"), "{log}");
        }
    }
}
