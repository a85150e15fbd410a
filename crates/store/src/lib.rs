//! One durable mailbox per device, on SQLite or Postgres.
//!
//! Senders call [`Store::push`], which returns once the message is on disk. A connected device
//! holds its [`Mailbox`], through which it learns of messages, reads them and acks them.

mod clock;
mod cluster;
mod db;
mod error;
mod features;
mod live;
mod mailbox;
mod open;
mod operator;
mod options;
mod random;
mod renamed;
mod store;
mod tasks;
mod writer;

pub use cluster::Node;
pub use error::{CreationRefusal, Error, OpenError};
pub use features::public::*;
pub use live::Notice;
pub use mailbox::{Accepted, CreationLimit, Message, Push, PushRefusal, RegisterRefusal, Space};
pub use operator::{
    Census, ChannelReport, DeviceHandle, DeviceOrder, DeviceReport, Problem, TransferError, check,
    replace, transfer,
};
pub use options::{Limits, Location};
pub use renamed::*;
pub use store::{Backlog, Mailbox, Store};
pub use writer::{Activity, Commit};
