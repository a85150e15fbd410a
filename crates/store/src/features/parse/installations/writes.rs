//! The part of a batch that creates and changes installations.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use pushbell_protocol::parse::{Fault, Installation, InstallationId, Update};
use pushbell_protocol::{DeviceId, Position, Recipient, ShortId};

use super::Saved;
use super::sql::{self, InstallationRow, Subscriber};
use crate::db::Connection;
use crate::error::Error;
use crate::features::apps::App;
use crate::mailbox::columns::random_i64;
use crate::mailbox::rows::TrackedRows;
use crate::mailbox::state::BatchState;
use crate::writer::op::Op;

/// Each channel that is joined or left is a row. Once a batch has so many, it takes only small edits.
const ROWS_PER_BATCH: usize = 1_024;
const SMALL_EDIT: usize = 16;

pub(crate) struct InstallationEdit {
    app: Arc<App>,
    pub(crate) device: DeviceId,
    object_id: ShortId,
    pub(crate) target: InstallationKey,
    update: Update,
}

pub(crate) enum InstallationKey {
    Existing(ShortId),
    /// It is created if it is missing.
    Named(InstallationId),
    /// Likewise, and only then updated. It has seen all up to this position.
    Connecting(InstallationId, Position),
}

pub(crate) enum EditOutcome {
    Done(Result<Saved, Fault>),
    Missing,
    /// It has to go into another batch.
    Later,
}

impl InstallationEdit {
    pub(crate) fn new(app: Arc<App>, target: InstallationKey, update: Update) -> Self {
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
        }
    }
}

struct InstallationRows {
    records: HashMap<DeviceId, InstallationRow>,
    created: HashSet<DeviceId>,
    changed: HashSet<DeviceId>,
    /// Whether each place that the batch changes is taken in the end.
    subscribers: TrackedRows<Subscriber, bool>,
    rows: usize,
}

pub(crate) async fn apply(
    db: &mut Connection,
    ops: &mut [Op],
    state: &mut BatchState,
) -> Result<(), Error> {
    let edits = ops.iter_mut().filter_map(|op| match op {
        Op::Install(edit, reply) => Some((edit, reply)),
        _ => None,
    });
    let edits: Vec<_> = edits.collect();
    let devices: Vec<_> = edits.iter().map(|(edit, _)| edit.device).collect();
    let found = sql::find(db, &devices).await?.into_iter();
    let mut rows = InstallationRows {
        records: found.map(|record| (record.to.device, record)).collect(),
        created: HashSet::new(),
        changed: HashSet::new(),
        subscribers: TrackedRows::new([]),
        rows: 0,
    };
    for (edit, reply) in edits {
        reply.decide(rows.apply(edit, state)?);
    }

    let changed = rows.changed.iter().map(|device| &rows.records[device]);
    let (new, old): (Vec<_>, Vec<_>) =
        changed.partition(|record| rows.created.contains(&record.to.device));
    let (joined, left) = rows.subscribers.into_added_and_removed();
    sql::insert(db, &new).await?;
    sql::update(db, &old).await?;
    sql::subscribe(db, &joined).await?;
    sql::unsubscribe(db, &left).await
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
            // Another node has created it since this batch took its locks.
            (Some(_), _) if state.devices.get(device).is_none() => return Ok(EditOutcome::Later),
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
            // Two IDs may come to one objectId, if hardly ever. The second must not get the first's mail.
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
        let places: Vec<_> = old.symmetric_difference(&new).collect();
        if places.len() > SMALL_EDIT && self.rows >= ROWS_PER_BATCH {
            return Ok(EditOutcome::Later);
        }
        self.rows += places.len();
        for &channel in places {
            let place = Subscriber {
                device: *device,
                channel: channel.to_owned(),
                app: app.serial,
            };
            self.subscribers.put(place, new.contains(channel));
        }
        if is_new {
            state.install(to, edit.object_id, app.serial);
            self.created.insert(*device);
        }
        if is_new || after != before {
            self.records
                .insert(*device, InstallationRow::of(app, to, &after));
            self.changed.insert(*device);
        }
        let seen = match target {
            InstallationKey::Connecting(_, last) => {
                // At once, since the older connection has no acks to save.
                state.take_over(*device);
                *last
            }
            _ => Position::default(),
        };
        let position = state.see_installation(*device, seen);
        Ok(EditOutcome::Done(Ok(Saved {
            installation: after,
            is_new,
            position,
        })))
    }
}
