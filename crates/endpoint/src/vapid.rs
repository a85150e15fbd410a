//! Who may push to an endpoint. A signature costs more than all the rest of a push, and senders use a
//! token for hours, so good ones are remembered.

use aws_lc_rs::digest::{Context, SHA256};
use axum::http::header::{AUTHORIZATION, HOST};
use axum::http::request::Parts;
use pushbell_protocol::PublicUrl;
use pushbell_protocol::vapid::{Credentials, KeyHash, VapidError, VerifiedToken};
use pushbell_store::Store;
use quick_cache::sync::Cache;

use crate::error::ApiError;
use crate::request::{CRYPTO_KEY, header, unix_time};

/// Those that are used once do not displace those that are used again.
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

    /// An unrestricted endpoint needs no credentials, but those that are offered have to be good.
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
        let sender = verified.sender_at(now())?;
        match restricted_to {
            Some(key) if key != sender => Err(VapidError::WrongKey.into()),
            _ if self.store.is_key_blocked(sender) => Err(ApiError::BlockedKey),
            _ => Ok(()),
        }
    }

    /// All that is wrong with a request's credentials, where [`VapidVerifier::authorize`] stops at the first.
    pub(crate) fn faults(&self, head: &Parts, restricted_to: Option<KeyHash>) -> Vec<ApiError> {
        let Err(first) = self.authorize(head, restricted_to) else {
            return Vec::new();
        };
        let authorization = header(head, AUTHORIZATION).unwrap_or_default();
        let credentials = Credentials::parse(&authorization, header(head, CRYPTO_KEY).as_deref());
        let (ApiError::Vapid(_), Ok(credentials)) = (&first, credentials) else {
            return vec![first];
        };
        let mut faults = credentials.faults(&self.server, now(), restricted_to);
        if let Some(port) = port_used(head) {
            let at_that_port = credentials.faults(&self.server.at_port(port), now(), restricted_to);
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
            // An endpoint issued before TLS was switched on names the other listener. Such a token
            // is good only at that port, so it is not remembered.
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

/// It has one size, however long the headers are. `aesgcm` puts a new `dh` beside the sender's key
/// in each `Crypto-Key`, so that is left out.
fn fingerprint(authorization: &str, crypto_key: Option<&str>) -> [u8; 32] {
    let mut hash = Context::new(&SHA256);
    hash.update(authorization.as_bytes());
    if let Some(key) = crypto_key.and_then(Credentials::key_in) {
        // No header holds a line break.
        hash.update(b"\n");
        hash.update(key.as_bytes());
    }
    let mut fingerprint = [0; 32];
    fingerprint.copy_from_slice(hash.finish().as_ref());
    fingerprint
}

fn now() -> i64 {
    unix_time().as_secs().cast_signed()
}

fn port_used(head: &Parts) -> Option<u16> {
    head.uri
        .port_u16()
        .or_else(|| header(head, HOST)?.rsplit_once(':')?.1.parse().ok())
}
