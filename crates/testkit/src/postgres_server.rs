use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use url::Url;

use crate::{Port, skip};

/// Postgres refuses to run as root.
const NOBODY: u32 = 65534;
const READY: &str = "ready to accept connections";

/// Statics are never dropped, so a shell owns the server. Lines on its input alternately start and
/// crash the server. When this process exits, `read` fails and the shell cleans up.
const SUPERVISOR: &str = r#"
    trap '' INT
    while read _; do
        "$1/postgres" -D "$2/data" -h 127.0.0.1 -p "$3" -k '' -N 300 >>"$2/log" 2>&1 &
        read _
        kill -QUIT $!
        wait
        echo crashed >>"$2/log"
    done
    rm -rf "$2"
"#;

/// A throwaway Postgres server.
pub struct PostgresServer {
    supervisor: Child,
    folder: PathBuf,
    port: Port,
}

impl PostgresServer {
    /// Starts a server, or returns `None` on a machine with no Postgres.
    pub fn start() -> Option<Self> {
        Self::with_environment(&[])
    }

    /// Like [`PostgresServer::start`], with further variables in the server's environment.
    pub fn with_environment(variables: &[(&str, String)]) -> Option<Self> {
        let Some(programs) = find_programs() else {
            skip("Postgres", "there is no initdb");
            return None;
        };
        let folder = tempfile::tempdir().expect("a temporary folder").keep();
        let is_root = folder.metadata().is_ok_and(|folder| folder.uid() == 0);
        if is_root {
            chown(&folder, Some(NOBODY), Some(NOBODY)).expect("root may give a folder away");
        }
        let command = |program: PathBuf| {
            let mut command = Command::new(program);
            command.current_dir(&folder).env("LC_ALL", "C");
            if is_root {
                command.uid(NOBODY).gid(NOBODY);
            }
            command
        };

        let arguments = "-D data -U postgres -A trust -E UTF8 --no-sync".split(' ');
        let initdb = command(programs.join("initdb"))
            .args(arguments)
            .output()
            .expect("initdb runs");
        assert!(
            initdb.status.success(),
            "initdb failed: {}",
            String::from_utf8_lossy(&initdb.stderr)
        );

        let port = Port::reserve();
        let supervisor = command("/bin/sh".into())
            .args(["-c", SUPERVISOR, "sh"])
            .args([&programs, &folder])
            .arg(port.address().port().to_string())
            .envs(variables.iter().cloned())
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn();
        let server = Self {
            supervisor: supervisor.expect("sh runs"),
            folder,
            port,
        };
        server.restart();
        Some(server)
    }

    /// The URL of its first database.
    pub fn url(&self) -> Url {
        format!("postgres://postgres@{}/postgres", self.port.address())
            .parse()
            .expect("a URL")
    }

    /// Kills the server without a checkpoint, so anything not yet in its write-ahead log on disk is
    /// lost.
    pub fn crash(&self) {
        self.toggle("crashed").expect("the supervisor listens");
    }

    /// Undoes [`PostgresServer::crash`], and returns once it has recovered.
    pub fn restart(&self) {
        self.toggle(READY).expect("the supervisor listens");
    }

    fn toggle(&self, awaited: &str) -> io::Result<()> {
        let log = || fs::read_to_string(self.folder.join("log")).unwrap_or_default();
        let (before, deadline) = (
            log().matches(awaited).count(),
            Instant::now() + Duration::from_secs(120),
        );
        writeln!(self.supervisor.stdin.as_ref().expect("it is piped"))?;
        while log().matches(awaited).count() == before {
            assert!(
                Instant::now() < deadline,
                "Postgres never said {awaited:?}: {}",
                log()
            );
            thread::sleep(Duration::from_millis(20));
        }
        Ok(())
    }
}

impl Drop for PostgresServer {
    fn drop(&mut self) {
        // `wait` first closes the supervisor's input, which makes it exit.
        let _ = self.supervisor.wait();
    }
}

/// Debian keeps the server's programs off the PATH, in a folder per version.
fn find_programs() -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let versions = fs::read_dir("/usr/lib/postgresql")
        .into_iter()
        .flatten()
        .flatten();
    let mut folders =
        env::split_paths(&path).chain(versions.map(|version| version.path().join("bin")));
    folders.find(|folder| folder.join("initdb").is_file() && folder.join("postgres").is_file())
}
