//! Parse installations. Each is a PPNS device with one channel.

mod sql;
mod writes;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use pushbell_protocol::parse::{
    Installation, InstallationId, InvalidRequest, Query, Scope, Update,
};
use pushbell_protocol::{DeviceId, Position, Recipient, ShortId};
use tokio::task::spawn_blocking;

pub(crate) use self::writes::InstallationKey;
use self::writes::{EditOutcome, InstallationEdit};
use crate::error::Error;
use crate::features::apps::App;
use crate::mailbox::invariants::{Invariant, without_device};
use crate::store::{Delete, Store};
use crate::writer::Feature;

/// Devices per slice. Other writes can run between slices.
const SLICE: u16 = 256;
/// A slice ends early after this long, so that a costly query does not hold up other scheduled pushes.
const MATCHING_TIME: Duration = Duration::from_millis(50);
const RETRIES: usize = 3;

/// Installations in the order of their devices' IDs.
type Slice = Vec<(Recipient, Installation)>;

pub(crate) struct Installations;

impl Feature for Installations {
    fn device_tables(&self) -> &'static [&'static str] {
        &["subscribers", "installations"]
    }

    fn invariants(&self) -> &'static [Invariant] {
        &[
            Invariant {
                problem: "installations with no device",
                sql: without_device!("installations"),
            },
            Invariant {
                problem: "Parse channel subscriptions with no device",
                sql: without_device!("subscribers"),
            },
        ]
    }
}

/// An installation after an edit.
#[non_exhaustive]
pub struct SavedInstallation {
    /// The whole installation.
    pub installation: Installation,
    /// Whether the edit created it.
    pub is_new: bool,
    /// Its mailbox's last position.
    pub(crate) position: Position,
    /// Whether any push waits that has not been sent yet.
    pub(crate) has_unsent: bool,
}

/// A cursor over the installations that match a query.
pub struct Audience {
    pub(super) store: Store,
    app: Arc<App>,
    query: Arc<Query>,
    /// Devices that are known to be in scope.
    candidates: BTreeSet<DeviceId>,
    /// The channels that may have more devices to read. `None` stands for the whole app.
    lists: BTreeSet<Option<String>>,
    /// The last device visited. ID order visits each device once, whatever changes meanwhile.
    pub(super) reached: DeviceId,
    pub(super) is_over: bool,
}

impl Store {
    /// Updates an installation, creating it if need be.
    pub async fn upsert_installation(
        &self,
        app: Arc<App>,
        update: Update,
    ) -> Result<Result<SavedInstallation, InvalidRequest>, Error> {
        let Some(id) = update.installation_id().cloned() else {
            return Ok(Err(InvalidRequest::MissingInstallationId));
        };
        let saved = self
            .edit_installation(app, InstallationKey::Named(id), update)
            .await?;
        Ok(saved.unwrap_or(Err(InvalidRequest::MissingInstallationId)))
    }

    /// Updates an installation. `None` means that the app has no installation with this ID.
    pub async fn update_installation(
        &self,
        app: Arc<App>,
        object_id: ShortId,
        update: Update,
    ) -> Result<Option<Result<SavedInstallation, InvalidRequest>>, Error> {
        self.edit_installation(app, InstallationKey::Existing(object_id), update)
            .await
    }

    /// Reads an installation.
    pub async fn installation(
        &self,
        app: &App,
        object_id: ShortId,
    ) -> Result<Option<Installation>, Error> {
        let mut found = self
            .read_installations(app, vec![app.key.device(object_id)])
            .await?;
        Ok(found.pop().map(|(_, installation)| installation))
    }

    /// Deletes an installation, if there is one, with its waiting pushes.
    pub async fn delete_installation(&self, app: &App, object_id: ShortId) -> Result<(), Error> {
        let device = app.key.device(object_id);
        self.writer().write(Delete::Devices(vec![device])).await
    }

    /// Returns a cursor over the installations that match a query.
    pub fn audience(&self, app: Arc<App>, query: Query) -> Audience {
        let device = |object_id| app.key.device(object_id);
        let named = |id: &InstallationId| device(app.key.object_id(id));
        let (mut candidates, mut lists) = (BTreeSet::new(), BTreeSet::new());
        match query.scope() {
            Some(Scope::Installations(ids)) => candidates.extend(ids.iter().map(named)),
            Some(Scope::Objects(ids)) => candidates.extend(ids.into_iter().map(device)),
            Some(Scope::Channels(names)) => lists.extend(names.into_iter().map(Some)),
            _ => lists.extend([None]),
        }
        Audience {
            store: self.clone(),
            app,
            query: Arc::new(query),
            candidates,
            lists,
            reached: DeviceId::FIRST,
            is_over: false,
        }
    }

