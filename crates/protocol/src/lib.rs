//! What Pushbell says and accepts on the wire. Nothing here touches a socket, a clock or a database.

pub mod base64url;
pub mod frames;
pub mod vapid;
pub mod webpush;

mod ids;
mod keyring;
mod links;
mod params;
mod public_url;

pub use ids::{ChannelId, DeviceId, Dialect, InvalidChannelId, Position};
pub use keyring::{InvalidSecretKey, Keyring, SecretKey};
pub use links::{Links, MessageRef, Subscription};
pub use public_url::{InvalidPublicUrl, PublicUrl};
