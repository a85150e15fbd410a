//! Access tokens, and the devices and groups that each has created.

mod hello;
mod removal;
pub(crate) mod sql;

use std::time::{Duration, SystemTime};

use futures_util::future::BoxFuture;
use pushbell_protocol::PublicUrl;
use pushbell_protocol::access::TokenDigest;

pub(super) use self::removal::{finish_revocations, watch_removals};
use self::sql::TokenRow;
use crate::clock;
use crate::db::{Connection, Purpose, settings};
use crate::error::Error;
use crate::mailbox::BatchState;
use crate::store::Store;
use crate::writer::{Feature, PlainWrite};

/// The setting with the public URL that a server last ran with.
const PUBLIC_URL: &str = "public_url";

/// An access token, without its secret.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct AccessToken {
    /// Identifies the token, even if its name is used again.
    pub digest: TokenDigest,
    /// The operator's name for it.
    pub name: String,
    /// How many of the devices that it has created still exist.
    pub devices: u64,
    /// Likewise, how many groups.
    pub groups: u64,
    /// The limit on `devices`.
    pub max_devices: Option<u64>,
    /// When it was created.
    pub created_at: SystemTime,
    /// From when it creates nothing more. What it has created stays.
    pub expires_at: Option<SystemTime>,
    /// Whether it has been revoked, and its devices are still being deleted.
    pub is_revoked: bool,
}

pub(super) struct Access;

impl Feature for Access {
    fn device_tables(&self) -> &'static [&'static str] {
        &["token_devices"]
    }

    /// Locks each token, so that no other node passes its limit or revokes it before this commit.
    fn load<'a>(
        &'a self,
        db: &'a mut Connection,
        state: &'a mut BatchState,
    ) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async {
            for token in sql::lock(db, state.tokens.keys().copied().collect()).await? {
                let left = sql::devices_left(db, &token, state.now).await?;
                state.tokens.insert(token.id, left);
            }
            Ok(())
        })
    }

    fn save<'a>(
        &'a self,
        db: &'a mut Connection,
        state: &'a mut BatchState,
    ) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async {
            // A device may have been admitted, and then refused for another reason.
            let created = state.changes.token_devices.iter().copied();
            let created = created.filter(|(id, _)| state.devices.get(id).is_some());
            sql::link_devices(db, &Vec::from_iter(created)).await?;
            sql::link_groups(db, &state.changes.token_groups).await
        })
    }
}

impl Store {
    /// Stores a token's digest under a name. Returns false if the name is taken.
    pub async fn create_access_token(
        &self,
        name: &str,
        digest: TokenDigest,
        max_devices: Option<u32>,
        lifetime: Option<Duration>,
    ) -> Result<bool, Error> {
        let now = self.clock().now();
        let row = TokenRow {
            id: digest,
            name: name.to_owned(),
            max_devices: max_devices.map(i64::from),
            created_at: now,
            expires_at: lifetime.map(|lifetime| now.saturating_add(clock::millis(lifetime))),
            revoked_at: None,
        };
        self.writer().write(CreateToken(row)).await
    }

    /// Every token, by name.
    pub async fn access_tokens(&self) -> Result<Vec<AccessToken>, Error> {
        let list = async |db: &mut _| sql::all_with_counts(db).await;
        let rows = self
            .database()
            .with_connection_for(Purpose::Slow, list)
            .await?;
        let describe = |(row, devices, groups): (TokenRow, i64, i64)| AccessToken {
            digest: row.id,
            name: row.name,
            devices: devices.cast_unsigned(),
            groups: groups.cast_unsigned(),
            max_devices: row.max_devices.map(i64::cast_unsigned),
            created_at: clock::time(row.created_at),
            expires_at: row.expires_at.map(clock::time),
            is_revoked: row.revoked_at.is_some(),
        };
        Ok(rows.into_iter().map(describe).collect())
    }

    /// Whether any token exists. This is quicker than listing them.
    pub async fn has_access_tokens(&self) -> Result<bool, Error> {
        self.database()
            .with_connection(async |db| sql::any(db).await)
            .await
    }

    /// Records the server's public URL, for commands that print URLs.
    pub async fn save_public_url(&self, url: &PublicUrl) -> Result<(), Error> {
        let url = url.to_string();
        let save = async move |db: &mut _| settings::set_if_changed(db, PUBLIC_URL, &url).await;
        self.database().with_connection(save).await
    }

    /// The public URL that a server last started with, if one has recorded it.
    pub async fn saved_public_url(&self) -> Result<Option<PublicUrl>, Error> {
        let read = async |db: &mut _| settings::get(db, PUBLIC_URL).await;
        let saved = self.database().with_connection(read).await?;
        Ok(saved.and_then(|url| url.parse().ok()))
    }
}

struct CreateToken(TokenRow);

impl PlainWrite for CreateToken {
    type Output = bool;

    async fn run(&self, db: &mut Connection) -> Result<bool, Error> {
        sql::insert(db, &self.0).await
    }
}
