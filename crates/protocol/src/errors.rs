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
