//! The part of a batch that creates and changes installations.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use pushbell_protocol::parse::{Installation, InstallationId, InvalidRequest, Update};
use pushbell_protocol::receipt::ReceiptState;
use pushbell_protocol::{ChannelId, DeviceId, Dialect, MessageRef, Position, Recipient, ShortId};

use super::SavedInstallation;
use super::sql::{self, InstallationRow, Subscriber};
use crate::db::Connection;
use crate::error::{CreationRefusal, Error};
use crate::features::apps::App;
use crate::mailbox::channels::Channel;
use crate::mailbox::devices::Device;
use crate::mailbox::space::ROW_BYTES;
use crate::mailbox::{BatchState, ChannelKey, CreationLimit, TrackedRows};
use crate::random::random_i64;
use crate::writer::Write;

/// Joining or leaving a channel changes one row. Once a batch has changed this many, it accepts
/// only edits of up to `SMALL_EDIT` rows.
const ROWS_PER_BATCH: usize = 1_024;
const SMALL_EDIT: usize = 16;

pub(super) struct InstallationEdit {
    app: Arc<App>,
    device: DeviceId,
    object_id: ShortId,
    target: InstallationKey,
    update: Update,
    creation_limit: CreationLimit,
}

pub(crate) enum InstallationKey {
    Existing(ShortId),
    /// Creates the installation if it is missing.
    Named(InstallationId),
    /// A handshake: creates the installation if it is missing, and applies the update only in that
    /// case. The device has received every push up to this position.
    Connecting(InstallationId, Position),
}

pub(super) enum EditOutcome {
    Done(Result<SavedInstallation, InvalidRequest>),
    Missing,
    Refused(CreationRefusal),
    /// The edit must be retried in another batch.
    Retry,
}

impl InstallationEdit {
    pub(super) fn new(
        app: Arc<App>,
        target: InstallationKey,
        update: Update,
        creation_limit: CreationLimit,
    ) -> Self {
        let object_id = match &target {
            InstallationKey::Existing(object_id) => *object_id,
            InstallationKey::Named(id) | InstallationKey::Connecting(id, _) => {
                app.key.object_id(id)
            }
        };
        Self {
            device: app.key.device(object_id),
            app,
            object_id,
            target,
            update,
            creation_limit,
        }
    }
}

struct InstallationRows {
    records: HashMap<DeviceId, InstallationRow>,
    created: HashSet<DeviceId>,
    changed: HashSet<DeviceId>,
    /// Whether each row that the batch changes exists in the end.
    subscribers: TrackedRows<Subscriber, bool>,
    subscriber_changes: usize,
}

impl Write for Arc<InstallationEdit> {
    type Output = EditOutcome;

    fn devices(&self) -> Vec<DeviceId> {
        vec![self.device]
    }

    fn rows(&self) -> usize {
        SMALL_EDIT
    }

    async fn prepare(
        writes: &mut [&mut Self],
        db: &mut Connection,
        state: &mut BatchState,
    ) -> Result<(), Error> {
        let seen = writes.iter().filter_map(|edit| match edit.target {
            InstallationKey::Connecting(_, position) => Some(MessageRef {
                device: edit.device,
                position,
            }),
            _ => None,
        });
        let seen = Vec::from_iter(seen);
        state.record_deleted(
            sql::delete_messages_through(db, &seen).await?,
            ReceiptState::Delivered,
        );
        Ok(())
    }

    async fn apply(
        writes: &[&Self],
        db: &mut Connection,
        state: &mut BatchState,
    ) -> Result<Vec<Self::Output>, Error> {
        let devices: Vec<_> = writes.iter().map(|edit| edit.device).collect();
        let found = sql::find(db, &devices).await?.into_iter();
        let mut rows = InstallationRows {
            records: found.map(|record| (record.to.device, record)).collect(),
            created: HashSet::new(),
            changed: HashSet::new(),
            subscribers: TrackedRows::new([]),
            subscriber_changes: 0,
        };
        let outcomes = writes
            .iter()
            .map(|edit| rows.apply(edit, state))
            .collect::<Result<_, _>>()?;

        let changed = rows.changed.iter().map(|device| &rows.records[device]);
        let (new, old): (Vec<_>, Vec<_>) =
            changed.partition(|record| rows.created.contains(&record.to.device));
        let (joined, left) = rows.subscribers.into_added_and_removed();
        sql::insert(db, &new).await?;
        sql::update(db, &old).await?;
        sql::subscribe(db, &joined).await?;
        sql::unsubscribe(db, &left).await?;
        Ok(outcomes)
    }
}

