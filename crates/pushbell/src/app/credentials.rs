//! An app's new credentials: those that it adopts, and those that are made for it.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use pushbell_protocol::ShortId;
use pushbell_store::{Credentials, TokenSigner};

use super::{printable_word, provider};
use crate::files;
use crate::settings::ADOPTION_HEADING;

#[derive(clap::Args)]
pub(crate) struct ExistingCredentials {
    /// Adopt this Parse client key
    #[arg(long, help_heading = ADOPTION_HEADING, value_name = "KEY", allow_hyphen_values = true)]
    client_key: Option<String>,

    /// Adopt this Parse JavaScript key, which allows what the client key does
    #[arg(long, help_heading = ADOPTION_HEADING, value_name = "KEY", allow_hyphen_values = true)]
    javascript_key: Option<String>,

    /// Adopt this Parse REST API key
    #[arg(long, help_heading = ADOPTION_HEADING, value_name = "KEY", allow_hyphen_values = true)]
    rest_key: Option<String>,

    /// Adopt this Parse master key
    #[arg(long, help_heading = ADOPTION_HEADING, value_name = "KEY", allow_hyphen_values = true)]
    master_key: Option<String>,

    /// Adopt this APNs provider certificate, in PEM or DER; its private key is not needed
    #[arg(long, help_heading = ADOPTION_HEADING, value_name = "FILE")]
    certificate: Option<PathBuf>,

    /// Adopt this key for APNs provider tokens: Apple's .p8 file, or its public half in PEM
    #[arg(long, help_heading = ADOPTION_HEADING, value_name = "FILE")]
    token_key: Option<PathBuf>,

    /// The ID of --token-key
    #[arg(long, help_heading = ADOPTION_HEADING, value_name = "ID", value_parser = printable_word)]
    key_id: Option<String>,

    /// The team that --token-key belongs to
    #[arg(long, help_heading = ADOPTION_HEADING, value_name = "ID", value_parser = printable_word)]
    team_id: Option<String>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum CredentialKind {
    ClientKey,
    JavascriptKey,
    RestKey,
    MasterKey,
    Certificate,
    TokenKey,
}

impl CredentialKind {
    pub(super) const FOR_SENDERS: [Self; 4] = [
        Self::RestKey,
        Self::MasterKey,
        Self::Certificate,
        Self::TokenKey,
    ];
    pub(super) const ALL: [Self; 6] = [
        Self::ClientKey,
        Self::JavascriptKey,
        Self::RestKey,
        Self::MasterKey,
        Self::Certificate,
        Self::TokenKey,
    ];
}

/// Credentials for the store, and the private keys behind them, which only the operator gets.
#[derive(Default)]
pub(super) struct IssuedCredentials {
    pub(super) credentials: Credentials,
    /// An adopted certificate's subject, so that the operator sees which one was used.
    certificate_subject: Option<String>,
    certificate_pem: Option<String>,
    token_key_pem: Option<String>,
}

impl ExistingCredentials {
    pub(super) fn read(&self) -> Result<IssuedCredentials> {
        // Checked here, since clap's errors would print the key.
        let key = |given: &Option<String>, flag| {
            given
                .as_deref()
                .map(printable_word)
                .transpose()
                .with_context(|| format!("{flag} is not valid"))
        };
        let mut issued = IssuedCredentials::default();
        let credentials = &mut issued.credentials;
        credentials.client_key = key(&self.client_key, "--client-key")?;
        credentials.javascript_key = key(&self.javascript_key, "--javascript-key")?;
        credentials.rest_key = key(&self.rest_key, "--rest-key")?;
        credentials.master_key = key(&self.master_key, "--master-key")?;
        (credentials.certificate, issued.certificate_subject) = self
            .certificate
            .as_deref()
            .map(provider::read_certificate)
            .transpose()?
            .unzip();
        credentials.token_signer =
            match (&self.token_key, self.team_id.clone(), self.key_id.clone()) {
                (None, None, None) => None,
                (Some(path), Some(team_id), Some(key_id)) => {
                    let public_key = files::load("token key", path, provider::public_token_key)?;
                    Some(TokenSigner {
                        team_id,
                        key_id,
                        public_key,
                    })
                }
                _ => bail!("--token-key, --key-id and --team-id go together"),
            };
        Ok(issued)
    }
}

impl IssuedCredentials {
    pub(super) fn is_empty(&self) -> bool {
        self.fields().next().is_none()
    }

    /// Makes a credential, unless one of its kind has been adopted.
    pub(super) fn generate(
        &mut self,
        kind: CredentialKind,
        name: &str,
        app_id: &str,
    ) -> Result<()> {
        let credentials = &mut self.credentials;
        match kind {
            CredentialKind::ClientKey => _ = credentials.client_key.get_or_insert_with(api_key),
            CredentialKind::JavascriptKey => {
                _ = credentials.javascript_key.get_or_insert_with(api_key)
            }
            CredentialKind::RestKey => _ = credentials.rest_key.get_or_insert_with(api_key),
            CredentialKind::MasterKey => _ = credentials.master_key.get_or_insert_with(api_key),
            CredentialKind::Certificate if credentials.certificate.is_none() => {
                let (der, pem) = provider::new_certificate(name, app_id)?;
                (credentials.certificate, self.certificate_pem) = (Some(der), Some(pem));
            }
            CredentialKind::TokenKey if credentials.token_signer.is_none() => {
                let (public_key, pem) = provider::new_token_key()?;
                let apple_id = || ShortId::random().as_str().to_uppercase();
                credentials.token_signer = Some(TokenSigner {
                    team_id: apple_id(),
                    key_id: apple_id(),
                    public_key,
                });
                self.token_key_pem = Some(pem);
            }
            CredentialKind::Certificate | CredentialKind::TokenKey => {}
        }
        Ok(())
    }

    /// What to print, under the names of the JSON output.
    pub(super) fn fields(&self) -> impl Iterator<Item = (&'static str, &str)> {
        let signer = self.credentials.token_signer.as_ref();
        let fields = [
            ("client_key", self.credentials.client_key.as_ref()),
            ("javascript_key", self.credentials.javascript_key.as_ref()),
            ("rest_key", self.credentials.rest_key.as_ref()),
            ("master_key", self.credentials.master_key.as_ref()),
            ("team_id", signer.map(|signer| &signer.team_id)),
            ("key_id", signer.map(|signer| &signer.key_id)),
            ("certificate_subject", self.certificate_subject.as_ref()),
            ("token_key_pem", self.token_key_pem.as_ref()),
            ("certificate_pem", self.certificate_pem.as_ref()),
        ];
        fields
            .into_iter()
            .filter_map(|(name, value)| Some((name, value?.as_str())))
    }
}

/// Forty letters and digits, as Parse's were.
pub(super) fn api_key() -> String {
    [(); 4]
        .map(|()| ShortId::random())
        .iter()
        .map(ShortId::as_str)
        .collect()
}
