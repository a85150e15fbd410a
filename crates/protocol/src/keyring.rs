use std::fmt;
use std::str::FromStr;
use std::sync::{Arc, PoisonError, RwLock};

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::{hmac, rand};

use crate::{DeviceId, autopush, base64url};

/// The 32 bytes that seal every URL a server issues.
#[derive(Clone, PartialEq, Eq)]
pub struct SecretKey([u8; 32]);

/// Some text is not a [`SecretKey`].
#[derive(Debug, thiserror::Error)]
#[error("a secret key is 32 bytes in base64, as `openssl rand -base64 32` prints them")]
#[non_exhaustive]
pub struct InvalidSecretKey;

impl SecretKey {
    /// Generates a random key.
    pub fn generate() -> Self {
        let mut bytes = [0; 32];
        rand::fill(&mut bytes).expect("the system has a random source");
        Self(bytes)
    }

    /// The secret as base64url, which `parse` accepts.
    pub fn expose(&self) -> String {
        base64url::encode(self.0)
    }

    /// Identifies the key without revealing it.
    pub fn fingerprint(&self) -> String {
        base64url::encode(&self.derive("fingerprint").as_ref()[..9])
    }

    pub(crate) fn derive(&self, purpose: &str) -> hmac::Tag {
        hmac::sign(
            &hmac::Key::new(hmac::HMAC_SHA256, &self.0),
            purpose.as_bytes(),
        )
    }
}

impl FromStr for SecretKey {
    type Err = InvalidSecretKey;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let bytes = base64url::decode(text).ok_or(InvalidSecretKey)?;
        bytes.try_into().map(Self).map_err(|_| InvalidSecretKey)
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SecretKey({})", self.fingerprint())
    }
}

/// The current key, which seals new tokens, and older keys, which still open the tokens that they
/// sealed.
pub struct Keyring(RwLock<Arc<TokenCiphers>>);

struct TokenCiphers {
    current: TokenCipher,
    older: Vec<TokenCipher>,
    autopush: autopush::Keys,
}

impl TokenCiphers {
    fn all(&self) -> impl Iterator<Item = &TokenCipher> {
        std::iter::once(&self.current).chain(&self.older)
    }
}

struct TokenCipher {
    id: i64,
    key: LessSafeKey,
    bridge_secrets: hmac::Key,
}

impl TokenCipher {
    fn new(secret: &SecretKey) -> Self {
        let key = UnboundKey::new(&AES_256_GCM_SIV, secret.derive("tokens").as_ref());
        let id = secret.derive("id").as_ref().first_chunk().copied();
        Self {
            id: i64::from_be_bytes(id.expect("SHA-256 yields more than 8 bytes")),
            key: LessSafeKey::new(key.expect("SHA-256 yields an AES-256 key")),
            bridge_secrets: hmac::Key::new(
                hmac::HMAC_SHA256,
                secret.derive("bridge secrets").as_ref(),
            ),
        }
    }
}

/// A decrypted token.
pub(crate) struct OpenedToken {
    pub(crate) salt: Salt,
    pub(crate) contents: Vec<u8>,
    pub(crate) key_id: i64,
}

/// A token's first byte: what it is for and which layout it has. Never reuse a value.
#[derive(Clone, Copy)]
pub(crate) enum TokenFormat {
    Endpoint = 1,
    Message = 2,
    Group = 3,
}

/// A token's unencrypted but authenticated part. It becomes the nonce, so that tokens do not all
/// share one.
pub(crate) type Salt = [u8; 8];

impl Keyring {
    /// Seals with `current`, and opens with it or any of `older`.
    pub fn new(current: &SecretKey, older: &[SecretKey]) -> Self {
        Self::with_autopush(current, older, autopush::Keys::default())
    }

    /// Like [`Keyring::new`], and it also opens what an autopush server issued with these keys.
    pub fn with_autopush(
        current: &SecretKey,
        older: &[SecretKey],
        autopush: autopush::Keys,
    ) -> Self {
        let ciphers = TokenCiphers {
            current: TokenCipher::new(current),
            older: older.iter().map(TokenCipher::new).collect(),
            autopush,
        };
        Self(RwLock::new(ciphers.into()))
    }

    /// Replaces these keys with those of `other`, so that a running server can rotate keys.
    pub fn adopt(&self, other: &Self) {
        let ciphers = other.ciphers();
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = ciphers;
    }

    /// Identifies the current key without revealing it.
    pub fn sealing_id(&self) -> i64 {
        self.ciphers().current.id
    }

    /// Whether the keyring still has the key with this [`Keyring::sealing_id`].
    pub fn holds(&self, id: i64) -> bool {
        self.ciphers().all().any(|cipher| cipher.id == id)
    }

    /// The secret with which a bridged device authenticates.
    pub fn bridge_secret(&self, device: DeviceId) -> String {
        hex::encode(hmac::sign(
            &self.ciphers().current.bridge_secrets,
            device.to_uaid().as_bytes(),
        ))
    }

    /// Whether this server, or the autopush server that it replaced, gave the device this secret.
    pub fn accepts_bridge_secret(&self, device: DeviceId, secret: &str) -> bool {
        let (ciphers, uaid) = (self.ciphers(), device.to_uaid());
        let secret = hex::decode(secret).unwrap_or_default();
        let has_signed = |cipher: &TokenCipher| {
            hmac::verify(&cipher.bridge_secrets, uaid.as_bytes(), &secret).is_ok()
        };
        ciphers.all().any(has_signed) || ciphers.autopush.accepts_secret(device, &secret)
    }

    pub(crate) fn autopush<T>(&self, open: impl FnOnce(&autopush::Keys) -> T) -> T {
        open(&self.ciphers().autopush)
    }

    fn ciphers(&self) -> Arc<TokenCiphers> {
        self.0
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
    }

    /// Returns `format ‖ salt ‖ ciphertext ‖ tag`. The same input gives the same token, which
    /// GCM-SIV makes safe (RFC 8452, section 1).
    pub(crate) fn seal(&self, format: TokenFormat, salt: Salt, mut contents: Vec<u8>) -> String {
        let header = [format as u8];
        self.ciphers()
            .current
            .key
            .seal_in_place_append_tag(nonce(salt), Aad::from(header), &mut contents)
            .expect("a token is far below the cipher's size limit");
        base64url::encode([&header[..], &salt, &contents].concat())
    }

    pub(crate) fn open(&self, format: TokenFormat, token: &str) -> Option<OpenedToken> {
        let header = [format as u8];
        let bytes = base64url::decode_canonical(token)?;
        let (salt, sealed) = bytes.strip_prefix(&header)?.split_first_chunk()?;
        self.ciphers()
            .all()
            .find_map(|TokenCipher { id, key, .. }| {
                let mut contents = sealed.to_vec();
                let opened = key.open_in_place(nonce(*salt), Aad::from(header), &mut contents);
                let length = opened.ok()?.len();
                contents.truncate(length);
                Some(OpenedToken {
                    salt: *salt,
                    contents,
                    key_id: *id,
                })
            })
    }
}

fn nonce(salt: Salt) -> Nonce {
    let mut bytes = [0; 12];
    bytes[..8].copy_from_slice(&salt);
    Nonce::assume_unique_for_key(bytes)
}
