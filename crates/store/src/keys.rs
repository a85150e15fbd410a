use pushbell_protocol::{Keyring, SecretKey};

use crate::sql::{Connection, corrupt};
use crate::tables::settings;
use crate::{Error, OpenError};

/// The key that was generated for want of a given one. Nodes share it through the database.
const GENERATED: &str = "generated_key";
/// The fingerprint of the key that has been sealing this database's endpoints.
const SEALING: &str = "sealing_key_fingerprint";

/// The keys that a node runs with.
#[non_exhaustive]
pub struct Keys {
    /// Seals with the newest key and opens with all.
    pub keyring: Keyring,
    /// The keys that no operator gave. Keep a copy, so that they outlive the database.
    pub generated: Vec<SecretKey>,
}

pub(crate) async fn settle(
    db: &mut Connection,
    given: &[SecretKey],
    saved: &[SecretKey],
) -> Result<Result<Keys, OpenError>, Error> {
    let sealing = settings::get(db, SEALING).await?;
    if given.is_empty() && sealing.is_none() {
        let candidate = saved.first().cloned().unwrap_or_else(SecretKey::generate);
        settings::set_once(db, GENERATED, &candidate.expose()).await?;
    }
    let shared = settings::get(db, GENERATED)
        .await?
        .map(|key| key.parse::<SecretKey>());
    let shared = shared.transpose().map_err(|_| corrupt("secret key"))?;
    let others = saved.iter().filter(|&key| Some(key) != shared.as_ref());
    let generated: Vec<_> = shared.iter().chain(others).cloned().collect();

    let all = [given, &generated].concat();
    if let Some(sealing) =
        sealing.filter(|sealing| all.iter().all(|key| key.fingerprint() != *sealing))
    {
        return Ok(Err(OpenError::MissingKey(sealing)));
    }
    let (current, older) = all.split_first().ok_or_else(|| corrupt("secret key"))?;
    settings::set(db, SEALING, &current.fingerprint()).await?;
    Ok(Ok(Keys {
        keyring: Keyring::new(current, older),
        generated,
    }))
}
