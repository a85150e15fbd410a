//! How nodes that share a Postgres find each other's devices.
//!
//! A device's row names the node that it is connected to. A node that changes the mailbox sends
//! that node a [`Hint`] through `NOTIFY`. A hint carries no message and may be lost, so each node
//! also rereads the rows of its connected devices periodically, and whenever it may have missed a
//! hint.

mod fetcher;
mod hint;
mod member;
pub(crate) mod nodes;
mod sender;

pub(crate) use self::member::{ClearRoutes, HEARTBEAT, Membership, rescan};
pub use self::nodes::Node;
pub(crate) use self::sender::HintSender;
use crate::mailbox::NodeId;

pub(super) fn notify_channel(node: NodeId) -> String {
    format!("pushbell_{node:x}")
}
