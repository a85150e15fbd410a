//! One durable mailbox per device, on SQLite or Postgres.
//!
//! Senders call [`Store::push`], which returns once the message is on disk. A connected device
//! holds its [`Mailbox`], through which it learns of messages, reads them and acks them.

mod clock;
mod error;
mod expiry;
mod groups;
mod hub;
mod keys;
mod mailbox;
mod message;
mod options;
mod poller;
mod recovery;
mod sql;
mod store;
mod tables;
mod wakeups;
mod write;

pub use error::{Error, OpenError};
pub use groups::{FanOut, GroupRefusal, Members};
pub use hub::Notice;
pub use keys::{Keys, LocalKeys};
pub use mailbox::{Backlog, Mailbox, RegisterRefusal};
pub use message::{Accepted, Message, Push, PushRefusal};
pub use options::{Limits, Location};
pub use poller::{HeldBy, Poller, Stranger, Updates};
pub use recovery::{Remembered, RestoreRefusal};
pub use store::Store;
