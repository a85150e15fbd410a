//! Parse's installations and pushes.

mod installations;
mod push;
mod schedule;

pub use self::installations::{Audience, SavedInstallation};
pub(super) use self::installations::{InstallationKey, Installations};
pub use self::push::{ParsePushRefusal, SentPush};
