//! The TLS listeners' certificate. It is looked up at each handshake, so replacing it closes no connection.

use std::collections::HashMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use parking_lot::RwLock;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::server::{ClientHello, ResolvesServerCert, WebPkiClientVerifier};
use rustls::sign::CertifiedKey;
use rustls::{RootCertStore, ServerConfig};
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::client_cert::OptionalClientCert;
use super::pem::{self, load_certificates};
use crate::files;
use crate::supervisor::Supervisor;

/// RFC 8737, section 4.
const ACME_PROTOCOL: &[u8] = b"acme-tls/1";
/// The files are polled, since a file watch would miss a swapped symlink or mount.
const RELOAD_INTERVAL: Duration = Duration::from_secs(1);

/// Who connects to a listener.
#[derive(Clone, Copy)]
pub(crate) enum ClientKind<'a> {
    Web,
    /// Only those with a certificate that the CA in this file has signed.
    SignedBy(&'a Path),
    Ppns,
    Providers,
}

/// The current certificate. Handshakes fail while there is none.
#[derive(Debug, Default)]
pub(crate) struct ServerCertificate {
    current: RwLock<Option<Arc<CertifiedKey>>>,
    /// The tls-alpn-01 challenge certificates, by domain.
    pub(super) challenges: RwLock<HashMap<String, Arc<CertifiedKey>>>,
}

impl ServerCertificate {
    pub(crate) fn of(certificate: CertifiedKey) -> Arc<Self> {
        let server_cert = Arc::<Self>::default();
        server_cert.replace(certificate);
        server_cert
    }

    /// Reads two files now, and again whenever they change.
    pub(crate) fn from_files(
        chain: &Path,
        key: &Path,
        supervisor: &mut Supervisor,
    ) -> Result<Arc<Self>> {
        let server_cert = Self::of(pem::load(chain, key)?);
        // Standard input and pipes can be read only once.
        if chain.is_file() && key.is_file() {
            let paths = [chain, key].map(PathBuf::from);
            supervisor.spawn(
                "certificate reload",
                keep_reloading(server_cert.clone(), paths),
            );
        }
        Ok(server_cert)
    }

    pub(super) fn current(&self) -> Option<Arc<CertifiedKey>> {
        self.current.read().clone()
    }

    /// When the certificate is valid, if there is one.
    pub(crate) fn validity(&self) -> Option<Range<SystemTime>> {
        pem::validity(self.current()?.cert.first()?)
    }

    pub(super) fn replace(&self, certificate: CertifiedKey) {
        *self.current.write() = Some(certificate.into());
    }

    pub(crate) fn config(
        self: &Arc<Self>,
        client_kind: ClientKind<'_>,
    ) -> Result<Arc<ServerConfig>> {
        let provider = Arc::new(default_provider());
        let clients = match client_kind {
            ClientKind::Web | ClientKind::Ppns => WebPkiClientVerifier::no_client_auth(),
            ClientKind::Providers => Arc::new(OptionalClientCert(
                provider.signature_verification_algorithms,
            )),
            ClientKind::SignedBy(path) => {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(load_certificates("client CA", path)?);
                WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone())
                    .build()?
            }
        };
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(clients)
            .with_cert_resolver(self.clone());
        // Parse's Unix SDK offers h2, and would then speak it.
        if !matches!(client_kind, ClientKind::Ppns) {
            config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        }
        if matches!(client_kind, ClientKind::Web) {
            config.alpn_protocols.push(ACME_PROTOCOL.to_vec());
        }
        // A TLS 1.3 session ticket makes the socket readable. pushjack takes that for an error, and loses a
        // message.
        if matches!(client_kind, ClientKind::Providers) {
            config.send_tls13_tickets = 0;
        }
        Ok(config.into())
    }
}

impl ResolvesServerCert for ServerCertificate {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        match hello
            .alpn()
            .is_some_and(|offered| offered.eq([ACME_PROTOCOL]))
        {
            true => self.challenges.read().get(hello.server_name()?).cloned(),
            false => self.current(),
        }
    }
}

/// The two files are not replaced atomically, so a mismatched pair keeps the old certificate in use.
async fn keep_reloading(server_cert: Arc<ServerCertificate>, paths: [PathBuf; 2]) {
    let mut seen = None;
    loop {
        sleep(RELOAD_INTERVAL).await;
        let (server_cert, paths, before) = (server_cert.clone(), paths.clone(), seen.take());
        let reload = spawn_blocking(move || {
            let contents = paths.each_ref().map(|path| files::read(path).ok());
            if before.as_ref() != Some(&contents) {
                match pem::load(&paths[0], &paths[1]) {
                    Ok(new)
                        if server_cert
                            .current()
                            .is_some_and(|old| old.cert == new.cert) => {}
                    Ok(new) => {
                        server_cert.replace(new);
                        tracing::info!("reloaded the certificate");
                    }
                    Err(error) => tracing::warn!("keeping the old certificate: {error:#}"),
                }
            }
            contents
        });
        seen = reload.await.ok();
    }
}
