use aws_lc_rs::agreement::{ECDH_P256, PrivateKey};
use aws_lc_rs::encoding::{AsBigEndian, EcPrivateKeyBin};
use pushbell_protocol::base64url;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

use crate::{Error, Notification, ece};

/// An endpoint and the keys to encrypt for it. It has the JSON format of a browser's
/// `PushSubscription`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(expecting = "a subscription: an object with `endpoint` and `keys`")]
pub struct Subscription {
    /// The URL to push to.
    pub endpoint: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    keys: Option<PublicKeys>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct PublicKeys {
    p256dh: String,
    auth: String,
}

impl Subscription {
    /// Returns an `aes128gcm` body that only the subscriber can read.
    pub fn encrypt(&self, text: &[u8]) -> Result<Vec<u8>, Error> {
        let invalid = |fault: &str| Error::Invalid(format!("the subscription's {fault}"));
        let keys = self
            .keys
            .as_ref()
            .ok_or_else(|| invalid("`keys` are missing, so it takes only empty messages"))?;
        let auth = base64url::decode(&keys.auth).filter(|auth| auth.len() == 16);
        let auth = auth.ok_or_else(|| invalid("`auth` must be 16 bytes in base64url"))?;
        base64url::decode(&keys.p256dh)
            .filter(|point| point.len() == 65)
            .and_then(|point| {
                ece::encrypt(text, &point, &auth, &ece::generate_key(), ece::random())
            })
            .ok_or_else(|| invalid("`p256dh` must be a P-256 point: 65 bytes in base64url"))
    }
}

/// A subscriber's private keys. Anyone who has their serialized form can decrypt the messages.
#[derive(Serialize, Deserialize)]
pub struct Keys {
    #[serde(serialize_with = "write_key", deserialize_with = "read_key")]
    private_key: PrivateKey,
    auth: String,
}

impl Keys {
    /// Generates random keys.
    pub fn generate() -> Self {
        Self {
            private_key: ece::generate_key(),
            auth: base64url::encode(ece::random::<16>()),
        }
    }

    /// The subscription to give to senders: `endpoint` and the matching public keys.
    pub fn subscription(&self, endpoint: String) -> Subscription {
        let p256dh = base64url::encode(ece::public_point(&self.private_key));
        Subscription {
            endpoint,
            keys: Some(PublicKeys {
                p256dh,
                auth: self.auth.clone(),
            }),
        }
    }

    /// Decrypts an `aes128gcm` or `aesgcm` notification. The result is empty if there is no
    /// payload.
    pub fn decrypt(&self, notification: &Notification) -> Result<Vec<u8>, Error> {
        let Some(payload) = &notification.payload else {
            return Ok(Vec::new());
        };
        let text = base64url::decode(&self.auth).and_then(|auth| match payload.encoding.as_str() {
            "aes128gcm" => ece::decrypt(&payload.data, &self.private_key, &auth),
            "aesgcm" => {
                let (salt, sender) = payload.salt_and_dh()?;
                ece::decrypt_draft(&payload.data, &salt, &sender, &self.private_key, &auth)
            }
            _ => None,
        });
        text.ok_or(Error::Undecryptable)
    }
}

fn write_key<S: Serializer>(key: &PrivateKey, serializer: S) -> Result<S::Ok, S::Error> {
    let scalar: EcPrivateKeyBin = key.as_be_bytes().map_err(ser::Error::custom)?;
    serializer.serialize_str(&base64url::encode(scalar.as_ref()))
}

fn read_key<'de, D: Deserializer<'de>>(deserializer: D) -> Result<PrivateKey, D::Error> {
    base64url::decode(&String::deserialize(deserializer)?)
        .and_then(|scalar| PrivateKey::from_private_key(&ECDH_P256, &scalar).ok())
        .ok_or_else(|| de::Error::custom("`private_key` is not a P-256 key in base64url"))
}
