//! The headers of a Web Push request (RFC 8030, section 5) and the payload that they describe.

use std::str::FromStr;

use bytes::Bytes;

use crate::base64url;
use crate::params::Params;

/// What is wrong with a request's headers. Each message says how to fix it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each message documents its variant")]
pub enum HeaderError {
    #[error(
        "add a TTL header: the seconds to keep the message for an absent device, like `TTL: 3600`"
    )]
    MissingTtl,
    #[error("the TTL header must be one whole number of seconds, like `TTL: 3600`")]
    MalformedTtl,
    #[error("the TTL header must not be negative; use `TTL: 0` to reach only a connected device")]
    NegativeTtl,
    #[error("the Topic header must have 1 to 32 characters from A-Z, a-z, 0-9, `-` and `_`")]
    Topic,
    #[error("the Urgency header must be one of very-low, low, normal and high")]
    Urgency,
    #[error("a body needs `Content-Encoding: aes128gcm`; encrypt it with a Web Push library")]
    MissingEncoding,
    #[error("Content-Encoding must be aes128gcm or aesgcm")]
    UnknownEncoding,
    #[error("aesgcm needs an Encryption header with a base64url salt, like `Encryption: salt=...`")]
    MissingSalt,
    #[error("with aesgcm, the Crypto-Key header needs the sender's base64url key, like `dh=...`")]
    MissingDh,
    #[error(
        "aes128gcm carries salt and dh in the body; drop them from the headers or label the body aesgcm"
    )]
    MixedEncodings,
    #[error("the Encryption and Crypto-Key headers may have 512 bytes each")]
    LongEncryptionHeader,
}

impl HeaderError {
    /// autopush's errno for the fault. autopush ignores `Urgency`, so errno 120 is Pushbell's own.
    pub fn errno(self) -> u16 {
        match self {
            Self::MissingEncoding
            | Self::UnknownEncoding
            | Self::MissingSalt
            | Self::MissingDh
            | Self::MixedEncodings
            | Self::LongEncryptionHeader => 110,
            Self::MissingTtl | Self::MalformedTtl => 111,
            Self::Topic => 113,
            Self::NegativeTtl => 114,
            Self::Urgency => 120,
        }
    }
}

/// Reads a `TTL` header as seconds. A value that overflows becomes `u64::MAX` (RFC 8030, section
/// 5.2).
pub fn parse_ttl(header: Option<&str>) -> Result<u64, HeaderError> {
    let is_number = |text: &str| !text.is_empty() && text.bytes().all(|b| b.is_ascii_digit());
    match header.ok_or(HeaderError::MissingTtl)?.trim() {
        seconds if is_number(seconds) => Ok(seconds.parse().unwrap_or(u64::MAX)),
        other if other.strip_prefix('-').is_some_and(is_number) => Err(HeaderError::NegativeTtl),
        _ => Err(HeaderError::MalformedTtl),
    }
}

/// A name under which a message replaces a waiting one (RFC 8030, section 5.4).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Topic(String);

impl Topic {
    /// The name, without padding.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Topic {
    type Err = HeaderError;

    fn from_str(header: &str) -> Result<Self, Self::Err> {
        let name = header.trim().trim_end_matches('=');
        let valid = name.len() <= 32 && base64url::is_alphabet(name);
        valid
            .then(|| Self(name.to_owned()))
            .ok_or(HeaderError::Topic)
    }
}

/// A message's priority, by which a device can save battery (RFC 8030, section 5.3).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Urgency {
    /// For a device on power and Wi-Fi.
    VeryLow = 0,
    /// For a device on power or Wi-Fi.
    Low = 1,
    /// For a device on neither power nor Wi-Fi.
    #[default]
    Normal = 2,
    /// For a device even on low battery.
    High = 3,
}

impl Urgency {
    /// The header's value.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::VeryLow => "very-low",
            Self::Low => "low",
            Self::Normal => "normal",
            Self::High => "high",
        }
    }
}

impl FromStr for Urgency {
    type Err = HeaderError;

