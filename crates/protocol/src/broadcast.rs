//! Broadcasts: named version strings that any device can subscribe to.

use std::collections::BTreeMap;

/// The current version of each broadcast, by its ID.
pub type Versions = BTreeMap<String, String>;

/// The key under which a reply lists the IDs that the server does not know.
pub const ERRORS: &str = "errors";
const LONGEST_TEXT: usize = 200;

/// An ID or a version that cannot be broadcast.
#[derive(Debug, thiserror::Error)]
#[error(
    "a broadcast's ID and version need 1 to 200 bytes each and no control characters, and the ID cannot be `errors`"
)]
#[non_exhaustive]
pub struct InvalidBroadcast;

/// Checks an ID and its version.
pub fn check(id: &str, version: &str) -> Result<(), InvalidBroadcast> {
    (is_valid_text(id) && id != ERRORS && is_valid_text(version))
        .then_some(())
        .ok_or(InvalidBroadcast)
}

pub(crate) fn is_valid_text(text: &str) -> bool {
    (1..=LONGEST_TEXT).contains(&text.len()) && !text.contains(char::is_control)
}
