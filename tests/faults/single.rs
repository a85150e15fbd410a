//! The faults of one server on SQLite.

use std::time::Duration;

use fastrand::Rng;
use futures_util::future::join_all;
use tokio::task::block_in_place;
use tokio::time::sleep;

use super::phones::Bridge;
use super::workload::Workload;
use super::{FLAGS, System, interrupt};
use crate::support::*;

/// One server on SQLite, on a disk that can fill.
pub(super) struct Single {
    server: Server,
    /// A channel that nobody reads, with which to use up the room that SQLite's files still have.
    ballast: Endpoint,
    disk: Option<Disk>,
    bridge: Bridge,
}

impl Single {
    pub(super) async fn start() -> Self {
        let bridge = Bridge::start().await;
        let flags = [FLAGS, &bridge.flags(), &["--public-url", PUBLIC_URL]].concat();
        let disk = Disk::mount(400);
        let server = match &disk {
            Some(disk) => disk.server(&flags).await,
            None => Server::with(Backend::Sqlite, &flags).await,
        };
        let (_, ballast) = server.subscriber().await;
        let ballast = ballast.at(&ballast.url.replace(PUBLIC_URL, &server.url("")));
        Self {
            server,
            ballast,
            disk,
            bridge,
        }
    }
}

impl System for Single {
    async fn assert_invariants(&self) {
        match &self.disk {
            Some(disk) => drop(Process::output(&mut disk.command(&["check"])).await),
            None => self.server.assert_consistent().await,
        }
    }

    fn faults(&self) -> Vec<&'static str> {
        let faults = ["kill the server", "stop the server", "kill the server"].into_iter();
        faults
            .chain(self.disk.as_ref().map(|_| "fill the disk"))
            .collect()
    }

    async fn workload(&self, devices: usize, phones: usize, rng: &mut Rng) -> Workload {
        Workload::start(
            vec![self.server.socket_url("/")],
            vec![self.server.url("")],
            devices,
            self.bridge.register(&self.server, phones).await,
            rng,
        )
        .await
    }

    async fn suffer(&mut self, fault: &str, duration: Duration, _: &mut Rng) {
        let Some(disk) = self.disk.as_ref().filter(|_| fault == "fill the disk") else {
            return interrupt(&mut self.server, fault == "stop the server", duration).await;
        };
        block_in_place(|| disk.fill());
        let weigh = async |_| self.ballast.push([0; 5_000]).send().await.status;
        eventually("writes fail", async || {
            join_all((0..10).map(weigh)).await.contains(&503)
        })
        .await;
        sleep(duration).await;
        disk.free();
    }
}
