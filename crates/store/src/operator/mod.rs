//! Operator commands that span the whole store.

mod apps;
mod check;
mod inspection;
mod status;
mod transfer;

pub use self::check::{Problem, check};
pub use self::inspection::{Census, ChannelReport, DeviceReport};
pub use self::transfer::{TransferError, replace, transfer};
