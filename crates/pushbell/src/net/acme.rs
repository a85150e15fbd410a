//! Certificates from an ACME authority (RFC 8555), which checks each domain on port 443 (RFC 8737).

use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail};
use aws_lc_rs::digest::{SHA256, digest};
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use instant_acme::{
    Account, AuthorizationStatus, BodyWrapper, BytesResponse, ChallengeType, HttpClient,
    Identifier, NewAccount, NewOrder, Order, OrderStatus, RetryPolicy,
};
use rcgen::{CertificateParams, CustomExtension, DistinguishedName};
use rustls::crypto::aws_lc_rs::sign::any_ecdsa_type;
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::sign::CertifiedKey;
use tokio::time::{sleep, timeout};

use super::{ServerCertificate, new_key, pem};
use crate::data_dir::DataDir;
use crate::{files, http_client};

const ORDER_TIMEOUT: Duration = Duration::from_secs(300);
const POLLING: RetryPolicy = RetryPolicy::new().timeout(Duration::from_secs(120));
/// The wait quadruples after each failure, which stays within Let's Encrypt's five failed validations an
/// hour.
const FIRST_RETRY: Duration = Duration::from_secs(15);
/// The longest wait between retries, and between checks of the renewal time, since the clock may jump.
const MAX_PAUSE: Duration = Duration::from_secs(3_600);

#[derive(clap::Args)]
pub(crate) struct AcmeArgs {
    /// Obtain and renew a certificate for these domains, whose port 443 has to reach --tls-listen;
    /// this accepts the authority's terms of service
    #[arg(long, value_name = "DOMAIN,...", value_delimiter = ',', value_parser = domain)]
    pub(crate) acme_domain: Vec<String>,

    /// A contact for the authority
    #[arg(long, value_name = "ADDRESS")]
    acme_email: Option<String>,

    /// The authority's directory
    #[arg(
        long,
        value_name = "URL",
        default_value = "https://acme-v02.api.letsencrypt.org/directory"
    )]
    acme_directory: url::Url,

    /// Who has signed that directory's own certificate [default: the system's authorities]
    #[arg(long, value_name = "FILE")]
    acme_ca: Option<PathBuf>,
}

fn domain(text: &str) -> Result<String> {
    let is_label = |label: &str| {
        !label.is_empty()
            && label
                .bytes()
                .all(|b| b.is_ascii_alphanumeric() || b == b'-')
    };
    match url::Host::parse(text.trim().trim_end_matches('.')) {
        Ok(url::Host::Domain(name)) if name.split('.').all(is_label) => Ok(name),
        _ => {
            bail!("expected a bare domain like push.example.com, with no scheme, port or wildcard")
        }
    }
}

pub(crate) struct Acme {
    domains: Vec<String>,
    contact: Option<String>,
    directory: String,
    http: reqwest::Client,
    account_file: PathBuf,
    certificate_file: PathBuf,
    pub(crate) server_cert: Arc<ServerCertificate>,
}

impl Acme {
    /// Loads the saved certificate, if there is one.
    pub(crate) fn new(args: &AcmeArgs, data_dir: &DataDir) -> Result<Self> {
        // A certificate that could not be saved would be ordered again, up to the authority's limit.
        if let Err(error) = data_dir.check_writable() {
            tracing::error!("--acme-domain can neither obtain nor renew a certificate: {error:#}");
        }
        // File names include a hash of the directory URL, so a staging authority's files are never used for
        // the real one.
        let name = |of: &str| hex::encode(&digest(&SHA256, of.as_bytes()).as_ref()[..6]);
        let directory = args.acme_directory.to_string();
        let order = format!("{directory} {}", args.acme_domain.join(" "));
        let acme = Self {
            domains: args.acme_domain.clone(),
            contact: args
                .acme_email
                .as_ref()
                .map(|address| format!("mailto:{}", address.trim())),
            http: http_client::builder(args.acme_ca.as_deref())?
                .user_agent(concat!("pushbell/", env!("CARGO_PKG_VERSION")))
                .build()?,
            account_file: data_dir.acme(&format!("account-{}.json", name(&directory))),
            certificate_file: data_dir.acme(&format!("certificate-{}.pem", name(&order))),
            directory,
            server_cert: Arc::default(),
        };
        if acme.certificate_file.exists() {
            acme.server_cert.replace(files::load(
                "certificate",
                &acme.certificate_file,
                pem::parse,
            )?);
        }
        Ok(acme)
    }

    pub(crate) async fn keep_renewing(self) {
        let (domains, mut retry) = (self.domains.join(", "), FIRST_RETRY);
        loop {
            while let Some(wait) = self.time_to_renewal() {
                sleep(wait.min(MAX_PAUSE)).await;
            }
            let outcome = timeout(ORDER_TIMEOUT, self.renew())
                .await
                .context("it took too long")
                .flatten();
            self.server_cert.challenges.write().clear();
            match outcome {
                Ok(()) => tracing::info!("obtained a certificate for {domains}"),
                Err(error) => tracing::warn!(
                    "cannot obtain a certificate for {domains}: {error:#}; trying again in {retry:?}"
                ),
            }
            // With a wrong clock, even a new certificate is due.
            if self.time_to_renewal().is_some() {
                retry = FIRST_RETRY;
            } else {
                sleep(retry).await;
                retry = MAX_PAUSE.min(retry * 4);
            }
        }
    }

