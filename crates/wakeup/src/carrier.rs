//! The client for a carrier's wake-up relay.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use pushbell_protocol::wakeup::{Address, Coverage};
use reqwest::header::CONTENT_TYPE;
use reqwest::redirect::Policy;
use reqwest::{Certificate, Client, Identity, RequestBuilder, Url};

const TIMEOUT: Duration = Duration::from_secs(5);

/// A mobile network, and the relay that wakes devices in it.
pub struct Carrier {
    coverage: Coverage,
    relay: Url,
    http: Client,
    is_reachable: AtomicBool,
}

/// Why a [`Carrier`] cannot be set up.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each message documents its variant")]
pub enum InvalidCarrier {
    #[error("the relay must be an https URL")]
    Url,
    #[error("the client certificate and its key must be in PEM, and belong together")]
    Identity,
    #[error("the relay's CA must be a PEM certificate")]
    Ca,
}

impl Carrier {
    /// `identity` holds the client certificate and its key, in PEM. `ca`, also PEM, replaces the
    /// system's authorities.
    pub fn new(
        coverage: Coverage,
        relay: &str,
        identity: &str,
        ca: Option<&str>,
    ) -> Result<Self, InvalidCarrier> {
        let relay = Url::parse(relay)
            .ok()
            .filter(|url| url.scheme() == "https")
            .ok_or(InvalidCarrier::Url)?;
        let identity =
            Identity::from_pem(identity.as_bytes()).map_err(|_| InvalidCarrier::Identity)?;
        let mut http = Client::builder()
            .identity(identity)
            .redirect(Policy::none())
            .timeout(TIMEOUT);
        if let Some(ca) = ca {
            let roots = Certificate::from_pem_bundle(ca.as_bytes())
                .ok()
                .filter(|roots| !roots.is_empty());
            http = http.tls_certs_only(roots.ok_or(InvalidCarrier::Ca)?);
        }
        let http = http.build().map_err(|_| InvalidCarrier::Identity)?;
        Ok(Self {
            coverage,
            relay,
            http,
            is_reachable: AtomicBool::new(false),
        })
    }

    /// Whether the relay confirmed its network at the last probe, and has been reachable since. A
    /// sleeping device never reconnects by itself, so no device should be put to sleep while this
    /// is false.
    pub fn is_reachable(&self) -> bool {
        self.is_reachable.load(Ordering::Relaxed)
    }

    /// The former name of [`Carrier::is_reachable`].
    #[deprecated = "renamed to `is_reachable`"]
    pub fn answers(&self) -> bool {
        self.is_reachable()
    }

    pub(crate) fn relay(&self) -> &str {
        self.relay.host_str().unwrap_or_default()
    }

    pub(crate) async fn probe(&self) -> Result<(), String> {
        let mut url = self.relay.clone();
        url.set_query(Some(&self.coverage.network().to_string()));
        let result = self.call(self.http.get(url)).await;
        self.is_reachable.store(result.is_ok(), Ordering::Relaxed);
        result
    }

    pub(crate) async fn wake(&self, mut address: Address) -> Result<(), String> {
        // The carrier knows the codes as the operator wrote them, including leading zeros.
        address.network = self.coverage.network().clone();
        let request = self
            .http
            .put(self.relay.clone())
            .header(CONTENT_TYPE, "application/x-www-form-urlencoded");
        self.call(request.body(address.to_string())).await
    }

    async fn call(&self, request: RequestBuilder) -> Result<(), String> {
        match request.send().await {
            Ok(response) if response.status().is_success() => Ok(()),
            Ok(response) => Err(format!("it answered {}", response.status())),
            Err(error) => {
                self.is_reachable.store(false, Ordering::Relaxed);
                let causes =
                    std::iter::successors(Some(&error as &dyn std::error::Error), |error| {
                        error.source()
                    });
                Err(causes.last().map(ToString::to_string).unwrap_or_default())
            }
        }
    }
}

/// All of a server's carriers. With none, wake-up is off.
#[derive(Clone, Default)]
pub struct Carriers(pub(crate) Vec<Arc<Carrier>>);

impl Carriers {
    /// The carrier whose ranges contain `address`.
    pub fn covering(&self, address: &Address) -> Option<&Arc<Carrier>> {
        self.0
            .iter()
            .find(|carrier| carrier.coverage.covers(address))
    }
}

impl FromIterator<Carrier> for Carriers {
    fn from_iter<I: IntoIterator<Item = Carrier>>(carriers: I) -> Self {
        Self(carriers.into_iter().map(Arc::new).collect())
    }
}
