use std::fmt::Display;

use http::StatusCode;
use serde_json::{Value, json};

/// The JSON of every HTTP error, in autopush's shape.
pub fn error_body(
    status: StatusCode,
    errno: Option<u16>,
    message: impl Display,
    more_info: &str,
) -> Value {
    json!({
        "code": status.as_u16(),
        "errno": errno,
        "error": status.canonical_reason(),
        "message": message.to_string(),
        "more_info": more_info,
    })
}

/// The label for a refusal in logs and metrics.
pub fn refusal_reason(status: StatusCode, errno: Option<u16>) -> &'static str {
    match (errno, status.as_u16()) {
        (Some(102), _) => "unknown_url",
        (Some(103), _) => "unknown_device",
        (Some(104), _) => "too_large",
        (Some(106), _) => "gone",
        (Some(109), _) => "vapid",
        (Some(110), _) => "encryption",
        (Some(111 | 114), _) => "ttl",
        (Some(113), _) => "topic",
        (Some(120), _) => "urgency",
        (Some(122), _) => "cannot_carry",
        (Some(123 | 127), _) => "full",
        (Some(124), _) => "blocked",
        (Some(125), _) => "recovering",
        (Some(130), _) => "too_fast",
        (Some(131), _) => "unknown_receipt",
        (Some(132), _) => "store_full",
        (Some(133), _) => "access_token",
        (Some(134), _) => "key_reused",
        (Some(999), _) => "deliberate",
        (_, 405) => "method",
        (_, 429) => "overloaded",
        (_, 503) => "unavailable",
        _ => "bad_request",
    }
}
