//! The certificates and signing keys of APNs providers.

use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED, ParsedPublicKey};
use rcgen::{
    CustomExtension, DnType, ExtendedKeyUsagePurpose, IsCa, KeyPair, KeyUsagePurpose,
    PKCS_ECDSA_P256_SHA256, PKCS_RSA_SHA256, RsaKeySize,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, SubjectPublicKeyInfoDer};
use rustls::server::ParsedCertificate;

use crate::files;
use crate::net::{certificate_params, new_key};

/// The server ignores expiry, but Node's libraries refuse to use an expired certificate.
const CERTIFICATE_DAYS: i64 = 20 * 365;
const UID: [u64; 7] = [0, 9, 2342, 19_200_300, 100, 1, 1];
const SANDBOX: [u64; 8] = [1, 2, 840, 113_635, 100, 6, 3, 1];
const PRODUCTION: [u64; 8] = [1, 2, 840, 113_635, 100, 6, 3, 2];
const DER_NULL: [u8; 2] = [5, 0];

/// Returns it in DER, and in PEM with its key. It is shaped like Apple's: Node's libraries read
/// only RSA and look for the environments, and aioapns takes the topic from the UID.
pub(super) fn new_certificate(name: &str, app_id: &str) -> Result<(Vec<u8>, String)> {
    let mut params = certificate_params(
        &format!("Pushbell provider: {name:.40}"),
        CERTIFICATE_DAYS,
        Vec::new(),
    )?;
    params
        .distinguished_name
        .push(DnType::CustomDnType(UID.to_vec()), app_id);
    params.is_ca = IsCa::ExplicitNoCa;
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
    params.custom_extensions = [SANDBOX, PRODUCTION]
        .map(|oid| CustomExtension::from_oid_content(&oid, DER_NULL.to_vec()))
        .into();
    let key = KeyPair::generate_rsa_for(&PKCS_RSA_SHA256, RsaKeySize::_2048)?;
    let certificate = params.self_signed(&key)?;
    Ok((
        certificate.der().to_vec(),
        certificate.pem() + &key.serialize_pem(),
    ))
}

/// The first certificate in a file, which is the one that a provider presents as its own.
pub(super) fn read_certificate(path: &Path) -> Result<Vec<u8>> {
    let read = || {
        let bytes = files::read(path)?;
        let pem = files::text(bytes.clone()).ok();
        let pem = pem.and_then(|pem| CertificateDer::from_pem_slice(pem.as_bytes()).ok());
        let is_pem = pem.is_some();
        let certificate = pem.unwrap_or_else(|| bytes.into());
        ParsedCertificate::try_from(&certificate).map_err(|error| match is_pem {
            true => anyhow!("TLS cannot use it, and needs X.509 version 3: {error}"),
            false => anyhow!(
                "there is no certificate in it; convert a .p12 file with `openssl pkcs12 -legacy -clcerts -nokeys -in FILE`"
            ),
        })?;
        anyhow::Ok(certificate.to_vec())
    };
    read().with_context(|| format!("cannot read the certificate {}", path.display()))
}

/// Returns the public point, and the private key as a .p8 file holds it.
pub(super) fn new_token_key() -> Result<(Vec<u8>, String)> {
    let key = new_key()?;
    Ok((key.public_key_raw().to_vec(), key.serialize_pem()))
}

/// Keeps nothing of a private key but its public half.
pub(super) fn public_token_key(pem: &str) -> Result<Vec<u8>> {
    if let Ok(private) = PrivateKeyDer::from_pem_slice(pem.as_bytes()) {
        let key = KeyPair::from_der_and_sign_algo(&private, &PKCS_ECDSA_P256_SHA256);
        return Ok(key
            .ok()
            .context("it is not a P-256 key")?
            .public_key_raw()
            .to_vec());
    }
    let public = SubjectPublicKeyInfoDer::from_pem_slice(pem.as_bytes());
    let public = public
        .ok()
        .context("there is no unencrypted PEM key in it")?;
    let is_p256 = ParsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, &public).is_ok();
    ensure!(is_p256, "it is not a P-256 key");
    Ok(public.to_vec())
}
