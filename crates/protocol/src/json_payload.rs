use bytes::Bytes;
use serde_json::value::RawValue;

use crate::webpush::Payload;

const ENCODING: &str = "json";
/// Many JSON parsers accept 127 levels, and a device may wrap the payload in a few more of its own.
const MAX_DEPTH: i32 = 100;

/// What APNs and Parse senders push: a JSON object, kept byte for byte.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct JsonPayload(Bytes);

impl JsonPayload {
    /// Accepts one object in UTF-8, nested at most 100 deep.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let value: &RawValue = serde_json::from_str(str::from_utf8(bytes).ok()?).ok()?;
        // A copy, so that a waiting message does not pin its connection's buffer.
        let payload = Self(Bytes::copy_from_slice(bytes));
        (value.get().starts_with('{') && payload.depth() <= MAX_DEPTH).then_some(payload)
    }

    /// Converts back from a [`Payload`]. Returns `None` unless its encoding is `json`.
    pub fn of(payload: &Payload) -> Option<Self> {
        (payload.encoding == ENCODING).then(|| Self(payload.data.clone()))
    }

    /// The sender's bytes.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// The JSON without whitespace outside strings. Parsing and printing it would reorder keys and
    /// round numbers.
    pub(crate) fn compact(&self) -> impl Iterator<Item = u8> {
        let kept = self
            .scan()
            .filter(|&(byte, in_string)| in_string || !byte.is_ascii_whitespace());
        kept.map(|(byte, _)| byte)
    }

    fn depth(&self) -> i32 {
        let depths = self.scan().scan(0, |depth, step| {
            *depth += match step {
                (b'{' | b'[', false) => 1,
                (b'}' | b']', false) => -1,
                _ => 0,
            };
            Some(*depth)
        });
        depths.max().unwrap_or(0)
    }

    /// Each byte, and whether it lies in a string.
    fn scan(&self) -> impl Iterator<Item = (u8, bool)> {
        let (mut in_string, mut escaped) = (false, false);
        self.0.iter().map(move |&byte| {
            in_string ^= byte == b'"' && !escaped;
            escaped = byte == b'\\' && !escaped;
            (byte, in_string)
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
