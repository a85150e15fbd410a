//! What each node is doing.

use tokio::time::sleep;

use crate::cluster::{HEARTBEAT, Node, nodes};
use crate::error::Error;
use crate::store::Store;
use crate::writer::{Activity, Commit};

impl Store {
    /// This node's counters. Makes no query.
    pub fn activity(&self) -> Activity {
        self.writer().activity()
    }

    /// Calls `observer` after every later commit. It blocks the writer, so it must be quick.
    pub fn on_commit(&self, observer: impl Fn(&Commit<'_>) + Send + 'static) {
        self.writer().observe(Box::new(observer));
    }

    /// Gives this node a name for operators.
    pub fn set_node_name(&self, name: String) {
        *self.node_name().lock() = name;
    }

    /// Whether any server is running on this Postgres. If one has been killed, this takes 8 seconds.
    pub async fn has_running_nodes(&self) -> Result<bool, Error> {
        let heartbeats = || {
            self.database()
                .with_connection(async |db| nodes::heartbeats(db).await)
        };
        let before = heartbeats().await?;
        if before.is_empty() {
            return Ok(false);
        }
        for _ in 0..5 {
            sleep(HEARTBEAT / 2).await;
            if !heartbeats().await?.is_subset(&before) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// This node, then the other nodes sorted by name.
    pub async fn nodes(&self) -> Result<Vec<Node>, Error> {
        let name = self.node_name().lock().clone();
        let mut all = vec![Node::this(name, self.activity())];
        if let Some(own) = self.node() {
            let others = async move |db: &mut _| nodes::others(db, own).await;
            all.extend(self.database().with_connection(others).await?);
        }
        Ok(all)
    }
}
