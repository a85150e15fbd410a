//! Creating, changing and removing apps.

use std::sync::Arc;

use pushbell_protocol::{AppKey, DeviceId, SecretKey};

use super::{App, StoredCredentials, fingerprint};
use crate::clock;
use crate::error::Error;
use crate::features::parse::installations::sql as installations;
use crate::mailbox::columns::random_i64;
use crate::store::Store;
use crate::writer::errands::Errand;
use crate::writer::op::Op;

/// Forgetting a device deletes all its rows, so these go a few at a time.
const DEVICES_PER_WRITE: i64 = 64;

/// How an app's devices and senders authenticate.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Credentials {
    /// Parse's key for devices.
    pub client_key: Option<String>,
    /// A second key for devices.
    pub javascript_key: Option<String>,
    /// Parse's key for senders.
    pub rest_key: Option<String>,
    /// Parse's key for everything.
    pub master_key: Option<String>,
    /// An APNs provider's certificate, in DER.
    pub certificate: Option<Vec<u8>>,
    /// Who signs an APNs provider's tokens.
    pub token_signer: Option<TokenSigner>,
}

/// The key behind provider tokens, which a team may use for several apps.
#[derive(Clone)]
pub struct TokenSigner {
    /// The tokens' `iss`.
    pub team_id: String,
    /// The tokens' `kid`.
    pub key_id: String,
    /// A P-256 key: an uncompressed point, or a `SubjectPublicKeyInfo` in DER.
    pub public_key: Vec<u8>,
}

/// Why an app was not created or changed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each message documents its variant")]
pub enum AppRefusal {
    #[error("there is an app of that name already")]
    NameTaken,
    #[error("that ID belongs to the app `{0}`")]
    IdTaken(String),
    #[error("that certificate belongs to the app `{0}`, and can identify only one")]
    CertificateTaken(String),
    #[error("a key for devices must differ from those for senders, or every device could push")]
    SharedKey,
}

impl Credentials {
    fn proofs(&self, key: &AppKey) -> StoredCredentials {
        let digest =
            |api_key: &Option<String>| api_key.as_deref().map(|api_key| key.digest(api_key));
        let signer = self.token_signer.as_ref();
        StoredCredentials {
            client_key: digest(&self.client_key),
            javascript_key: digest(&self.javascript_key),
            rest_key: digest(&self.rest_key),
            master_key: digest(&self.master_key),
            certificate: self.certificate.as_deref().map(fingerprint),
            team_id: signer.map(|signer| signer.team_id.clone()),
            key_id: signer.map(|signer| signer.key_id.clone()),
            token_key: signer.map(|signer| signer.public_key.clone()),
        }
    }
}

impl Store {
    /// Creates an app.
    pub async fn create_app(
        &self,
        name: &str,
        id: &str,
        credentials: &Credentials,
    ) -> Result<Result<(), AppRefusal>, Error> {
        let secret = SecretKey::generate();
        let key = AppKey::new(&secret);
        let app = App {
            serial: random_i64(),
            id: id.to_owned(),
            name: name.to_owned(),
            proofs: credentials.proofs(&key),
            key,
            created_at: clock::now(),
        };
        if let Some(refusal) = self.find_conflict(&app, &app.proofs).await? {
            return Ok(Err(refusal));
        }
        self.run(Errand::CreateApp(app.into(), secret))
            .await
            .map(Ok)
    }

    /// Replaces those credentials that are given. Devices and their tokens are not affected.
    pub async fn rotate_app(
        &self,
        app: Arc<App>,
        credentials: &Credentials,
    ) -> Result<Result<(), AppRefusal>, Error> {
        let proofs = credentials.proofs(&app.key);
        if let Some(refusal) = self.find_conflict(&app, &proofs).await? {
            return Ok(Err(refusal));
        }
        self.run(Errand::RotateApp(app, proofs.into()))
            .await
            .map(Ok)
    }

    /// Removes an app with its installations, and returns how many there were. WebSocket devices
    /// keep their channels, but not their tokens.
    pub async fn remove_app(&self, app: &App) -> Result<usize, Error> {
        // The app goes first, so that it gains no devices. Any that a crash leaves behind expire.
        let (app, mut removed) = (app.serial, 0);
        self.run(Errand::RemoveApp(app)).await?;
        loop {
            let find = async move |db: &mut _| {
                installations::devices_after(db, app, None, DeviceId::FIRST, DEVICES_PER_WRITE)
                    .await
            };
            let devices = self.database().with_connection(find).await?;
            if devices.is_empty() {
                return Ok(removed);
            }
            removed += devices.len();
            self.writer()
                .write(|reply| Op::Forget(devices, reply))
                .await?;
        }
    }

    /// Unique indexes settle a race with another app.
    async fn find_conflict(
        &self,
        app: &App,
        proofs: &StoredCredentials,
    ) -> Result<Option<AppRefusal>, Error> {
        let after = |key: fn(&StoredCredentials) -> &Option<Vec<u8>>| {
            key(proofs).as_ref().or(key(&app.proofs).as_ref())
        };
        let of_senders = [
            after(|proofs| &proofs.rest_key),
            after(|proofs| &proofs.master_key),
        ];
        let of_devices = [
            after(|proofs| &proofs.client_key),
            after(|proofs| &proofs.javascript_key),
        ];
        if of_devices
            .iter()
            .any(|key| key.is_some() && of_senders.contains(key))
        {
            return Ok(Some(AppRefusal::SharedKey));
        }
        let mut others = self
            .apps()
            .await?
            .into_iter()
            .filter(|other| other.serial != app.serial);
        Ok(others.find_map(|other| {
            if other.name == app.name {
                Some(AppRefusal::NameTaken)
            } else if other.id == app.id {
                Some(AppRefusal::IdTaken(other.name.clone()))
            } else {
                let is_shared =
                    proofs.certificate.is_some() && other.proofs.certificate == proofs.certificate;
                is_shared.then(|| AppRefusal::CertificateTaken(other.name.clone()))
            }
        }))
    }
}
