//! Reads the URLs and secrets that an autopush server issued. Pushbell never issues any in these
//! formats.

use aws_lc_rs::cipher::{AES_128, DecryptionContext, PaddedBlockDecryptingKey, UnboundCipherKey};
use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::hmac;
use percent_encoding::percent_decode_str;
use uuid::Uuid;

use crate::vapid::KeyHash;
use crate::{ChannelId, DeviceId, Subscription, base64url};

/// An autopush server's `crypto_keys` and `auth_keys`.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Keys {
    crypto: Vec<[u8; 32]>,
    auth: Vec<String>,
}

/// A crypto key is malformed.
#[derive(Debug, thiserror::Error)]
#[error("each crypto key must be 32 bytes in base64url, listed as autopush has them: [KEY1,KEY2]")]
#[non_exhaustive]
pub struct InvalidKeys;

impl Keys {
    /// Reads both key lists in the format of autopush's settings. The brackets are optional.
    pub fn parse(crypto: &str, auth: &str) -> Result<Self, InvalidKeys> {
        let decode = |key: String| base64url::decode(&key)?.try_into().ok();
        Ok(Self {
            crypto: items(crypto)
                .map(decode)
                .collect::<Option<_>>()
                .ok_or(InvalidKeys)?,
            auth: items(auth).collect(),
        })
    }

    /// The two lists, for [`Keys::parse`].
    pub fn expose(&self) -> [String; 2] {
        let crypto = Vec::from_iter(self.crypto.iter().map(base64url::encode));
        [crypto.join(","), self.auth.join(",")].map(|list| format!("[{list}]"))
    }

    /// Adds the keys of `other` that are not already present.
    pub fn merge(&mut self, other: &Self) {
        fn add<T: Clone + PartialEq>(own: &mut Vec<T>, more: &[T]) {
            for key in more {
                if !own.contains(key) {
                    own.push(key.clone());
                }
            }
        }
        add(&mut self.crypto, &other.crypto);
        add(&mut self.auth, &other.auth);
    }

    /// Whether there is any key for endpoint URLs.
    pub fn has_crypto_keys(&self) -> bool {
        !self.crypto.is_empty()
    }

    /// Whether there is any key for bridged devices' secrets.
    pub fn has_auth_keys(&self) -> bool {
        !self.auth.is_empty()
    }

    /// The device that a message ID is for.
    pub fn open_message(&self, id: &str) -> Option<DeviceId> {
        let contents = String::from_utf8(self.open(id)?).ok()?;
        let rest = contents
            .strip_prefix("01:")
            .or(contents.strip_prefix("02:"))?;
        DeviceId::parse(rest.split_once(':')?.0)
    }

    pub(crate) fn open_endpoint(&self, token: &str) -> Option<Subscription> {
        let contents = self.open(token)?;
        let (device, rest) = contents.split_first_chunk()?;
        let (channel, key) = rest.split_first_chunk()?;
        let key = match key {
            [] => None,
            hash => Some(KeyHash(hash.try_into().ok()?)),
        };
        let (device, channel) = (
            Uuid::from_bytes(*device).into(),
            Uuid::from_bytes(*channel).into(),
        );
        let generation = generation(device, &channel);
        Some(Subscription::new(device, channel, generation, key))
    }

    pub(crate) fn accepts_secret(&self, device: DeviceId, secret: &[u8]) -> bool {
        self.auth.iter().any(|key| {
            let key = hmac::Key::new(hmac::HMAC_SHA256, key.as_bytes());
            hmac::verify(&key, device.to_uaid().as_bytes(), secret).is_ok()
        })
    }

    /// Decrypts a Fernet token: `0x80 ‖ time ‖ IV ‖ AES-128-CBC ‖ HMAC-SHA256`. Like autopush, this
    /// accepts a token of any age.
    fn open(&self, token: &str) -> Option<Vec<u8>> {
        let bytes = base64url::decode_canonical(&unpadded(token))?;
        let (signed, tag) = bytes.split_last_chunk::<32>()?;
        let (iv, sealed) = signed
            .strip_prefix(&[0x80])?
            .get(8..)?
            .split_first_chunk::<16>()?;
        let has_signed = |key: &&[u8; 32]| {
            hmac::verify(&hmac::Key::new(hmac::HMAC_SHA256, &key[..16]), signed, tag).is_ok()
        };
        let key =
            UnboundCipherKey::new(&AES_128, &self.crypto.iter().find(has_signed)?[16..]).ok()?;
        let (cipher, mut contents) = (
            PaddedBlockDecryptingKey::cbc_pkcs7(key).ok()?,
            sealed.to_vec(),
        );
        Some(
            cipher
                .decrypt(&mut contents, DecryptionContext::Iv128(iv.into()))
                .ok()?
                .to_vec(),
        )
    }
}

impl std::fmt::Debug for Keys {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Keys(..)")
    }
}

/// The generation of an imported channel. autopush's URLs carry none, so it is derived from the
/// device and channel IDs.
pub fn generation(device: DeviceId, channel: &ChannelId) -> i64 {
    let hash = digest(
        &SHA256,
        [Uuid::from(device).as_bytes(), channel.as_str().as_bytes()]
            .concat()
            .as_slice(),
    );
    i64::from_be_bytes(
        *hash
            .as_ref()
            .first_chunk()
            .expect("SHA-256 yields more than 8 bytes"),
    )
}

/// Strips the trailing `=` padding that message IDs have, whether or not it is percent-encoded.
pub fn unpadded(token: &str) -> String {
    percent_decode_str(token)
        .decode_utf8_lossy()
        .trim_end_matches('=')
        .to_owned()
}

fn items(list: &str) -> impl Iterator<Item = String> {
    let list = list.trim();
    let inner = list
        .strip_prefix('[')
        .and_then(|rest| rest.strip_suffix(']'));
    let keys = inner.unwrap_or(list).split(',');
    keys.map(|key| key.trim().replace(['"', ' '], ""))
        .filter(|key| !key.is_empty())
}
