use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use sqlx::{AssertSqlSafe, Connection, PgConnection, SqliteConnection};
use tempfile::TempDir;

use super::{Backend, Device, Endpoint, Port, Process, Value, pushbell};

/// `pushbell serve` in a folder of its own.
pub(crate) struct Server {
    pub(crate) process: Process,
    pub(crate) backend: Backend,
    launcher: Vec<String>,
    flags: Vec<String>,
    port: Port,
    folder: TempDir,
}

impl Server {
    pub(crate) async fn start() -> Self {
        Self::on(Backend::Sqlite).await
    }

    pub(crate) async fn on(backend: Backend) -> Self {
        Self::with(backend, &[]).await
    }

    pub(crate) async fn with(backend: Backend, flags: &[&str]) -> Self {
        Self::under(&[""; 0], backend, flags).await
    }

    /// `launcher` is a command that ends by executing its last arguments.
    pub(crate) async fn under(
        launcher: &[impl AsRef<str>],
        backend: Backend,
        flags: &[&str],
    ) -> Self {
        let launcher: Vec<_> = launcher
            .iter()
            .map(|word| word.as_ref().to_owned())
            .collect();
        let (folder, port) = (tempfile::tempdir().unwrap(), Port::reserve());
        let process = serve(&launcher, &backend, folder.path(), &port, flags).await;
        let flags = flags.iter().map(|&flag| flag.to_owned()).collect();
        Self {
            process,
            backend,
            launcher,
            flags,
            port,
            folder,
        }
    }

    pub(crate) async fn kill_and_restart(&mut self) {
        let flags = self.flags.clone();
        self.restart_with(&Vec::from_iter(flags.iter().map(String::as_str)))
            .await;
    }

    pub(crate) async fn restart_with(&mut self, flags: &[&str]) {
        self.process.kill();
        self.process = serve(
            &self.launcher,
            &self.backend,
            self.folder(),
            &self.port,
            flags,
        )
        .await;
    }

    /// Stops the server and deletes its database, but not its key.
    pub(crate) async fn lose_database(&mut self) {
        self.process.kill();
        match &self.backend {
            Backend::Sqlite => ["", "-wal", "-shm"].iter().for_each(|suffix| {
                std::fs::remove_file(self.data_file(&format!("pushbell.db{suffix}"))).unwrap();
            }),
            Backend::Postgres(database) => database.wipe().await,
        }
    }

    /// An operator's command on this server's state.
    pub(crate) fn command(&self, arguments: &[&str]) -> Command {
        on_state(&self.backend, self.folder(), arguments)
    }

    /// Runs an operator's command that must succeed, with `--json`.
    pub(crate) async fn json(&self, arguments: &[&str]) -> Value {
        let output = Process::output(self.command(arguments).arg("--json")).await;
        serde_json::from_str(&output).unwrap()
    }

    /// Creates an access token. `arguments` are its name and any flags.
    pub(crate) async fn access_token(&self, arguments: &[&str]) -> String {
        let created = self
            .json(&[&["access", "create"], arguments].concat())
            .await;
        created["token"].as_str().unwrap().to_owned()
    }

    /// A browser with one subscription, made with an access token.
    pub(crate) async fn subscriber_with(&self, token: &str) -> (Device, Endpoint) {
        let url = self.socket_url(&format!("/t/{token}/"));
        let mut browser = Device::connect(&url).await.greeted().await;
        let endpoint = browser.subscribe().await;
        (browser, endpoint)
    }

    /// Changes the database behind the server's back.
    pub(crate) async fn sql(&self, sql: &str) {
        run_sql(&self.backend, &self.data_file("pushbell.db"), sql).await;
    }

    /// The number of rows in a table, which may be followed by a condition.
    pub(crate) async fn count(&self, rows: &str) -> i64 {
        let sql = AssertSqlSafe(format!("SELECT count(*) FROM {rows}"));
        match &self.backend {
            Backend::Sqlite => {
                let file = self.data_file("pushbell.db");
                let mut db = SqliteConnection::connect(file.to_str().unwrap())
                    .await
                    .unwrap();
                let count = sqlx::query_scalar(sql).fetch_one(&mut db).await.unwrap();
                db.close().await.unwrap();
                count
            }
            Backend::Postgres(database) => {
                let mut db = PgConnection::connect(database.url().as_str())
                    .await
                    .unwrap();
                sqlx::query_scalar(sql).fetch_one(&mut db).await.unwrap()
            }
        }
    }

    /// Runs `pushbell check`.
    pub(crate) async fn assert_consistent(&self) {
        let output = Process::output(&mut self.command(&["check"])).await;
        assert_eq!(output, "The database is consistent.\n");
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.port.address()
    }

    pub(crate) fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address())
    }

    pub(crate) fn socket_url(&self, path: &str) -> String {
        format!("ws://{}{path}", self.address())
    }

    pub(crate) fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub(crate) fn data_file(&self, name: &str) -> PathBuf {
        self.folder().join("pushbell-data").join(name)
    }

    /// A new device at `/`, after its hello.
    pub(crate) async fn browser(&self) -> Device {
        Device::connect(&self.socket_url("/")).await.greeted().await
    }

    /// A new device at `/v1/`, after its hello.
    pub(crate) async fn phone(&self) -> Device {
        Device::connect(&self.socket_url("/v1/"))
            .await
            .greeted()
            .await
    }

    /// A new, empty group.
    pub(crate) async fn group(&self) -> Endpoint {
        let groups = Endpoint::new("", &self.url("/groups"));
        let created = groups.push("").send().await.is(200).json();
        groups.at(created["pushEndpoint"].as_str().unwrap())
    }

    /// A browser with one subscription.
    pub(crate) async fn subscriber(&self) -> (Device, Endpoint) {
        let mut browser = self.browser().await;
        let endpoint = browser.subscribe().await;
        (browser, endpoint)
    }
}

/// `file` is the database if `backend` is SQLite.
pub(crate) async fn run_sql(backend: &Backend, file: &Path, sql: &str) {
    let sql = sqlx::raw_sql(AssertSqlSafe(sql));
    match backend {
        Backend::Sqlite => {
            let mut db = SqliteConnection::connect(file.to_str().unwrap())
                .await
                .unwrap();
            sql.execute(&mut db).await.unwrap();
            db.close().await.unwrap();
        }
        Backend::Postgres(database) => {
            let mut db = PgConnection::connect(database.url().as_str())
                .await
                .unwrap();
            sql.execute(&mut db).await.unwrap();
        }
    }
}

fn on_state(backend: &Backend, folder: &Path, arguments: &[&str]) -> Command {
    let mut command = pushbell(folder, arguments);
    if let Backend::Postgres(database) = backend {
        command.args(["--database", database.url().as_str()]);
    }
    command
}

async fn serve(
    launcher: &[String],
    backend: &Backend,
    folder: &Path,
    port: &Port,
    flags: &[&str],
) -> Process {
    let address = port.address().to_string();
    let mut serve = on_state(
        backend,
        folder,
        &[&["serve", "--listen", &address], flags].concat(),
    );
    let [program, words @ ..] = launcher else {
        return ready(&mut serve).await;
    };
    let mut launch = Command::new(program);
    launch.current_dir(folder).env_clear().args(words);
    ready(launch.arg(serve.get_program()).args(serve.get_args())).await
}

pub(crate) async fn ready(command: &mut Command) -> Process {
    let mut process = Process::spawn(command);
    process.says("send subscription.json").await;
    process
}
