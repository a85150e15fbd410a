//! Devices, channels and messages: their rules and their SQL.

pub(crate) mod channels;
pub(crate) mod columns;
pub(crate) mod devices;
pub(crate) mod message;
pub(crate) mod messages;
pub(crate) mod rows;
pub(crate) mod state;
