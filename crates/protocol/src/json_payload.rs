use bytes::Bytes;
use serde_json::value::RawValue;

use crate::webpush::Payload;

const ENCODING: &str = "json";

/// What APNs and Parse senders push: a JSON object, kept as it was spelt.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct JsonPayload(Bytes);

impl JsonPayload {
    /// Accepts one object in UTF-8.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let value: &RawValue = serde_json::from_str(str::from_utf8(bytes).ok()?).ok()?;
        // A copy, so that a waiting message does not pin its connection's buffer.
        value
            .get()
            .starts_with('{')
            .then(|| Self(Bytes::copy_from_slice(bytes)))
    }

    /// The reverse of turning it into a [`Payload`].
    pub fn of(payload: &Payload) -> Option<Self> {
        (payload.encoding == ENCODING).then(|| Self(payload.data.clone()))
    }

    /// The sender's bytes.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// The same on one line. Parsing and printing it would reorder keys and round numbers.
    pub(crate) fn compact(&self) -> impl Iterator<Item = u8> {
        let (mut in_string, mut escaped) = (false, false);
        self.0.iter().copied().filter(move |&byte| {
            in_string ^= byte == b'"' && !escaped;
            escaped = byte == b'\\' && !escaped;
            in_string || !byte.is_ascii_whitespace()
        })
    }
}

impl From<JsonPayload> for Payload {
    fn from(JsonPayload(data): JsonPayload) -> Self {
        Self {
            data,
            encoding: ENCODING.to_owned(),
            ..Self::default()
        }
    }
}
