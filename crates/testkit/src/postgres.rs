use std::cell::RefCell;
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use sqlx::{AssertSqlSafe, Connection, PgConnection};
use tokio::runtime::Runtime;
use url::Url;
use uuid::Uuid;

use crate::Port;

const URL_VARIABLE: &str = "PUSHBELL_TEST_POSTGRES_URL";
/// Postgres refuses to run as root.
const NOBODY: u32 = 65534;

/// Statics are never dropped, so a shell owns the server. Its `read` ends when this process does.
const SUPERVISOR: &str = r#"
    "$1/postgres" -D "$2/data" -h 127.0.0.1 -p "$3" -k '' -F -N 300 >"$2/log" 2>&1 &
    trap '' INT
    read _
    kill -QUIT $!
    wait
    rm -rf "$2"
"#;

static SERVER: LazyLock<Option<Server>> = LazyLock::new(Server::find);

/// An empty database, dropped with this value.
pub struct Postgres {
    server: &'static Server,
    name: String,
}

impl Postgres {
    /// Creates one, or returns `None` on a machine with no Postgres.
    pub async fn create() -> Option<Self> {
        let server = SERVER.as_ref()?;
        let name = format!("pushbell_test_{}", Uuid::new_v4().simple());
        server.run(format!("CREATE DATABASE {name}")).await;
        Some(Self { server, name })
    }

    /// Its `postgres://` URL.
    pub fn url(&self) -> Url {
        let mut url = self.server.url.clone();
        url.set_path(&self.name);
        url
    }

    /// Replaces it with an empty one.
    pub async fn wipe(&self) {
        self.server
            .run(format!("DROP DATABASE {} WITH (FORCE)", self.name))
            .await;
        self.server
            .run(format!("CREATE DATABASE {}", self.name))
            .await;
    }

    /// Ends every connection to it and refuses new ones, as a crashed server would.
    pub async fn go_down(&self) {
        let name = &self.name;
        self.server
            .run(format!("ALTER DATABASE {name} ALLOW_CONNECTIONS false"))
            .await;
        let end_all = format!(
            "SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity WHERE datname = '{name}'"
        );
        self.server.run(end_all).await;
    }

    /// Undoes [`Postgres::go_down`].
    pub async fn come_back(&self) {
        self.server
            .run(format!(
                "ALTER DATABASE {} ALLOW_CONNECTIONS true",
                self.name
            ))
            .await;
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        if self.server.throwaway.is_none() {
            LEFTOVERS.with_borrow_mut(|leftovers| {
                leftovers.push(Leftover(self.server, self.name.clone()))
            });
        }
    }
}

thread_local! {
    /// Dropped as the test's thread ends, when its runtime has closed every socket. Postgres would
    /// wait a minute for a connection that is stuck halfway through logging in.
    static LEFTOVERS: RefCell<Vec<Leftover>> = const { RefCell::new(Vec::new()) };
}

struct Leftover(&'static Server, String);

impl Drop for Leftover {
    fn drop(&mut self) {
        let (server, sql) = (self.0, format!("DROP DATABASE {} WITH (FORCE)", self.1));
        let _ =
            thread::spawn(move || Runtime::new().map(|runtime| runtime.block_on(server.run(sql))))
                .join();
    }
}

struct Server {
    url: Url,
    throwaway: Option<(Child, Port)>,
}

impl Server {
    fn find() -> Option<Self> {
        if let Some(url) = env::var(URL_VARIABLE).ok().filter(|url| !url.is_empty()) {
            return Some(Self {
                url: url.parse().expect("a postgres:// URL"),
                throwaway: None,
            });
        }
        let Some(programs) = find_programs() else {
            let missing = format!("there is no initdb, and {URL_VARIABLE} is not set");
            assert!(
                env::var_os("CI").is_none(),
                "CI has to test Postgres, but {missing}"
            );
            // Not `eprintln!`, whose output the test harness would hide.
            let _ = writeln!(
                io::stderr(),
                "\nPostgres was SKIPPED, so the postgres:: tests below check nothing: {missing}.\n"
            );
            return None;
        };
        Some(Self::start(programs))
    }

    fn start(programs: PathBuf) -> Self {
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

        let arguments = [
            "-D",
            "data",
            "-U",
            "postgres",
            "-A",
            "trust",
            "-E",
            "UTF8",
            "--no-sync",
        ];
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
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn();
        let url = format!("postgres://postgres@{}/postgres", port.address())
            .parse()
            .expect("a URL");
        let server = Self {
            url,
            throwaway: Some((supervisor.expect("sh runs"), port)),
        };

        let deadline = Instant::now() + Duration::from_secs(60);
        let log = || fs::read_to_string(folder.join("log")).unwrap_or_default();
        while !log().contains("ready to accept connections") {
            assert!(
                Instant::now() < deadline,
                "Postgres did not start: {}",
                log()
            );
            thread::sleep(Duration::from_millis(20));
        }
        server
    }

    async fn run(&self, sql: String) {
        let mut connection = PgConnection::connect(self.url.as_str())
            .await
            .expect("Postgres answers");
        sqlx::raw_sql(AssertSqlSafe(sql))
            .execute(&mut connection)
            .await
            .expect("the statement succeeds");
        let _ = connection.close().await;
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
