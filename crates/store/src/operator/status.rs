//! What each node is doing.

use crate::cluster::{Node, nodes};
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