    fn from_str(header: &str) -> Result<Self, Self::Err> {
        [Self::VeryLow, Self::Low, Self::Normal, Self::High]
            .into_iter()
            .find(|urgency| urgency.as_str().eq_ignore_ascii_case(header.trim()))
            .ok_or(HeaderError::Urgency)
    }
}

/// A message's bytes, which the server never inspects, and what the device needs to read them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Payload {
    /// The body as it was sent.
    pub data: Bytes,
    /// The `Content-Encoding` header, in lower case. An unencrypted payload has `text` if it is
    /// from SimplePush, and `json` if it is from APNs or Parse.
    pub encoding: String,
    /// The `Encryption` header, without quotes or padding.
    pub encryption: Option<String>,
    /// The `Crypto-Key` header, without quotes or padding.
    pub crypto_key: Option<String>,
}

impl Payload {
    /// Checks a body's `Content-Encoding`, `Encryption` and `Crypto-Key` headers.
    pub fn parse(
        data: Bytes,
        encoding: Option<&str>,
        encryption: Option<&str>,
        crypto_key: Option<&str>,
    ) -> Result<Self, HeaderError> {
        if let Some(&fault) = Self::faults(encoding, encryption, crypto_key).first() {
            return Err(fault);
        }
        let encoding = encoding.unwrap_or_default().trim().to_ascii_lowercase();
        let salts = encryption.map(Params::parse).unwrap_or_default();
        let keys = crypto_key.map(Params::parse).unwrap_or_default();
        let relay = |params: Params| Some(params.to_string()).filter(|text| !text.is_empty());
        Ok(Self {
            data,
            encoding,
            encryption: relay(salts),
            // RFC 8292, section 4.2: the sender's VAPID key must not be forwarded to the device.
            crypto_key: relay(keys.without("p256ecdsa")),
        })
    }

    /// Lists every fault in the encryption headers, whereas [`Payload::parse`] returns only the
    /// first.
    pub fn faults(
        encoding: Option<&str>,
        encryption: Option<&str>,
        crypto_key: Option<&str>,
    ) -> Vec<HeaderError> {
        let is = |name| encoding.is_some_and(|given| given.trim().eq_ignore_ascii_case(name));
        let (is_standard, is_draft) = (is("aes128gcm"), is("aesgcm"));
        let salts = encryption.map(Params::parse).unwrap_or_default();
        let keys = crypto_key.map(Params::parse).unwrap_or_default();
        let (salt, dh) = (salts.get("salt"), keys.get("dh"));
        let usable = |value: Option<&str>| value.is_some_and(base64url::is_alphabet);
        // These headers are stored with the message. Without a limit, they could be far larger than
        // its body.
        let is_long = [encryption, crypto_key]
            .iter()
            .flatten()
            .any(|header| header.len() > 512);
        let checks = [
            (encoding.is_none(), HeaderError::MissingEncoding),
            (is_long, HeaderError::LongEncryptionHeader),
            (
                encoding.is_some() && !is_standard && !is_draft,
                HeaderError::UnknownEncoding,
            ),
            (
                is_standard && salt.or(dh).is_some(),
                HeaderError::MixedEncodings,
            ),
            (is_draft && !usable(salt), HeaderError::MissingSalt),
            (
                is_draft && crypto_key.is_some() && !usable(dh),
                HeaderError::MissingDh,
            ),
        ];
        checks
            .into_iter()
            .filter_map(|(applies, fault)| applies.then_some(fault))
            .collect()
    }

    /// Unencrypted text: a desktop notification, or a REST channel's version.
    pub fn text(text: String) -> Self {
        Self {
            data: text.into(),
            encoding: "text".to_owned(),
            ..Self::default()
        }
    }

    /// The reverse of [`Payload::text`].
    pub fn as_text(&self) -> Option<&str> {
        str::from_utf8(&self.data)
            .ok()
            .filter(|_| self.encoding == "text")
    }

    /// The `salt` and `dh` of an `aesgcm` payload.
    pub fn salt_and_dh(&self) -> Option<(Vec<u8>, Vec<u8>)> {
        let item = |header: &Option<String>, name| {
            base64url::decode(Params::parse(header.as_deref()?).get(name)?)
        };
        item(&self.encryption, "salt").zip(item(&self.crypto_key, "dh"))
    }
}
