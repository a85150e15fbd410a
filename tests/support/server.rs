use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use super::{Backend, Device, Endpoint, Port, Process, pushbell};

/// `pushbell serve` in a folder of its own.
pub(crate) struct Server {
    pub(crate) process: Process,
    pub(crate) backend: Backend,
    command: Command,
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
        let (folder, port) = (tempfile::tempdir().unwrap(), Port::reserve());
        let mut command = pushbell(
            folder.path(),
            &["serve", "--listen", &port.address().to_string()],
        );
        if let Backend::Postgres(database) = &backend {
            command.args(["--database", database.url().as_str()]);
        }
        let process = ready(command.args(flags)).await;
        Self {
            process,
            backend,
            command,
            port,
            folder,
        }
    }

    pub(crate) async fn kill_and_restart(&mut self) {
        self.process.kill();
        self.process = ready(&mut self.command).await;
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

    /// A browser with one subscription.
    pub(crate) async fn subscriber(&self) -> (Device, Endpoint) {
        let mut browser = self.browser().await;
        let endpoint = browser.subscribe().await;
        (browser, endpoint)
    }
}

pub(crate) async fn ready(command: &mut Command) -> Process {
    let mut process = Process::spawn(command);
    process.says("send subscription.json").await;
    process
}
