//! What Pushbell says and accepts on the wire. Nothing here touches a socket, a clock or a database.

pub mod base64url;
pub mod frames;
pub mod vapid;
pub mod wakeup;
pub mod webpush;

mod errors;
mod form;
mod ids;
mod keyring;
mod links;
mod params;
mod public_url;
mod version;

pub use errors::error_body;
pub use form::Form;
pub use ids::{ChannelId, DeviceId, Dialect, GroupId, InvalidChannelId, Position};
pub use keyring::{InvalidSecretKey, Keyring, SecretKey};
pub use links::{Links, MessageRef, Subscription};
pub use public_url::{InvalidPublicUrl, PublicUrl};
pub use version::{is_opaque_version, parse_version};