impl InstallationRows {
    fn apply(
        &mut self,
        edit: &InstallationEdit,
        state: &mut BatchState,
    ) -> Result<EditOutcome, Error> {
        let InstallationEdit {
            app,
            device,
            target,
            ..
        } = edit;
        let record = self.records.get(device);
        let is_new = record.is_none();
        let (to, before) = match (record, target) {
            // Another node has created the installation since this batch took its locks.
            (Some(_), _) if state.devices.get(device).is_none() => return Ok(EditOutcome::Retry),
            (Some(record), _) => (record.to, record.open(app)?),
            (None, InstallationKey::Existing(_)) => return Ok(EditOutcome::Missing),
            (None, InstallationKey::Named(id) | InstallationKey::Connecting(id, _)) => {
                let to = Recipient {
                    device: *device,
                    generation: random_i64(),
                };
                (
                    to,
                    Installation::new(
                        edit.object_id,
                        id.clone(),
                        app.key.device_token(to),
                        state.now,
                    ),
                )
            }
        };
        let after = match target {
            // Very rarely, two IDs share an objectId. The second must not get the first's pushes.
            InstallationKey::Named(id) | InstallationKey::Connecting(id, _)
                if id != before.id() =>
            {
                return Ok(EditOutcome::Missing);
            }
            InstallationKey::Connecting(..) if !is_new => before.clone(),
            _ => match before.updated(&edit.update, state.now) {
                Ok(after) => after,
                Err(fault) => return Ok(EditOutcome::Done(Err(fault))),
            },
        };
        let (old, new) = (before.channels(), after.channels());
        let joined_or_left: Vec<_> = old.symmetric_difference(&new).collect();
        if joined_or_left.len() > SMALL_EDIT && self.subscriber_changes >= ROWS_PER_BATCH {
            return Ok(EditOutcome::Retry);
        }
        if let Err(refusal) = admit(edit, (!is_new).then_some(&before), &after, state) {
            return Ok(EditOutcome::Refused(refusal));
        }
        self.subscriber_changes += joined_or_left.len();
        for &channel in joined_or_left {
            let subscriber = Subscriber {
                device: *device,
                channel: channel.to_owned(),
                app: app.serial,
            };
            self.subscribers.put(subscriber, new.contains(channel));
        }
        if is_new {
            create_device(state, to, edit.object_id, app.serial);
            self.created.insert(*device);
        }
        if is_new || after != before {
            self.records
                .insert(*device, InstallationRow::of(app, to, &after));
            self.changed.insert(*device);
        }
        let seen = match target {
            InstallationKey::Connecting(_, last) => {
                // No handover wait is needed, since the older connection has no acks to save.
                state.take_over(*device);
                *last
            }
            _ => Position::default(),
        };
        state.mark_seen(*device);
        // Raise it even if `seen` is in the future: the device never asks for pushes before `seen`.
        let position = state.raise_position(*device, seen);
        Ok(EditOutcome::Done(Ok(SavedInstallation {
            installation: after,
            is_new,
            position,
            has_unsent: (state.devices.get(device)).is_some_and(|row| row.waiting_bytes > 0),
        })))
    }
}

/// Checks a new or a grown installation against the store's bound.
fn admit(
    edit: &InstallationEdit,
    before: Option<&Installation>,
    after: &Installation,
    state: &mut BatchState,
) -> Result<(), CreationRefusal> {
    let size = |installation: &Installation| {
        installation.fields_json().len() as i64 + installation.channels().len() as i64 * ROW_BYTES
    };
    match (before, &edit.target) {
        (Some(_), _) => {}
        // A handshake shows only the app's ID, so a private store refuses it. A REST call has a key.
        (None, InstallationKey::Connecting(..)) => {
            state.admit_device(edit.device, &edit.creation_limit)?
        }
        (None, _) => state.admit_owner(&edit.creation_limit)?,
    }
    match size(after) - before.map_or(0, size) {
        growth @ 1.. => state.admit_rows(size(after), growth),
        _ => Ok(()),
    }
}

/// Creates an installation's device, and its one channel.
fn create_device(state: &mut BatchState, to: Recipient, object_id: ShortId, app: i64) {
    let device = Device {
        channels: 1,
        ..Device::new(Dialect::Ppns, state.now)
    };
    let channel = Channel {
        generation: to.generation,
        app: Some(app),
        ..Channel::default()
    };
    state.devices.put(to.device, device);
    state.channels.put(
        ChannelKey::new(to.device, &ChannelId::from(object_id)),
        channel,
    );
}
