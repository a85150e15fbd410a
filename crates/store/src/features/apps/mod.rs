//! Apps: the senders of APNs and Parse, each with credentials and devices of its own.

mod admin;
mod cache;
mod feedback;
mod push_batch;
mod pushes;
mod sql;

use std::time::SystemTime;

use aws_lc_rs::digest::{SHA256, digest};
use pushbell_protocol::AppKey;
use pushbell_protocol::apns::{ProviderToken, TokenFault};

pub use self::admin::{AppRefusal, Credentials, TokenSigner};
pub(super) use self::cache::AppCache;
pub use self::feedback::Feedback;
pub(super) use self::feedback::expire_feedback;
pub(super) use self::push_batch::{PushBatch, PushMode};
pub use self::pushes::{AppPush, Pipeline};
use crate::clock;

/// A snapshot of an app, which may come from the cache.
pub struct App {
    /// Random, so that an app which takes the ID of a removed one inherits nothing.
    pub(crate) serial: i64,
    id: String,
    pub(crate) name: String,
    pub(crate) key: AppKey,
    created_at: i64,
    credentials: StoredCredentials,
}

/// The stored form of [`Credentials`]: digests and public data, which let nobody authenticate.
#[derive(Default, PartialEq)]
struct StoredCredentials {
    client_key: Option<Vec<u8>>,
    javascript_key: Option<Vec<u8>>,
    rest_key: Option<Vec<u8>>,
    master_key: Option<Vec<u8>>,
    certificate: Option<Vec<u8>>,
    team_id: Option<String>,
    key_id: Option<String>,
    token_key: Option<Vec<u8>>,
}

/// What one of an app's API keys allows. Each role may do all that the one before it may.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Role {
    /// Read and change an installation, given its ID.
    Device,
    /// Push.
    Sender,
    /// List and delete installations.
    Master,
}

impl App {
    /// The ID by which devices and senders name the app.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The operator's name for it.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// When it was created.
    pub fn created_at(&self) -> SystemTime {
        clock::time(self.created_at)
    }

    /// The key from which its device tokens are derived.
    pub fn key(&self) -> &AppKey {
        &self.key
    }

    /// What an API key allows, if it is this app's.
    pub fn role(&self, api_key: &str) -> Option<Role> {
        // An attacker cannot compute the keyed digest, so a variable-time comparison leaks nothing.
        let offered = Some(self.key.digest(api_key));
        let roles = [
            (&self.credentials.master_key, Role::Master),
            (&self.credentials.rest_key, Role::Sender),
            (&self.credentials.client_key, Role::Device),
            (&self.credentials.javascript_key, Role::Device),
        ];
        roles
            .into_iter()
            .find(|(stored, _)| **stored == offered)
            .map(|(_, role)| role)
    }

    /// Whether both accept the same keys, certificate and provider tokens.
    pub fn has_credentials_of(&self, other: &Self) -> bool {
        self.credentials == other.credentials
    }

    /// The [`fingerprint`] of its provider certificate.
    pub fn certificate(&self) -> Option<&[u8]> {
        self.credentials.certificate.as_deref()
    }

    /// The team ID and key ID of its provider tokens.
    pub fn token_signer(&self) -> Option<(&str, &str)> {
        self.credentials
            .team_id
            .as_deref()
            .zip(self.credentials.key_id.as_deref())
    }

    /// Checks that a provider token is this app's, and fresh by this machine's clock.
    pub fn verify(&self, token: &ProviderToken<'_>) -> Result<(), TokenFault> {
        self.verify_at(token, clock::system_now() / 1000)
    }

    /// Like [`App::verify`], at the Unix time `now`, in seconds.
    pub fn verify_at(&self, token: &ProviderToken<'_>, now: i64) -> Result<(), TokenFault> {
        let key = self
            .credentials
            .token_key
            .as_ref()
            .filter(|_| token.signer() == self.token_signer());
        token.verify(key.ok_or(TokenFault::Invalid)?, now)
    }
}

/// The SHA-256 of a certificate in DER, which identifies its app.
pub fn fingerprint(certificate: &[u8]) -> Vec<u8> {
    digest(&SHA256, certificate).as_ref().to_vec()
}
