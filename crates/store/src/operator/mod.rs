//! Operator commands that span the whole store.

mod apps;
mod check;
mod devices;
mod handle;
mod inspection;
mod status;
mod transfer;

pub use self::check::{Problem, check};
pub use self::devices::{DeviceOrder, DeviceReport};
pub use self::handle::DeviceHandle;
pub use self::inspection::{Census, ChannelReport};
pub use self::transfer::{TransferError, replace, transfer};
