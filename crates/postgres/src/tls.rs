//! `sslmode`, and the files that go with it.

use std::fs;
use std::sync::Arc;

use rustls::ClientConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use sqlx::postgres::{PgConnectOptions, PgSslMode};

use crate::Error;
use crate::parameters::Parameters;
use crate::verifier::CertificateVerifier;

/// How one attempt to connect is protected.
#[derive(Clone, Copy)]
pub(crate) enum Encryption {
    Off,
    On,
}

/// The URL's TLS settings. Files are read for each connection, so a renewed certificate needs no
/// restart.
pub(crate) struct TlsSettings {
    mode: PgSslMode,
    /// The trusted authorities. With `None`, the server is not verified.
    roots: Option<Roots>,
    /// `sslcert` and `sslkey`.
    client: Option<(String, String)>,
}

enum Roots {
    System,
    File(String),
}

impl TlsSettings {
    pub(crate) fn take(parameters: &mut Parameters) -> Result<Self, Error> {
        use PgSslMode::{Allow, Disable, Prefer, Require, VerifyCa, VerifyFull};

        let mode = parameters.take("sslmode").map(|mode| mode.parse());
        let mode = mode.transpose().map_err(|_| {
            Error::new("sslmode must be disable, allow, prefer, require, verify-ca or verify-full")
        })?;
        let mut file = |name, default| parameters.take(name).or_else(|| in_home(default));
        let root = file("sslrootcert", "root.crt");
        let (certificate, key) = (
            file("sslcert", "postgresql.crt"),
            file("sslkey", "postgresql.key"),
        );
        // As in libpq, a missing certificate file means no client certificate, and a missing key
        // fails only at the handshake.
        let certificate = certificate.filter(|it| is_pem(it) || fs::exists(it).unwrap_or(true));
        let is_cert_disabled = parameters.take_if("sslcertmode", "disable");
        let client = certificate
            .filter(|_| !is_cert_disabled)
            .map(|certificate| (certificate, key.unwrap_or_default()));
        let (mode, roots) = match (mode, root.as_deref()) {
            (Some(Disable), _) => (Disable, None),
            (None | Some(VerifyFull), Some("system")) => (VerifyFull, Some(Roots::System)),
            (_, Some("system")) => {
                return Err(Error::new("sslrootcert=system needs sslmode=verify-full"));
            }
            // Anyone can get a certificate from the system's authorities, so the name has to match too.
            (Some(VerifyCa | VerifyFull), None) => (VerifyFull, Some(Roots::System)),
            (Some(mode @ (Require | VerifyCa | VerifyFull)), _) => (mode, root.map(Roots::File)),
            (None | Some(Allow | Prefer), _) => {
                if root.is_some() {
                    tracing::warn!(
                        "sslrootcert is set, but this sslmode also accepts Postgres without TLS; use sslmode=verify-full"
                    );
                }
                let root = root.filter(|root| read(root, "sslrootcert").is_ok());
                (mode.unwrap_or(Prefer), root.map(Roots::File))
            }
        };
        if let Some(list) = in_home("root.crl").filter(|_| roots.is_some()) {
            return Err(Error(format!(
                "Pushbell cannot check the revocations in {list}; move that file away to go on without"
            )));
        }
        Ok(Self {
            mode,
            roots,
            client,
        })
    }

    /// What to try over TCP, in order.
    pub(crate) fn attempts(&self) -> &'static [Encryption] {
        match self.mode {
            PgSslMode::Disable => &[Encryption::Off],
            PgSslMode::Allow => &[Encryption::Off, Encryption::On],
            PgSslMode::Prefer => &[Encryption::On, Encryption::Off],
            _ => &[Encryption::On],
        }
    }

    /// Configures sqlx to encrypt without verifying the server.
    pub(crate) fn unverified(&self, options: PgConnectOptions) -> Result<PgConnectOptions, Error> {
        // With `Prefer`, sqlx falls back to plain text on the same connection if the server has no
        // TLS.
        let is_optional = matches!(self.mode, PgSslMode::Prefer);
        let options = options.ssl_mode(if is_optional {
            PgSslMode::Prefer
        } else {
            PgSslMode::Require
        });
        Ok(match &self.client {
            Some((certificate, key)) => options
                .ssl_client_cert_from_pem(read(certificate, "sslcert")?)
                .ssl_client_key_from_pem(read(key, "sslkey")?),
            None => options,
        })
    }

    /// The TLS configuration that verifies the server, or `None` if it is not to be verified.
    pub(crate) fn verified(&self) -> Result<Option<ClientConfig>, Error> {
        let roots = match &self.roots {
            None => return Ok(None),
            Some(Roots::System) => rustls_native_certs::load_native_certs().certs,
            Some(Roots::File(file)) => certificates(file, "sslrootcert")?,
        };
        let (provider, checks_name) = (
            default_provider(),
            matches!(self.mode, PgSslMode::VerifyFull),
        );
        let verifier = CertificateVerifier::new(
            roots,
            checks_name,
            provider.signature_verification_algorithms,
        );
        let config = ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .map_err(Error::new)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let Some((certificate, key)) = &self.client else {
            return Ok(Some(config.with_no_client_auth()));
        };
        let key = PrivateKeyDer::from_pem_slice(&read(key, "sslkey")?);
        let key = key.map_err(|_| Error::new("sslkey must be an unencrypted key in PEM"))?;
        let config = config.with_client_auth_cert(certificates(certificate, "sslcert")?, key);
        config
            .map(Some)
            .map_err(|error| Error(format!("cannot use sslcert with sslkey: {error}")))
    }
}

/// libpq's default for a file, if it exists.
fn in_home(name: &str) -> Option<String> {
    let file = std::env::home_dir()?.join(".postgresql").join(name);
    file.to_str().filter(|_| file.is_file()).map(String::from)
}

/// As in sqlx, a parameter may hold the PEM text itself instead of a path.
fn is_pem(source: &str) -> bool {
    source.contains("-----BEGIN")
}

fn read(source: &str, parameter: &str) -> Result<Vec<u8>, Error> {
    if is_pem(source) {
        return Ok(source.into());
    }
    fs::read(source).map_err(|error| Error(format!("cannot read {parameter} {source}: {error}")))
}

fn certificates(source: &str, parameter: &str) -> Result<Vec<CertificateDer<'static>>, Error> {
    let found: Result<Vec<_>, _> =
        CertificateDer::pem_slice_iter(&read(source, parameter)?).collect();
    let found = found.ok().filter(|found| !found.is_empty());
    found.ok_or_else(|| Error(format!("{parameter} holds no certificate in PEM")))
}
