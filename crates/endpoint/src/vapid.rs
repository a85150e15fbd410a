//! Checks who may push to an endpoint. Verifying a signature costs more than the rest of a push,
//! and senders reuse a token for hours, so verified tokens are cached.

use aws_lc_rs::digest::{Context, SHA256};
use axum::http::header::{AUTHORIZATION, HOST};
use axum::http::request::Parts;
use pushbell_protocol::PublicUrl;
use pushbell_protocol::vapid::{Credentials, KeyHash, VapidError, VerifiedToken};
use pushbell_store::Store;
use quick_cache::sync::Cache;

use crate::error::ApiError;
use crate::request::{CRYPTO_KEY, header, unix_time};

/// The cache's size. Tokens that are used once do not evict tokens that are reused.
const CACHED_TOKENS: usize = 4_096;

pub(crate) struct VapidVerifier {
    server: PublicUrl,
    store: Store,
    verified: Cache<[u8; 32], VerifiedToken>,
}

impl VapidVerifier {
    pub(crate) fn new(server: PublicUrl, store: Store) -> Self {
        Self {
            server,
            store,
            verified: Cache::new(CACHED_TOKENS),
        }
    }

    /// An unrestricted endpoint needs no credentials, but any that are sent must be valid.
    pub(crate) fn authorize(
        &self,
        head: &Parts,
        restricted_to: Option<KeyHash>,
    ) -> Result<(), ApiError> {
        let Some(authorization) = header(head, AUTHORIZATION).filter(|value| !value.is_empty())
        else {
            return restricted_to.map_or(Ok(()), |_| Err(VapidError::Required.into()));
        };
        let crypto_key = header(head, CRYPTO_KEY);
        let verified = self.verify(&authorization, crypto_key.as_deref(), head)?;
        let sender = verified.sender_at(self.now())?;
        match restricted_to {
            Some(key) if key != sender => Err(VapidError::WrongKey.into()),
            _ if self.store.is_key_blocked(sender) => Err(ApiError::BlockedKey),
            _ => Ok(()),
        }
    }

    fn now(&self) -> i64 {
        unix_time(&self.store).as_secs().cast_signed()
    }

    /// Lists every fault in a request's credentials, whereas [`VapidVerifier::authorize`] stops at
    /// the first.
    pub(crate) fn faults(&self, head: &Parts, restricted_to: Option<KeyHash>) -> Vec<ApiError> {
        let Err(first) = self.authorize(head, restricted_to) else {
            return Vec::new();
        };
        let authorization = header(head, AUTHORIZATION).unwrap_or_default();
        let credentials = Credentials::parse(&authorization, header(head, CRYPTO_KEY).as_deref());
        let (ApiError::Vapid(_), Ok(credentials)) = (&first, credentials) else {
            return vec![first];
        };
        let mut faults = credentials.faults(&self.server, self.now(), restricted_to);
        if let Some(port) = port_used(head) {
            let at_that_port =
                credentials.faults(&self.server.at_port(port), self.now(), restricted_to);
            let is_audience = |fault: &VapidError| matches!(fault, VapidError::Audience(_));
            faults.retain(|fault| !is_audience(fault) || at_that_port.iter().any(is_audience));
        }
        faults.into_iter().map(ApiError::from).collect()
    }

    fn verify(
        &self,
        authorization: &str,
        crypto_key: Option<&str>,
        head: &Parts,
    ) -> Result<VerifiedToken, VapidError> {
        let fingerprint = fingerprint(authorization, crypto_key);
        if let Some(known) = self.verified.get(&fingerprint) {
            return Ok(known);
        }
        let credentials = Credentials::parse(authorization, crypto_key)?;
        match credentials.verify_signature_and_audience(&self.server) {
            Ok(verified) => {
                self.verified.insert(fingerprint, verified);
                Ok(verified)
            }
            // An endpoint that was issued before TLS was switched on has the other listener's port,
            // and so does its token's audience. Such a token is valid only at that port, so it is
            // not cached.
            Err(fault @ VapidError::Audience(_)) => {
                let port = port_used(head).ok_or_else(|| fault.clone())?;
                credentials
                    .verify_signature_and_audience(&self.server.at_port(port))
                    .or(Err(fault))
            }
            Err(fault) => Err(fault),
        }
    }
}

/// The cache key: a hash, so its size does not depend on the headers. Only the sender's key is
/// taken from `Crypto-Key`, because `aesgcm` adds a new `dh` to every request.
fn fingerprint(authorization: &str, crypto_key: Option<&str>) -> [u8; 32] {
    let mut hash = Context::new(&SHA256);
    hash.update(authorization.as_bytes());
    if let Some(key) = crypto_key.and_then(Credentials::key_in) {
        // An unambiguous separator, since no header contains a line break.
        hash.update(b"\n");
        hash.update(key.as_bytes());
    }
    let mut fingerprint = [0; 32];
    fingerprint.copy_from_slice(hash.finish().as_ref());
    fingerprint
}

fn port_used(head: &Parts) -> Option<u16> {
    head.uri
        .port_u16()
        .or_else(|| header(head, HOST)?.rsplit_once(':')?.1.parse().ok())
}
