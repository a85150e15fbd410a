//! Device tokens and IDs derived from an app's secret, so that no app can address another's
//! devices.

use std::fmt;

use aws_lc_rs::hmac;
use aws_lc_rs::key_wrap::{AES_256, AesKek, KeyWrap};
use uuid::Uuid;

use crate::parse::InstallationId;
use crate::{DeviceId, SecretKey, ShortId};

/// The address that APNs providers push to. It has 32 bytes, because some providers read the
/// feedback list in records of fixed size.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct DeviceToken(pub [u8; 32]);

impl DeviceToken {
    /// Reads hex digits in either case.
    pub fn from_hex(text: &str) -> Option<Self> {
        hex::FromHex::from_hex(text).ok().map(Self)
    }

    /// The 64 hex digits that a device is given.
    pub fn to_hex(self) -> String {
        hex::encode(self.0)
    }
}

impl fmt::Debug for DeviceToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("DeviceToken(..)")
    }
}

/// The contents of a [`DeviceToken`]: a device, and the generation that identifies one of its
/// channels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Recipient {
    /// The device that the token was issued to.
    pub device: DeviceId,
    /// As in [`Subscription`](crate::Subscription).
    pub generation: i64,
}

/// One app's secret. It never leaves the server, and stays the same when the app's credentials are
/// replaced.
pub struct AppKey {
    token_key: hmac::Tag,
    hmac_key: hmac::Key,
}

impl AppKey {
    /// Derives one key for device tokens, and one for IDs and API key digests.
    pub fn new(secret: &SecretKey) -> Self {
        Self {
            token_key: secret.derive("device tokens"),
            hmac_key: hmac::Key::new(hmac::HMAC_SHA256, secret.derive("names").as_ref()),
        }
    }

    /// Seals `device ‖ generation` with AES Key Wrap (RFC 3394), which adds just 8 bytes.
    pub fn device_token(&self, to: Recipient) -> DeviceToken {
        let device = Uuid::from(to.device);
        let contents = [&device.as_bytes()[..], &to.generation.to_be_bytes()].concat();
        let mut token = [0; 32];
        self.cipher()
            .wrap(&contents, &mut token)
            .expect("24 bytes wrap into 32");
        DeviceToken(token)
    }

    /// Resolves a token, if it was ever issued for this app.
    pub fn open(&self, token: DeviceToken) -> Option<Recipient> {
        let mut contents = [0; 24];
        self.cipher().unwrap(&token.0, &mut contents).ok()?;
        let (device, generation) = contents.split_first_chunk()?;
        Some(Recipient {
            device: Uuid::from_bytes(*device).into(),
            generation: i64::from_be_bytes(generation.try_into().ok()?),
        })
    }

    /// An installation's `objectId`. It is derived from the `installationId`, so finding it needs
    /// no query.
    pub fn object_id(&self, installation: &InstallationId) -> ShortId {
        ShortId::from_bits(self.derive_id(b"object", installation.as_str()))
    }

    /// The ID of the device that holds an installation's mailbox.
    pub fn device(&self, object_id: ShortId) -> DeviceId {
        Uuid::from_u128(self.derive_id(b"device", object_id.as_str())).into()
    }

    /// The digest that is stored instead of one of the app's API keys.
    pub fn digest(&self, api_key: &str) -> Vec<u8> {
        self.sign(b"api key", api_key).as_ref().to_vec()
    }

    fn derive_id(&self, purpose: &[u8], text: &str) -> u128 {
        let half = self.sign(purpose, text).as_ref().first_chunk().copied();
        u128::from_be_bytes(half.expect("SHA-256 yields more than 16 bytes"))
    }

    fn sign(&self, purpose: &[u8], text: &str) -> hmac::Tag {
        hmac::sign(&self.hmac_key, &[purpose, b":", text.as_bytes()].concat())
    }

    fn cipher(&self) -> AesKek {
        AesKek::new(&AES_256, self.token_key.as_ref()).expect("SHA-256 yields an AES-256 key")
    }
}
