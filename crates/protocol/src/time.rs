//! Times as Parse writes them.

use jiff::Timestamp;

/// Formats Unix milliseconds as ISO 8601. The result always has 24 characters, because clients
/// compare times as strings.
pub(crate) fn format(millis: i64) -> String {
    let time = Timestamp::from_millisecond(millis).unwrap_or(Timestamp::MAX);
    format!("{time:.3}")
}

/// Reads ISO 8601 with a zone, as Unix milliseconds.
pub(crate) fn parse(text: &str) -> Option<i64> {
    text.parse().ok().map(Timestamp::as_millisecond)
}
