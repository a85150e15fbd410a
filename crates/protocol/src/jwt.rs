//! As much of JSON Web Tokens (RFC 7519) as VAPID and APNs use.

use aws_lc_rs::signature::ParsedPublicKey;
use serde_json::{Map, Value};

use crate::base64url;

pub(crate) const CLOCK_SKEW_SECS: i64 = 5 * 60;

/// A token whose signature has not been checked yet.
pub(crate) struct Jwt<'a> {
    pub(crate) header: Map<String, Value>,
    pub(crate) claims: Map<String, Value>,
    signed: &'a str,
    signature: Vec<u8>,
}

impl<'a> Jwt<'a> {
    pub(crate) fn parse(token: &'a str) -> Option<Self> {
        let object = |part| serde_json::from_slice(&base64url::decode(part)?).ok();
        let (signed, signature) = token.rsplit_once('.')?;
        let (header, claims) = signed.split_once('.')?;
        Some(Self {
            header: object(header)?,
            claims: object(claims)?,
            signed,
            signature: base64url::decode(signature)?,
        })
    }

    pub(crate) fn is_es256(&self) -> bool {
        self.header.get("alg").is_some_and(|alg| alg == "ES256")
    }

    pub(crate) fn is_signed_by(&self, key: &ParsedPublicKey) -> bool {
        key.verify_sig(self.signed.as_bytes(), &self.signature)
            .is_ok()
    }
}

/// Reads a time claim. Some libraries send it as a string, or with a fraction.
pub(crate) fn seconds(claim: &Value) -> Option<i64> {
    match claim {
        Value::String(digits) => digits.trim().parse().ok(),
        other => other.as_f64().map(|seconds| seconds as i64),
    }
}
