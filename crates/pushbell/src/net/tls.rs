//! The server's certificate: the operator's, or one signed by a CA in the data folder.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use pushbell_protocol::base64url;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose,
};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use time::{Duration, OffsetDateTime};
use tokio_rustls::TlsAcceptor;

use super::any_client::AnyClient;
use crate::data_dir::DataDir;
use crate::files;

const CA_DAYS: i64 = 20 * 365;
/// Apple's systems refuse a server certificate that lasts over 825 days. Each start issues a new one.
const SERVER_DAYS: i64 = 820;

/// Who connects to a listener.
#[derive(Clone, Copy)]
pub(crate) enum Peers<'a> {
    Web,
    /// Only those with a certificate that the CA in this file has signed.
    SignedBy(&'a Path),
    Ppns,
    Providers,
}

pub(crate) struct Certificate {
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
}

impl Certificate {
    pub(crate) fn load(chain: &Path, key: &Path) -> Result<Self> {
        let chain = load_certificates("certificate", chain)?;
        let key = files::load("certificate's key", key, |pem| {
            PrivateKeyDer::from_pem_slice(pem.as_bytes())
                .ok()
                .context("there is no unencrypted PEM private key in it")
        })?;
        Ok(Self { chain, key })
    }

    pub(crate) fn from_local_ca(
        data_dir: &DataDir,
        public_host: &str,
        bound: impl Iterator<Item = IpAddr>,
    ) -> Result<Self> {
        let mut names =
            BTreeSet::from(["localhost", "127.0.0.1", "::1", public_host].map(str::to_owned));
        names.extend(
            bound
                .filter(|ip| !ip.is_unspecified())
                .map(|ip| ip.to_string()),
        );
        let mut params = params("Pushbell", SERVER_DAYS, Vec::from_iter(names))?;
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        params.use_authority_key_identifier_extension = true;
        let key = new_key()?;
        let certificate = params.signed_by(&key, &local_ca(data_dir)?)?;
        Ok(Self {
            chain: vec![certificate.into()],
            key: PrivatePkcs8KeyDer::from(key.serialize_der()).into(),
        })
    }

    pub(crate) fn acceptor(&self, peers: Peers<'_>) -> Result<TlsAcceptor> {
        let provider = Arc::new(default_provider());
        let clients = match peers {
            Peers::Web | Peers::Ppns => WebPkiClientVerifier::no_client_auth(),
            Peers::Providers => Arc::new(AnyClient(provider.signature_verification_algorithms)),
            Peers::SignedBy(path) => {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(load_certificates("client CA", path)?);
                WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone())
                    .build()?
            }
        };
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(clients)
            .with_single_cert(self.chain.clone(), self.key.clone_key())
            .context("--tls-key must be the key of the first certificate in --tls-cert")?;
        // Parse's Unix SDK offers h2, and would then speak it.
        if !matches!(peers, Peers::Ppns) {
            config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        }
        // A ticket makes the socket readable. pushjack takes that for an error, and loses a message.
        if matches!(peers, Peers::Providers) {
            config.send_tls13_tickets = 0;
        }
        Ok(Arc::new(config).into())
    }
}

fn load_certificates(what: &str, path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    files::load(what, path, |pem| {
        let chain = CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>();
        chain
            .ok()
            .filter(|chain| !chain.is_empty())
            .context("there is no whole PEM certificate in it")
    })
}

/// The CA is determined by its key, so a lost `ca.pem` is made again and old copies stay good.
fn local_ca(data_dir: &DataDir) -> Result<Issuer<'static, KeyPair>> {
    let (key_file, certificate_file) = (data_dir.ca_key(), data_dir.ca_certificate());
    if !key_file.exists() {
        ensure!(
            !certificate_file.exists(),
            "{} is missing; restore it, or delete {} to start a new CA that clients will have to trust afresh",
            key_file.display(),
            certificate_file.display()
        );
        files::write_private(&key_file, &new_key()?.serialize_pem())?;
    }
    let key = files::load("local CA's key", &key_file, KeyPair::from_pem)?;
    // Trust stores tell authorities apart by name, so each server's has its own.
    let name = format!(
        "Pushbell local CA {}",
        base64url::encode(key.public_key_raw().get(1..7).unwrap_or_default())
    );
    let mut params = params(&name, CA_DAYS, Vec::new())?;
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    if !certificate_file.exists() {
        files::write_private(&certificate_file, &params.self_signed(&key)?.pem())?;
        #[cfg(unix)]
        std::fs::set_permissions(
            &certificate_file,
            std::os::unix::fs::PermissionsExt::from_mode(0o644),
        )?;
    }
    Ok(Issuer::new(params, key))
}

pub(crate) fn params(
    common_name: &str,
    days: i64,
    hosts: Vec<String>,
) -> Result<CertificateParams> {
    let mut params = CertificateParams::new(hosts)?;
    params.distinguished_name = DistinguishedName::new();
    params
        .distinguished_name
        .push(DnType::CommonName, common_name);
    // From yesterday, for clients whose clocks run behind.
    params.not_before = OffsetDateTime::now_utc() - Duration::DAY;
    params.not_after = params.not_before + Duration::days(days);
    Ok(params)
}

/// P-256, whose handshakes cost a fraction of the default P-384's.
pub(crate) fn new_key() -> Result<KeyPair> {
    Ok(KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?)
}
