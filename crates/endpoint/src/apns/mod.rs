//! APNs providers: the binary interface, its feedback service, and HTTP/2.

mod binary;
mod feedback;
pub(crate) mod http;
mod reason;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use axum::http::HeaderMap;
use axum::{Extension, Router};
use pushbell_protocol::{InputAccount, JsonPayload, Recipient};
use pushbell_store::{App, AppPush, Error, Store, fingerprint};
use tokio::io::{AsyncRead, AsyncWrite};

pub(crate) use self::reason::Reason;
use crate::EndpointLimits;
use crate::request::unix_time;

/// One connection from an APNs provider, after its TLS handshake.
#[derive(Clone)]
pub struct ApnsProvider {
    store: Store,
    limits: EndpointLimits,
    certificate: Option<CertificateFingerprint>,
    account: InputAccount,
}

/// The fingerprint of a client certificate. The TLS handshake has proved that the peer holds its
/// key.
#[derive(Clone)]
pub(crate) struct CertificateFingerprint(Arc<[u8]>);

impl ApnsProvider {
    /// Takes the client certificate in DER, if the handshake had one.
    pub fn new(store: Store, limits: EndpointLimits, certificate: Option<&[u8]>) -> Self {
        let certificate = certificate.map(|der| CertificateFingerprint(fingerprint(der).into()));
        Self {
            store,
            limits,
            certificate,
            account: InputAccount::default(),
        }
    }

    /// Makes the binary interface report to `account` how much of a frame it holds.
    pub fn with_account(self, account: InputAccount) -> Self {
        Self { account, ..self }
    }

    /// The routes for a provider that speaks HTTP.
    pub fn router(self) -> Router {
        let routes = http::routes(self.store, self.limits)
            .fallback(async |headers: HeaderMap| http::refuse(&headers, Reason::BadPath));
        match self.certificate {
            Some(certificate) => routes.layer(Extension(certificate)),
            None => routes,
        }
    }

    /// Serves the binary interface. Once a frame has begun, the rest must arrive within
    /// `frame_timeout`.
    pub async fn serve_binary(
        self,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        frame_timeout: Duration,
        stop: impl Future<Output = ()>,
    ) {
        binary::serve(self, stream, frame_timeout, stop).await;
    }

    /// Writes the feedback list, and closes the connection. Returns whether both succeeded.
    pub async fn serve_feedback(self, stream: impl AsyncRead + AsyncWrite + Unpin) -> bool {
        let outcome = feedback::serve(self, stream).await;
        outcome
            .inspect_err(|reason| tracing::debug!(%reason, "a feedback list was not delivered"))
            .is_ok()
    }

    /// The certificate's app. It is looked up on every call, so that a replaced certificate stops
    /// working on open connections.
    async fn app(&self) -> Result<Option<Arc<App>>, Error> {
        match &self.certificate {
            Some(certificate) => certificate.app(&self.store).await,
            None => Ok(None),
        }
    }
}

impl CertificateFingerprint {
    async fn app(&self, store: &Store) -> Result<Option<Arc<App>>, Error> {
        let app = store
            .app_where(|app| app.certificate() == Some(&self.0))
            .await?;
        // Many APNs libraries never report this failure, so it is logged here. Anyone can connect,
        // so it is logged at most once a minute.
        static WARNED_IN_MINUTE: AtomicU64 = AtomicU64::new(0);
        let minute = unix_time(store).as_secs() / 60;
        if app.is_none() && WARNED_IN_MINUTE.swap(minute, Ordering::Relaxed) != minute {
            let sha256 = hex::encode(&self.0);
            tracing::warn!(
                sha256,
                "an APNs provider's certificate belongs to no app; see `pushbell app list --json`"
            );
        }
        Ok(app)
    }
}

/// A push with an expiry in Unix seconds. No expiry means the longest TTL. An expiry in the past, such
/// as 0, gives a TTL of 0, which reaches only a connected device.
fn expiring_push(
    (to, payload): (Recipient, JsonPayload),
    expiry: Option<u64>,
    store: &Store,
    limits: EndpointLimits,
) -> AppPush {
    let Some(expiry) = expiry.map(Duration::from_secs) else {
        return AppPush::new(to, payload, limits.ttl);
    };
    let left = expiry.saturating_sub(unix_time(store));
    let push = AppPush::new(to, payload, left.min(limits.ttl));
    match left.is_zero() && !expiry.is_zero() {
        true => push.with_past_expiry(SystemTime::UNIX_EPOCH + expiry),
        false => push,
    }
}