    /// Renewal is due when a third of the lifetime is left. `None` if it is due now, or there is no
    /// certificate.
    fn time_to_renewal(&self) -> Option<Duration> {
        let lifetime = pem::validity(self.server_cert.current()?.cert.first()?)?;
        let due = lifetime.end - lifetime.end.duration_since(lifetime.start).ok()? / 3;
        due.duration_since(SystemTime::now()).ok()
    }

    async fn renew(&self) -> Result<()> {
        let names = Vec::from_iter(self.domains.iter().cloned().map(Identifier::Dns));
        let mut order = self
            .account()
            .await?
            .new_order(&NewOrder::new(&names))
            .await?;
        self.prove_domains(&mut order).await?;

        let (key, mut request) = (new_key()?, CertificateParams::new(self.domains.clone())?);
        request.distinguished_name = DistinguishedName::new();
        order
            .finalize_csr(request.serialize_request(&key)?.der())
            .await?;
        let both = key.serialize_pem() + &order.poll_certificate(&POLLING).await?;
        self.server_cert.replace(pem::parse(&both)?);
        if let Err(error) = files::write_private(&self.certificate_file, &both) {
            tracing::warn!("the next start will have to obtain another certificate: {error:#}");
        }
        Ok(())
    }

    async fn account(&self) -> Result<Account> {
        let builder = Account::builder_with_http(Box::new(AcmeHttpClient(self.http.clone())));
        if self.account_file.exists() {
            return Ok(builder
                .from_credentials(files::load_json("ACME account", &self.account_file)?)
                .await?);
        }
        let new = NewAccount {
            contact: &Vec::from_iter(self.contact.as_deref()),
            terms_of_service_agreed: true,
            only_return_existing: false,
        };
        let (account, credentials) = builder.create(&new, self.directory.clone(), None).await?;
        files::write_private(&self.account_file, &serde_json::to_string(&credentials)?)?;
        Ok(account)
    }

    async fn prove_domains(&self, order: &mut Order) -> Result<()> {
        let mut authorizations = order.authorizations();
        while let Some(mut authorization) = authorizations.next().await.transpose()? {
            if authorization.status == AuthorizationStatus::Pending {
                let challenge = authorization.challenge(ChallengeType::TlsAlpn01);
                let mut challenge =
                    challenge.context("the authority offers no tls-alpn-01 challenge")?;
                let domain = challenge.identifier().to_string();
                let challenge_certificate = challenge_certificate(
                    &domain,
                    challenge.key_authorization().digest().as_ref(),
                )?;
                self.server_cert
                    .challenges
                    .write()
                    .insert(domain, challenge_certificate.into());
                challenge.set_ready().await?;
            }
        }
        let status = order.poll_ready(&POLLING).await;
        if matches!(status, Ok(OrderStatus::Ready)) {
            return Ok(());
        }
        // Only the challenge holds the authority's error message.
        let mut authorizations = order.authorizations();
        while let Some(mut authorization) = authorizations.next().await.transpose()? {
            let challenges = &authorization.refresh().await?.challenges;
            if let Some(problem) = challenges
                .iter()
                .find_map(|challenge| challenge.error.as_ref())
            {
                bail!(
                    "{problem}; its DNS has to name this machine, and its port 443 has to reach --tls-listen"
                );
            }
        }
        bail!("the order ended as {:?}", status?)
    }
}

fn challenge_certificate(domain: &str, digest: &[u8]) -> Result<CertifiedKey> {
    let (key, mut params) = (new_key()?, CertificateParams::new([domain.to_owned()])?);
    params.custom_extensions = vec![CustomExtension::new_acme_identifier(digest)];
    // The key is not checked against the certificate, since rustls refuses to read a certificate with the
    // critical acmeIdentifier extension.
    let signer = any_ecdsa_type(&PrivatePkcs8KeyDer::from(key.serialize_der()).into())?;
    Ok(CertifiedKey::new(
        vec![params.self_signed(&key)?.into()],
        signer,
    ))
}

/// The library's own client has no timeout, and reads a CA file only as plain UTF-8.
struct AcmeHttpClient(reqwest::Client);

impl HttpClient for AcmeHttpClient {
    fn request(
        &self,
        request: hyper::Request<BodyWrapper<Bytes>>,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, instant_acme::Error>> + Send>> {
        let http = self.0.clone();
        let exchange = async move {
            let (head, body) = request.into_parts();
            let request = hyper::Request::from_parts(head, body.collect().await?.to_bytes());
            let response = http
                .execute(request.try_into()?)
                .await
                .map_err(http_client::root_cause)?;
            let (status, headers) = (response.status(), response.headers().clone());
            let mut answer = hyper::Response::new(Full::new(Bytes::from(
                http_client::read_body(response).await?,
            )));
            (*answer.status_mut(), *answer.headers_mut()) = (status, headers);
            anyhow::Ok(answer.into())
        };
        Box::pin(async {
            exchange
                .await
                .map_err(|error| instant_acme::Error::Other(error.into()))
        })
    }
}
