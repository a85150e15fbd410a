//! The faults of a cluster on Postgres.

use std::time::Duration;

use fastrand::Rng;
use futures_util::future::join_all;
use pushbell_testkit::PostgresServer;
use tokio::task::block_in_place;
use tokio::time::sleep;

use super::phones::Bridge;
use super::workload::Workload;
use super::{FLAGS, System, flood, interrupt};
use crate::support::*;

/// Two nodes of each role.
pub(super) struct Cluster {
    nodes: Vec<Node>,
    /// One per node, if the machine can fake a clock.
    clocks: Vec<Clock>,
    postgres: PostgresServer,
    bridge: Bridge,
}

impl Cluster {
    pub(super) async fn start(store_bytes: &str) -> Option<Self> {
        let postgres = block_in_place(PostgresServer::start)?;
        let roles = ["connection", "connection", "endpoint", "endpoint"];
        let bridge = Bridge::start().await;
        let own = ["--retry-interval", "5m", "--max-store-bytes", store_bytes];
        let flags = [FLAGS, &bridge.flags(), &own].concat();
        let clocks = Vec::from_iter(roles.iter().filter_map(|_| Clock::find()));
        let start = async |(index, role): (usize, &str)| {
            let launcher = clocks.get(index).map(Clock::launcher).unwrap_or_default();
            Node::under(&launcher, postgres.url(), role, &flags).await
        };
        let nodes = join_all(roles.into_iter().enumerate().map(start)).await;
        Some(Self {
            nodes,
            clocks,
            postgres,
            bridge,
        })
    }

    pub(super) fn endpoints(&self) -> &[Node] {
        &self.nodes[2..]
    }
}

impl System for Cluster {
    async fn assert_invariants(&self) {
        let mut check = pushbell(
            self.nodes[0].folder(),
            &["check", "--database", self.postgres.url().as_str()],
        );
        Process::output(&mut check).await;
    }

    fn faults(&self) -> Vec<&'static str> {
        let mut faults = vec![
            "kill a connection node",
            "kill an endpoint node",
            "stop a node",
            "crash Postgres",
            "cut a link",
            "blackhole a link",
            "flood",
        ];
        faults.extend(self.clocks.first().map(|_| "set a node's clock"));
        faults
    }

    async fn workload(&self, devices: usize, phones: usize, rng: &mut Rng) -> Workload {
        let sockets = self.nodes[..2]
            .iter()
            .map(|node| node.socket_url("/"))
            .collect();
        let endpoints = self.endpoints().iter().map(|node| node.url("")).collect();
        let phones = self.bridge.register(&self.endpoints()[0], phones).await;
        Workload::start(sockets, endpoints, devices, phones, rng).await
    }

    async fn suffer(&mut self, fault: &str, duration: Duration, rng: &mut Rng) {
        let victim = match fault {
            "kill a connection node" => 0..2,
            "kill an endpoint node" => 2..4,
            _ => 0..4,
        };
        let victim = rng.usize(victim);
        let node = &mut self.nodes[victim];
        match fault {
            "flood" => flood(&self.nodes[0], &self.nodes[2], duration).await,
            // It stays wrong for the rest of the run.
            "set a node's clock" => {
                self.clocks[victim].set_days_ahead(if rng.bool() { 90 } else { -90 });
                node.process.says("differs from Postgres's").await;
            }
            "crash Postgres" => {
                block_in_place(|| self.postgres.crash());
                sleep(duration).await;
                block_in_place(|| self.postgres.restart());
            }
            "cut a link" | "blackhole a link" => {
                node.link.set(if fault == "cut a link" {
                    State::Cut
                } else {
                    State::Blackhole
                });
                sleep(duration).await;
                node.link.set(State::Up);
            }
            _ => interrupt(node, fault == "stop a node", duration).await,
        }
    }
}
