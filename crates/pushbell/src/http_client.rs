//! Outgoing HTTP requests: to an ACME authority, a broadcast feed, FCM or APNs, or a server that a command
//! checks.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use reqwest::redirect::Policy;
use reqwest::{Certificate, Client, ClientBuilder, Response};

use crate::net::load_certificates;

const TIMEOUT: Duration = Duration::from_secs(20);
const MAX_BODY: usize = 4 * 1024 * 1024;

/// A client that trusts the authorities in `ca`, or else the system's.
pub(crate) fn builder(ca: Option<&Path>) -> Result<ClientBuilder> {
    let trusted = match ca {
        Some(path) => load_certificates("CA file", path)?,
        None => rustls_native_certs::load_native_certs().certs,
    };
    let usable = trusted
        .into_iter()
        .filter(|der| rustls::RootCertStore::empty().add(der.clone()).is_ok());
    let trusted = usable.filter_map(|der| Certificate::from_der(&der).ok());
    Ok(Client::builder()
        .tls_certs_only(trusted)
        .redirect(Policy::none())
        .timeout(TIMEOUT))
}

pub(crate) async fn read_body(mut response: Response) -> Result<Vec<u8>> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(root_cause)? {
        body.extend(chunk);
        ensure!(body.len() <= MAX_BODY, "the answer is over 4 MiB");
    }
    Ok(body)
}

/// The innermost error. reqwest's outer errors add little, and quote the URL.
pub(crate) fn root_cause(error: reqwest::Error) -> anyhow::Error {
    anyhow!("{}", anyhow::Error::from(error.without_url()).root_cause())
}