    /// The devices of an app's first installations.
    pub(crate) async fn first_installations(
        &self,
        app: i64,
        limit: i64,
    ) -> Result<Vec<DeviceId>, Error> {
        let find =
            async move |db: &mut _| sql::devices_after(db, app, None, DeviceId::FIRST, limit).await;
        self.database().with_connection(find).await
    }

    pub(crate) async fn edit_installation(
        &self,
        app: Arc<App>,
        target: InstallationKey,
        update: Update,
    ) -> Result<Option<Result<SavedInstallation, InvalidRequest>>, Error> {
        let is_hello = matches!(target, InstallationKey::Connecting(..));
        let edit = Arc::new(InstallationEdit::new(
            app,
            target,
            update,
            self.creation_limit(),
        ));
        let attempt = || self.writer().write(edit.clone());
        let mut outcome = match is_hello {
            true => self.writer().write_hello(edit.clone()).await,
            false => attempt().await,
        };
        for _ in 0..RETRIES {
            outcome = match outcome {
                // Another node was creating the installation at the same moment.
                Err(error) if error.is_caused_by_a_row() => attempt().await,
                Ok(EditOutcome::Retry) => self.run_bulk_slice(attempt()).await,
                _ => break,
            };
        }
        match outcome? {
            EditOutcome::Done(saved) => Ok(Some(saved)),
            EditOutcome::Missing => Ok(None),
            EditOutcome::Refused(refusal) => Err(refusal.into()),
            EditOutcome::Retry => Err(Error::Overloaded),
        }
    }

    async fn read_installations(&self, app: &App, devices: Vec<DeviceId>) -> Result<Slice, Error> {
        let read = async move |db: &mut _| sql::find(db, &devices).await;
        let mut records = self.database().with_connection(read).await?;
        records.sort_unstable_by_key(|record| record.to.device);
        records
            .iter()
            .map(|record| Ok((record.to, record.open(app)?)))
            .collect()
    }
}

impl Audience {
    /// The matches in the next slice, which may be none. Returns `None` at the end.
    pub async fn next_slice(&mut self) -> Result<Option<Vec<Installation>>, Error> {
        if self.is_over {
            return Ok(None);
        }
        let slice = self.advance().await?.into_iter();
        Ok(Some(slice.map(|(_, installation)| installation).collect()))
    }

    pub(super) async fn advance(&mut self) -> Result<Slice, Error> {
        let devices = self.next_devices().await?;
        let (is_last, end) = (devices.len() < SLICE.into(), devices.last().copied());
        let slice = self.store.read_installations(&self.app, devices).await?;
        // A large query can take seconds, and must not hold up the runtime's other tasks.
        let query = self.query.clone();
        let matching = spawn_blocking(move || select(&query, slice));
        let (matches, early_end) = matching.await.map_err(|_| Error::Closed)?;
        self.is_over = is_last && early_end.is_none();
        self.reached = early_end.or(end).unwrap_or(self.reached);
        Ok(matches)
    }

    /// Merges the lists into the next 256 device IDs. A list's last page is kept in `candidates`,
    /// so it is read once. Of full pages, only the lowest 256 IDs are kept, to bound memory.
    async fn next_devices(&mut self) -> Result<Vec<DeviceId>, Error> {
        let (app, after) = (self.app.serial, self.reached);
        let mut next = BTreeSet::new();
        for list in self.lists.clone() {
            let channel = list.clone();
            let read = async move |db: &mut _| {
                sql::devices_after(db, app, channel.as_deref(), after, SLICE.into()).await
            };
            let devices = self.store.database().with_connection(read).await?;
            if devices.len() < SLICE.into() {
                self.lists.remove(&list);
                self.candidates.extend(devices);
            } else {
                next = next
                    .union(&BTreeSet::from_iter(devices))
                    .copied()
                    .take(SLICE.into())
                    .collect();
            }
        }
        self.candidates.retain(|&device| device > after);
        Ok(next
            .union(&self.candidates)
            .copied()
            .take(SLICE.into())
            .collect())
    }
}

/// The installations that match. If [`MATCHING_TIME`] runs out, also returns the last device tested.
fn select(query: &Query, slice: Slice) -> (Slice, Option<DeviceId>) {
    let (start, mut matches) = (Instant::now(), Vec::new());
    for (to, installation) in slice {
        if query.matches(&installation) {
            matches.push((to, installation));
        }
        if start.elapsed() > MATCHING_TIME {
            return (matches, Some(to.device));
        }
    }
    (matches, None)
}
