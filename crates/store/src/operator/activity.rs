//! What each node is doing.

use std::time::Duration;

use crate::cluster::nodes;
use crate::error::Error;
use crate::live::ConnectedDevices;
use crate::store::Store;

/// One node's figures. The counts run from its start.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Activity {
    /// Devices that are connected now.
    pub connections: u64,
    /// Messages and versions that it has stored.
    pub stored: u64,
    /// Those that its devices have acked or, on PPNS, been sent.
    pub acked: u64,
    /// Those that it has deleted because their TTL ran out.
    pub expired: u64,
    /// Batches that it has committed.
    pub commits: u64,
    /// The time that they took.
    pub commit_time: Duration,
    /// Batches that have failed.
    pub failed_commits: u64,
}

/// A running server.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Node {
    /// What it gave [`Store::introduce`].
    pub name: String,
    /// Whether it is the one that was asked.
    pub is_this: bool,
    /// Its [`Activity::connections`], a few seconds ago.
    pub connections: u64,
    /// Its [`Activity::stored`], likewise.
    pub stored: u64,
    /// Its [`Activity::acked`], likewise.
    pub acked: u64,
}

impl ConnectedDevices {
    pub(crate) fn activity(&self) -> Activity {
        Activity {
            connections: self.connections(),
            ..*self.counts.lock()
        }
    }

    pub(crate) fn this_node(&self) -> Node {
        let Activity {
            connections,
            stored,
            acked,
            ..
        } = self.activity();
        Node {
            name: self.name.lock().clone(),
            is_this: true,
            connections,
            stored,
            acked,
        }
    }
}

impl Store {
    /// This node's figures. It takes no query.
    pub fn activity(&self) -> Activity {
        self.connected().activity()
    }

    /// Gives this node a name for operators.
    pub fn introduce(&self, name: String) {
        *self.connected().name.lock() = name;
    }

    /// This node, and then the cluster's others by name.
    pub async fn nodes(&self) -> Result<Vec<Node>, Error> {
        let mut all = vec![self.connected().this_node()];
        if let Some(own) = self.connected().node {
            let others = async move |db: &mut _| nodes::others(db, own).await;
            all.extend(self.database().with_connection(others).await?);
        }
        Ok(all)
    }
}
