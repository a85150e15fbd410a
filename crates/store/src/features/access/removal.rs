//! Revoking tokens and removing devices, from any process. Each server then closes the sockets concerned.

use std::collections::HashSet;
use std::time::Duration;

use futures_util::future::try_join_all;
use pushbell_protocol::DeviceId;
use pushbell_protocol::access::TokenDigest;
use tokio::time::sleep;

use super::sql;
use crate::cluster::rescan;
use crate::db::{Connection, settings};
use crate::error::Error;
use crate::random::random_i64;
use crate::store::expiry::{self, DEVICES_PER_WRITE};
use crate::store::{Delete, Store};
use crate::writer::PlainWrite;

/// The setting that gets a new random value after each removal.
const LAST_REMOVAL: &str = "last_removal";
const WATCH_INTERVAL: Duration = Duration::from_millis(500);
/// After this long, a server assumes that the command which revoked a token was interrupted.
const REVOCATION_TIMEOUT: Duration = Duration::from_secs(30);

impl Store {
    /// Deletes devices with all that they hold. Every server closes their sockets within a second.
    pub async fn remove_devices(&self, devices: &[DeviceId]) -> Result<(), Error> {
        let delete = |some: &[DeviceId]| self.writer().write(Delete::Devices(some.to_vec()));
        let delete_all = async {
            for slice in devices.chunks(expiry::SLICE as usize) {
                try_join_all(slice.chunks(DEVICES_PER_WRITE).map(delete)).await?;
            }
            Ok(())
        };
        let deleted = delete_all.await;
        // After a failure too, since some may have been deleted.
        self.writer().write(Removal::Announce).await?;
        deleted
    }

    /// Ends a token at once, and then deletes its devices and groups. If this is interrupted, a server
    /// finishes it within a minute.
    pub async fn revoke_access_token(&self, token: TokenDigest) -> Result<(), Error> {
        self.writer()
            .write(Removal::Revoke(token, self.clock().now()))
            .await?;
        let database = self.database();
        let devices = || {
            database
                .with_connection(async move |db| sql::devices_of(db, token, expiry::SLICE).await)
        };
        expiry::delete_all(devices, async |some| self.remove_devices(&some).await).await?;

        let groups = || {
            database.with_connection(async move |db| sql::groups_of(db, token, expiry::SLICE).await)
        };
        let delete_groups = async |some: Vec<_>| {
            for group in some {
                let _ = self.delete_group(group).await?;
            }
            Ok(())
        };
        expiry::delete_all(groups, delete_groups).await?;
        self.writer().write(Removal::DeleteToken(token)).await
    }
}

pub(crate) async fn finish_revocations(store: Store) {
    let pass = async || {
        let cutoff = store.clock().timeline().cutoff(REVOCATION_TIMEOUT);
        let find = async move |db: &mut _| sql::revoked_before(db, cutoff).await;
        for token in store.database().with_connection(find).await? {
            store.revoke_access_token(token).await?;
        }
        Ok(())
    };
    expiry::repeat(REVOCATION_TIMEOUT, pass).await;
}

/// Polls, because a command beside a SQLite server has no way to signal it.
pub(crate) async fn watch_removals(store: Store) {
    let mut handled = None;
    loop {
        let read = async |db: &mut _| settings::get(db, LAST_REMOVAL).await;
        if let Ok(last) = store.database().with_connection(read).await
            && last != handled
            && close_removed(&store).await.is_ok()
        {
            handled = last;
        }
        sleep(WATCH_INTERVAL).await;
    }
}

async fn close_removed(store: &Store) -> Result<(), Error> {
    rescan(store.database(), store.connected()).await;
    // A device that has only said hello has no row to miss.
    let inboxes = store.connected().inboxes();
    let mut ended = HashSet::<_>::from_iter(inboxes.iter().filter_map(|inbox| inbox.token()));
    let offered = Vec::from_iter(ended.iter().copied());
    let find = async move |db: &mut _| sql::find(db, &offered).await;
    for row in store.database().with_connection(find).await? {
        if row.revoked_at.is_none() {
            ended.remove(&row.id);
        }
    }
    for inbox in inboxes {
        if inbox.token().is_some_and(|token| ended.contains(&token)) {
            inbox.mark_removed();
        }
    }
    Ok(())
}

enum Removal {
    Revoke(TokenDigest, i64),
    DeleteToken(TokenDigest),
    Announce,
}

impl PlainWrite for Removal {
    type Output = ();

    async fn run(&self, db: &mut Connection) -> Result<(), Error> {
        match *self {
            Self::Revoke(token, now) => sql::revoke(db, token, now).await?,
            Self::DeleteToken(token) => sql::delete(db, token).await?,
            Self::Announce => {}
        }
        settings::set(db, LAST_REMOVAL, &random_i64().to_string()).await
    }
}
