//! Certificates and their keys, as files hold them.

use std::ops::Range;
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;

use crate::files;

pub(super) fn load(chain: &Path, key: &Path) -> Result<CertifiedKey> {
    let chain = load_certificates("certificate", chain)?;
    let key = files::load("certificate's key", key, private_key)?;
    certified(chain, key)
        .context("--tls-key must be the key of the first certificate in --tls-cert")
}

pub(crate) fn load_certificates(what: &str, path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    files::load(what, path, certificates)
}

/// Parses PEM that holds both the chain and its key.
pub(super) fn parse(pem: &str) -> Result<CertifiedKey> {
    certified(certificates(pem)?, private_key(pem)?)
}

pub(super) fn certified(
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
) -> Result<CertifiedKey> {
    Ok(CertifiedKey::from_der(chain, key, &default_provider())?)
}

pub(crate) fn validity(certificate: &[u8]) -> Option<Range<SystemTime>> {
    let (_, certificate) = x509_parser::parse_x509_certificate(certificate).ok()?;
    let [start, end] = [
        certificate.validity.not_before,
        certificate.validity.not_after,
    ]
    .map(|time| {
        SystemTime::UNIX_EPOCH + Duration::from_secs(time.timestamp().try_into().unwrap_or(0))
    });
    Some(start..end)
}

fn certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>> {
    let chain = CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>();
    chain
        .ok()
        .filter(|chain| !chain.is_empty())
        .context("there is no whole PEM certificate in it")
}

fn private_key(pem: &str) -> Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_slice(pem.as_bytes())
        .ok()
        .context("there is no unencrypted PEM private key in it")
}
