//! How nodes that share a Postgres find each other's devices.
//!
//! A device's row names the node that holds it. Whoever changes its mailbox sends that node a
//! [`Hint`] through `NOTIFY`. A hint carries no message and may be lost, so each node also looks at
//! the rows of all its devices now and then, and whenever it may have missed one.

mod fetcher;
mod hint;
mod member;
pub(crate) mod nodes;
mod sender;

pub(crate) use self::member::{ClearRoutes, Membership, rescan};
pub use self::nodes::Node;
pub(crate) use self::sender::HintSender;
use crate::mailbox::NodeId;

pub(super) fn notify_channel(node: NodeId) -> String {
    format!("pushbell_{node:x}")
}
