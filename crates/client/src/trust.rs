use std::sync::Arc;

use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::Error;

/// The certificate authorities that may vouch for a server.
#[derive(Clone, Debug)]
pub struct Trust(Arc<RootCertStore>);

impl Trust {
    /// Trusts the operating system's authorities.
    pub fn system() -> Self {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        Self(roots.into())
    }

    /// Trusts only the authorities in a PEM file, such as a Pushbell server's `ca.pem`.
    pub fn from_pem(pem: &str) -> Result<Self, Error> {
        let mut roots = RootCertStore::empty();
        let certificates = CertificateDer::pem_slice_iter(pem.as_bytes());
        roots.add_parsable_certificates(certificates.map_while(Result::ok));
        match roots.is_empty() {
            true => Err(Error::Invalid("there is no PEM certificate in it".into())),
            false => Ok(Self(roots.into())),
        }
    }

    /// Starts TLS on a connection to `host`, with no ALPN.
    pub async fn secure(
        &self,
        host: &str,
        tcp: TcpStream,
    ) -> Result<impl AsyncRead + AsyncWrite + Unpin + Send + use<>, Error> {
        let name = ServerName::try_from(host.to_owned());
        let name = name.map_err(|_| Error::Invalid(format!("`{host}` is not a host name")))?;
        self.handshake(name, tcp).await
    }

    pub(crate) async fn handshake(
        &self,
        name: ServerName<'static>,
        tcp: TcpStream,
    ) -> Result<TlsStream<TcpStream>, Error> {
        let connecting = TlsConnector::from(Arc::new(self.config(&[]))).connect(name, tcp);
        connecting.await.map_err(|error| Error::network(&error))
    }

    pub(crate) fn config(&self, protocols: &[&str]) -> ClientConfig {
        let mut config = ClientConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions()
            .expect("the default provider supports the default versions")
            .with_root_certificates(self.0.clone())
            .with_no_client_auth();
        config.alpn_protocols = protocols
            .iter()
            .map(|name| name.as_bytes().to_vec())
            .collect();
        config
    }
}
