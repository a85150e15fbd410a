//! Pushbell's wire formats. Nothing here touches a socket, a clock or a database.

pub mod access;
pub mod apns;
pub mod autopush;
pub mod base64url;
pub mod bridge;
pub mod broadcast;
pub mod frames;
pub mod parse;
pub mod ppns;
pub mod receipt;
pub mod vapid;
pub mod wakeup;
pub mod webpush;

mod app_key;
mod errors;
mod form;
mod ids;
mod input_budget;
mod json_payload;
mod jwt;
mod keyring;
mod links;
mod params;
mod public_url;
mod short_id;
mod time;
mod version;

pub use app_key::{AppKey, DeviceToken, Recipient};
pub use errors::{error_body, refusal_reason};
pub use form::Form;
pub use ids::{ChannelId, DeviceId, Dialect, GroupId, InvalidChannelId, Position};
pub use input_budget::{InputAccount, InputBudget, InputShare};
pub use json_payload::JsonPayload;
pub use keyring::{InvalidSecretKey, Keyring, SecretKey};
pub use links::{Links, MessageRef, Subscription};
pub use public_url::{InvalidPublicUrl, PublicUrl};
pub use short_id::ShortId;
pub use version::{is_opaque_version, parse_version};
