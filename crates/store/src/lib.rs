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
mod operator;
mod options;
mod store;
mod writer;

pub use error::{Error, OpenError};
pub use features::apps::admin::{AppRefusal, Credentials, TokenSigner};
pub use features::apps::feedback::Feedback;
pub use features::apps::pushes::{AppPush, Pipeline};
pub use features::apps::{App, Role, fingerprint};
pub use features::bridges::{Handover, Route, Shipment};
pub use features::groups::{FanOut, GroupRefusal, Members};
pub use features::import::{Imported, ImportedMessage};
pub use features::keys::{Keys, LocalKeys, RotationRefusal};
pub use features::parse::installations::{Audience, Saved};
pub use features::parse::push::{ParsePushRefusal, Sent};
pub use features::polling::recovery::{Remembered, RestoreRefusal};
pub use features::polling::{HeldBy, Poller, Stranger, Updates};
pub use features::ppns::Feed;
pub use features::receipts::Receipt;
pub use live::Notice;
pub use mailbox::message::{Accepted, Message, Push, PushRefusal};
pub use operator::activity::{Activity, Node};
pub use operator::inspection::{Census, ChannelReport, DeviceReport};
pub use operator::transfer::{TransferError, transfer};
pub use options::{Limits, Location};
pub use store::Store;
pub use store::mailbox::{Backlog, Mailbox, RegisterRefusal};
