//! `installations`, and `subscribers`, which indexes their channels.

use std::hash::Hash;

use pushbell_protocol::parse::{Installation, InstallationId};
use pushbell_protocol::{DeviceId, MessageRef, Recipient};

use crate::db::Param::{Int, Text, Uuid};
use crate::db::{Batch, Connection, Row, corrupt};
use crate::error::Error;
use crate::features::apps::App;
use crate::mailbox::columns::{device_batch, device_id, recipient, reference_batch};
use crate::mailbox::messages::{self, Deleted};

/// An installation's row, without the objectId and device token, which its app's key derives.
#[derive(Clone)]
pub(super) struct InstallationRow {
    pub(super) to: Recipient,
    app: i64,
    id: InstallationId,
    created_at: i64,
    updated_at: i64,
    fields: String,
}

impl InstallationRow {
    pub(super) fn of(app: &App, to: Recipient, installation: &Installation) -> Self {
        Self {
            to,
            app: app.serial,
            id: installation.id().clone(),
            created_at: installation.created_at(),
            updated_at: installation.updated_at(),
            fields: installation.fields_json(),
        }
    }

    pub(super) fn open(&self, app: &App) -> Result<Installation, Error> {
        let (object_id, token) = (app.key.object_id(&self.id), app.key.device_token(self.to));
        Installation::new(object_id, self.id.clone(), token, self.created_at)
            .with_fields(&self.fields, self.updated_at)
            .ok_or_else(|| corrupt("installation"))
    }
}

/// An installation's subscription to one of its app's Parse channels.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Subscriber {
    pub(super) device: DeviceId,
    pub(super) channel: String,
    pub(super) app: i64,
}

fn from_row(row: &Row) -> Result<InstallationRow, Error> {
    Ok(InstallationRow {
        to: recipient(row)?,
        app: row.get("app")?,
        id: InstallationId::parse(row.get("id")?).ok_or_else(|| corrupt("installation ID"))?,
        created_at: row.get("created_at")?,
        updated_at: row.get("updated_at")?,
        fields: row.get("fields")?,
    })
}

fn installation_batch<'a>(records: &'a [&'a InstallationRow]) -> Batch<'a, &'a InstallationRow> {
    Batch::of(records)
        .uuid("device", |record| record.to.device.into())
        .int("app", |record| Some(record.app))
        .text("id", |record| Some(record.id.as_str()))
        .int("generation", |record| Some(record.to.generation))
        .int("created_at", |record| Some(record.created_at))
        .int("updated_at", |record| Some(record.updated_at))
        .text("fields", |record| Some(&record.fields))
}

fn subscriber_batch(subscribers: &[Subscriber]) -> Batch<'_, Subscriber> {
    Batch::of(subscribers)
        .uuid("device", |subscriber| subscriber.device.into())
        .text("channel", |subscriber| Some(&subscriber.channel))
        .int("app", |subscriber| Some(subscriber.app))
}

pub(super) async fn find(
    db: &mut Connection,
    devices: &[DeviceId],
) -> Result<Vec<InstallationRow>, Error> {
    let sql = "SELECT i.device, app, id, generation, created_at, updated_at, fields
               FROM batch CROSS JOIN installations i WHERE i.device = batch.device";
    db.query_batch(sql, device_batch(devices))
        .await?
        .iter()
        .map(from_row)
        .collect()
}

/// The next devices of an app, or of one of its channels, in ID order.
pub(super) async fn devices_after(
    db: &mut Connection,
    app: i64,
    channel: Option<&str>,
    after: DeviceId,
    limit: i64,
) -> Result<Vec<DeviceId>, Error> {
    let mut params = vec![Int(app), Uuid(after.into()), Int(limit)];
    params.extend(channel.map(Text));
    let sql = match channel {
        None => {
            "SELECT device FROM installations WHERE app = $1 AND device > $2 ORDER BY device LIMIT $3"
        }
        Some(_) => {
            "SELECT device FROM subscribers WHERE app = $1 AND channel = $4 AND device > $2
                    ORDER BY device LIMIT $3"
        }
    };
    db.query(sql, &params)
        .await?
        .iter()
        .map(device_id)
        .collect()
}

/// Fails if another node has just created one of the installations, since this batch could not lock
/// a device that did not exist yet.
pub(super) async fn insert(db: &mut Connection, records: &[&InstallationRow]) -> Result<(), Error> {
    let sql =
        "INSERT INTO installations (device, app, id, generation, created_at, updated_at, fields)
               SELECT * FROM batch";
    db.query_batch(sql, installation_batch(records))
        .await
        .map(drop)
}

pub(super) async fn update(db: &mut Connection, records: &[&InstallationRow]) -> Result<(), Error> {
    let sql = "INSERT INTO installations (device, app, id, generation, created_at, updated_at, fields)
               SELECT * FROM batch WHERE true
               ON CONFLICT (device) DO UPDATE SET updated_at = excluded.updated_at, fields = excluded.fields";
    db.query_batch(sql, installation_batch(records))
        .await
        .map(drop)
}

pub(super) async fn subscribe(
    db: &mut Connection,
    subscribers: &[Subscriber],
) -> Result<(), Error> {
    // An installation that left and rejoined within the batch still has its row.
    let sql = "INSERT INTO subscribers (device, channel, app) SELECT * FROM batch WHERE true ON CONFLICT DO NOTHING";
    db.query_batch(sql, subscriber_batch(subscribers))
        .await
        .map(drop)
}

pub(super) async fn unsubscribe(
    db: &mut Connection,
    subscribers: &[Subscriber],
) -> Result<(), Error> {
    let sql =
        "DELETE FROM subscribers WHERE (device, channel) IN (SELECT device, channel FROM batch)";
    db.query_batch(sql, subscriber_batch(subscribers))
        .await
        .map(drop)
}

/// Deletes these messages, and all before them in their mailboxes, except those that were overtaken and
/// never sent.
pub(super) async fn delete_messages_through(
    db: &mut Connection,
    last: &[MessageRef],
) -> Result<Deleted, Error> {
    let sql = "DELETE FROM messages WHERE (device, position) IN (
                   SELECT device, position FROM batch CROSS JOIN messages WHERE device = owner AND position <= place
                   AND (overtaken IS NULL OR logged = 1))
               RETURNING device, channel, position, size, logged, receipt";
    messages::deleted(&db.query_batch(sql, reference_batch(last)).await?)
}
