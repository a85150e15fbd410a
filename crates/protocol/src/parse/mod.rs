//! The part of Parse's REST API that feeds PPNS: installations, queries over them, and pushes.

mod installation;
mod push;
mod query;
mod timing;
mod update;

use std::collections::BTreeMap;

use serde_json::value::RawValue;

pub use installation::{Installation, InstallationId};
pub use push::PushRequest;
pub use query::{Query, Scope};
pub use timing::Expiry;
pub use update::Update;

/// Why a request is invalid. Each message says how to fix it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each message documents its variant")]
pub enum InvalidRequest {
    #[error("the body must be one JSON object, in UTF-8")]
    NotAnObject,
    #[error("`{0}` is nested too deeply, or holds a number or an escape that is out of range")]
    Unreadable(String),
    #[error("the query is not supported: {0}")]
    Query(String),
    #[error(
        "`{0}` is not a field name; start with a letter, and go on with letters, digits and `_`"
    )]
    FieldName(String),
    #[error("`{0}` must be {1}")]
    Type(String, &'static str),
    #[error(
        "channels must be a list of names, each with at most 100 characters and no control characters"
    )]
    Channels,
    #[error(
        "an installation may have {} bytes of JSON",
        installation::LARGEST_JSON
    )]
    TooLarge,
    #[error("give an installationId of 1 to 100 characters")]
    MissingInstallationId,
    #[error("`{0}` is read-only")]
    ReadOnly(&'static str),
    #[error("{0}")]
    Push(String),
}

// The former name. Unlike a type alias, a re-export allows `use Fault::Variant`.
#[doc(hidden)]
pub use InvalidRequest as Fault;

impl InvalidRequest {
    /// Parse's error code.
    pub fn code(&self) -> u16 {
        match self {
            Self::Query(_) => 102,
            Self::FieldName(_) => 105,
            Self::NotAnObject | Self::Unreadable(_) => 107,
            Self::Type(..) => 111,
            Self::Channels => 112,
            Self::Push(_) => 115,
            Self::TooLarge => 116,
            Self::MissingInstallationId => 135,
            Self::ReadOnly(_) => 136,
        }
    }
}

/// A request's JSON object, with each value kept as raw JSON.
#[derive(Default)]
pub struct Body(BTreeMap<String, Box<RawValue>>);

impl Body {
    /// Reads an object. An empty body has no fields.
    pub fn parse(bytes: &[u8]) -> Result<Self, InvalidRequest> {
        match bytes.trim_ascii() {
            [] => Ok(Self::default()),
            json => serde_json::from_slice(json)
                .map(Self)
                .map_err(|_| InvalidRequest::NotAnObject),
        }
    }

    /// A field as a query string would give it: a string's contents, or any other value as JSON.
    pub fn parameter(&self, name: &str) -> Option<String> {
        let json = self.0.get(name)?.get();
        Some(serde_json::from_str(json).unwrap_or_else(|_| json.to_owned()))
    }

    /// The fields whose names do not start with `_`. The JavaScript SDK uses that prefix for
    /// credentials and other metadata.
    fn fields(&self) -> impl Iterator<Item = (&str, &RawValue)> {
        let fields = self.0.iter().map(|(name, json)| (name.as_str(), &**json));
        fields.filter(|(name, _)| !name.starts_with('_'))
    }
}

fn value(name: &str, json: &RawValue) -> Result<serde_json::Value, InvalidRequest> {
    serde_json::from_str(json.get()).map_err(|_| InvalidRequest::Unreadable(name.to_owned()))
}

fn is_field_name(name: &str) -> bool {
    name.starts_with(|first: char| first.is_ascii_alphabetic())
        && name
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

/// The empty name is valid: it is Parse's broadcast channel.
fn is_channel_name(name: &str) -> bool {
    name.chars().count() <= 100 && !name.contains(char::is_control)
}
