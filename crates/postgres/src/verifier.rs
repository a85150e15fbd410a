//! Checks a server's certificate by libpq's rules, which are older than the web's.

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_parser::prelude::{ASN1Time, GeneralName, X509Certificate, parse_x509_certificate};

#[derive(Debug)]
pub(crate) struct CertificateVerifier {
    roots: Vec<CertificateDer<'static>>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl CertificateVerifier {
    pub(crate) fn new(
        roots: Vec<CertificateDer<'static>>,
        checks_name: bool,
        algorithms: WebPkiSupportedAlgorithms,
    ) -> Self {
        Self {
            roots,
            checks_name,
            algorithms,
        }
    }
}

impl ServerCertVerifier for CertificateVerifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let parsed = ParsedCertificate::try_from(certificate)?;
        let (_, fields) =
            parse_x509_certificate(certificate).or(Err(CertificateError::BadEncoding))?;
        let today = ASN1Time::from_timestamp(now.as_secs().cast_signed())
            .or(Err(Error::FailedToGetCurrentTime))?;
        let is_current = |der: &&CertificateDer<'_>| {
            parse_x509_certificate(der).is_ok_and(|(_, it)| it.validity().is_valid_at(today))
        };
        if self.roots.contains(certificate) {
            // Following Postgres's manual gives a self-signed certificate marked as a CA, which
            // webpki refuses. So a certificate that is itself a root skips the chain check.
            if !is_current(&certificate) {
                return Err(CertificateError::Expired.into());
            }
        } else {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(self.roots.iter().filter(is_current).cloned());
            verify_server_cert_signed_by_trust_anchor(
                &parsed,
                &roots,
                intermediates,
                now,
                self.algorithms.all,
            )?;
        }
        if self.checks_name && !common_name_matches(&fields, name) {
            verify_server_name(&parsed, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// The common name counts only if the certificate has no alternative name of the host's type (IP
/// address or DNS name).
fn common_name_matches(certificate: &X509Certificate<'_>, host: &ServerName<'_>) -> bool {
    let is_of_kind = |name: &GeneralName<'_>| match host {
        ServerName::IpAddress(_) => matches!(name, GeneralName::IPAddress(_)),
        _ => matches!(name, GeneralName::DNSName(_)),
    };
    let has_none = certificate.subject_alternative_name().is_ok_and(|found| {
        found.is_none_or(|found| !found.value.general_names.iter().any(is_of_kind))
    });
    let common_name = certificate.subject().iter_common_name().next();
    let common_name = common_name.and_then(|name| name.as_str().ok());
    has_none && common_name.is_some_and(|name| name.eq_ignore_ascii_case(&host.to_str()))
}
