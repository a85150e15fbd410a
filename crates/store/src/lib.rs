//! One durable mailbox per device, on SQLite or Postgres.
//!
//! Senders call [`Store::push`], which returns once the message is on disk. A connected device
//! holds its [`Mailbox`], through which it learns of messages, reads them and acks them.

mod clock;
mod error;
mod expiry;
mod hub;
mod keys;
mod mailbox;
mod message;
mod options;
mod sql;
mod store;
mod tables;
mod write;

pub use error::{Error, OpenError};
pub use hub::Notice;
pub use keys::Keys;
pub use mailbox::{Backlog, Mailbox, RegisterRefusal};
pub use message::{Accepted, Message, Push, PushRefusal};
pub use options::{Limits, Location};
pub use store::Store;
