//! Creating, changing and removing apps.

use std::sync::Arc;

use pushbell_protocol::{AppKey, SecretKey};

use super::{App, StoredCredentials, fingerprint, sql};
use crate::clock;
use crate::db::Connection;
use crate::error::Error;
use crate::random::random_i64;
use crate::store::Store;
use crate::writer::PlainWrite;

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
    /// Parse's key with full access.
    pub master_key: Option<String>,
    /// An APNs provider's certificate, in DER.
    pub certificate: Option<Vec<u8>>,
    /// The key that signs an APNs provider's tokens.
    pub token_signer: Option<TokenSigner>,
}

/// The key that signs APNs provider tokens. A team may use one key for several apps.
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
    fn to_stored(&self, key: &AppKey) -> StoredCredentials {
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
            credentials: credentials.to_stored(&key),
            key,
            created_at: clock::system_now(),
        };
        if let Some(refusal) = self.find_conflict(&app, &app.credentials).await? {
            return Ok(Err(refusal));
        }
        self.writer()
            .write(AppEdit::Create(app.into(), secret))
            .await
            .map(Ok)
    }

    /// Replaces the credentials that are `Some`. Devices and their tokens are not affected.
    pub async fn rotate_app(
        &self,
        app: Arc<App>,
        credentials: &Credentials,
    ) -> Result<Result<(), AppRefusal>, Error> {
        let stored = credentials.to_stored(&app.key);
        if let Some(refusal) = self.find_conflict(&app, &stored).await? {
            return Ok(Err(refusal));
        }
        self.writer()
            .write(AppEdit::Rotate(app, stored.into()))
            .await
            .map(Ok)
    }

    /// Deletes only the app's own row.
    pub(crate) async fn delete_app(&self, serial: i64) -> Result<(), Error> {
        self.writer().write(AppEdit::Delete(serial)).await
    }

    /// Checks for a conflicting name, ID or credential. Unique indexes catch concurrent changes.
    async fn find_conflict(
        &self,
        app: &App,
        stored: &StoredCredentials,
    ) -> Result<Option<AppRefusal>, Error> {
        let after = |key: fn(&StoredCredentials) -> &Option<Vec<u8>>| {
            key(stored).as_ref().or(key(&app.credentials).as_ref())
        };
        let of_senders = [
            after(|stored| &stored.rest_key),
            after(|stored| &stored.master_key),
        ];
        let of_devices = [
            after(|stored| &stored.client_key),
            after(|stored| &stored.javascript_key),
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
                let is_shared = stored.certificate.is_some()
                    && other.credentials.certificate == stored.certificate;
                is_shared.then(|| AppRefusal::CertificateTaken(other.name.clone()))
            }
        }))
    }
}

enum AppEdit {
    Create(Box<App>, SecretKey),
    Rotate(Arc<App>, Box<StoredCredentials>),
    Delete(i64),
}

impl PlainWrite for AppEdit {
    type Output = ();

    async fn run(&self, db: &mut Connection) -> Result<(), Error> {
        match self {
            Self::Create(app, secret) => {
                sql::insert(db, app, secret).await?;
                sql::update(db, app, &app.credentials).await
            }
            Self::Rotate(app, credentials) => sql::update(db, app, credentials).await,
            Self::Delete(serial) => sql::delete(db, *serial).await,
        }
    }
}
