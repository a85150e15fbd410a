//! A CA in the data folder, for a server that has no other certificate.

use std::collections::BTreeSet;
use std::net::IpAddr;

use anyhow::{Context, Result, ensure};
use pushbell_protocol::base64url;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose,
};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::sign::CertifiedKey;
use time::{Duration, OffsetDateTime};

use super::pem::certified;
use crate::data_dir::DataDir;
use crate::files;

const CA_DAYS: i64 = 20 * 365;
/// Apple's systems refuse a server certificate that lasts over 825 days. Each start issues a new one.
const SERVER_DAYS: i64 = 820;

pub(crate) fn issue(
    data_dir: &DataDir,
    public_host: &str,
    bound: impl Iterator<Item = IpAddr>,
) -> Result<CertifiedKey> {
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
    certified(
        vec![certificate.into()],
        PrivatePkcs8KeyDer::from(key.serialize_der()).into(),
    )
}

/// The CA is derived from its key, so a lost `ca.pem` is regenerated and old copies stay valid.
fn local_ca(data_dir: &DataDir) -> Result<Issuer<'static, KeyPair>> {
    let (key_file, certificate_file) = (data_dir.ca_key(), data_dir.ca_certificate());
    if !key_file.exists() {
        ensure!(
            !certificate_file.exists(),
            "{} is missing; restore it, or delete {} to start a new CA that clients will have to trust afresh",
            key_file.display(),
            certificate_file.display()
        );
        data_dir
            .check_writable()
            .context("without --tls-cert, a local CA has to be made")?;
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
