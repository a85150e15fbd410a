//! Base64 for Web Push. Output is always unpadded base64url; input may be in any variant that
//! clients send.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

/// Encodes with the URL-safe alphabet and no padding.
pub fn encode(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

pub(crate) fn append(bytes: &[u8], text: &mut String) {
    URL_SAFE_NO_PAD.encode_string(bytes, text);
}

/// Decodes either alphabet, padded or not.
pub fn decode(text: &str) -> Option<Vec<u8>> {
    decode_canonical(&normalize(text.trim()))
}

/// Decodes only what [`encode`] writes, so that each token has one spelling.
pub(crate) fn decode_canonical(text: &str) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(text).ok()
}

/// Converts text in either alphabet to the form that [`encode`] writes.
pub(crate) fn normalize(text: &str) -> String {
    let url_safe = |c| match c {
        '+' => '-',
        '/' => '_',
        other => other,
    };
    text.trim_end_matches('=').chars().map(url_safe).collect()
}

pub(crate) fn is_alphabet(text: &str) -> bool {
    let allowed = |b: u8| b.is_ascii_alphanumeric() || b == b'-' || b == b'_';
    !text.is_empty() && text.bytes().all(allowed)
}
