//! The faults of one server on SQLite.

use std::time::Duration;

use fastrand::Rng;
use futures_util::future::join_all;
use tokio::task::block_in_place;
use tokio::time::sleep;

use super::phones::Bridge;
use super::workload::Workload;
use super::{FLAGS, System, flood, interrupt};
use crate::support::*;

/// One server on SQLite, with a disk that can fill and a clock that can jump.
pub(super) struct Single {
    server: Server,
    /// A channel that nobody reads, with which to use up the room that SQLite's files still have.
    ballast: Endpoint,
    disk: Option<Disk>,
    clock: Option<Clock>,
    bridge: Bridge,
}

impl Single {
    pub(super) async fn start(store_bytes: &str) -> Self {
        let bridge = Bridge::start().await;
        let flags = [FLAGS, &bridge.flags(), &["--public-url", PUBLIC_URL]].concat();
        let flags = [&flags[..], &["--max-store-bytes", store_bytes]].concat();
        let (disk, clock) = (Disk::mount(400), Clock::find());
        let launcher = clock.as_ref().map(Clock::launcher).unwrap_or_default();
        let server = match &disk {
            Some(disk) => disk.server_under(&launcher, &flags).await,
            None => Server::under(&launcher, Backend::Sqlite, &flags).await,
        };
        let (_, ballast) = server.subscriber().await;
        let ballast = ballast.at(&ballast.url.replace(PUBLIC_URL, &server.url("")));
        Self {
            server,
            ballast,
            disk,
            clock,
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
        let faults = [
            "kill the server",
            "stop the server",
            "kill the server",
            "flood",
        ];
        let jumps = self
            .clock
            .iter()
            .flat_map(|_| ["set the clock ahead", "set the clock back"]);
        faults
            .into_iter()
            .chain(jumps)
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
        match fault {
            "fill the disk" => self.fill_disk(duration).await,
            "flood" => flood(&self.server, &self.server, duration).await,
            "set the clock ahead" => self.jump(90, "has jumped ahead", duration).await,
            "set the clock back" => self.jump(-90, "is behind", duration).await,
            _ => interrupt(&mut self.server, fault == "stop the server", duration).await,
        }
    }
}

impl Single {
    /// The server runs with the wrong clock from its start, and is corrected while it runs.
    async fn jump(&mut self, days: i32, warning: &str, duration: Duration) {
        let clock = self.clock.as_ref().unwrap();
        self.server.process.kill();
        clock.set_days_ahead(days);
        self.server.kill_and_restart().await;
        self.server.process.says(warning).await;
        // Longer than the pause between two passes of expiry.
        sleep(duration + Duration::from_millis(1_500)).await;
        clock.set_days_ahead(0);
        if days > 0 {
            self.server.process.says("has been set back").await;
        }
    }

    async fn fill_disk(&self, duration: Duration) {
        let disk = self.disk.as_ref().unwrap();
        let weigh = async |_| self.ballast.push([0; 5_000]).send().await.status;
        eventually("writes fail", async || {
            // Each time, since the server may give space back.
            block_in_place(|| disk.fill());
            join_all((0..10).map(weigh)).await.contains(&503)
        })
        .await;
        sleep(duration).await;
        disk.free();
    }
}
