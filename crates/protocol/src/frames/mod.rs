//! The JSON frames of the WebSocket protocol, in both dialects.

mod client;
mod server;

pub use client::{Ack, ClientFrame, FrameError, Hello};
pub use server::ServerFrame;

/// The close code of a socket whose UAID has connected again. Reconnecting would only evict the
/// newer one in turn.
pub const CLOSE_SUPERSEDED: u16 = 4409;
