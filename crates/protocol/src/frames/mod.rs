//! The JSON frames of the WebSocket protocol, in both dialects.

mod client;
mod server;

pub use client::{Ack, ClientFrame, FrameError, Hello};
pub use server::ServerFrame;

/// The close code for a socket whose UAID has connected again. The client should not reconnect,
/// because that would evict the newer socket.
pub const CLOSE_SUPERSEDED: u16 = 4409;

/// The close code for a new device whose access token is missing, unknown or expired.
pub const CLOSE_NO_ACCESS: u16 = 4401;

/// The close code for a new device whose access token has all the devices that it may.
pub const CLOSE_TOKEN_FULL: u16 = 4403;
