//! One mark per imported item. A mark outlives its item, so a rerun cannot restore a deleted item.

use std::collections::HashSet;

use pushbell_protocol::{DeviceId, MessageRef, Subscription};

use crate::db::{Batch, Connection, Row};
use crate::error::Error;
use crate::mailbox::columns::{device_batch, device_id, reference, subscription};

pub(super) type Mark = (DeviceId, String);

/// Inserts marks, and returns the ones that are new.
pub(super) async fn insert(db: &mut Connection, marks: &[Mark]) -> Result<HashSet<Mark>, Error> {
    let sql = "INSERT INTO imported (device, item) SELECT * FROM batch WHERE true
               ON CONFLICT (device, item) DO NOTHING RETURNING device, item";
    let mark = |row: &Row| Ok((device_id(row)?, row.get("item")?));
    db.query_batch(sql, mark_batch(marks))
        .await?
        .iter()
        .map(mark)
        .collect()
}

pub(super) async fn delete(db: &mut Connection, marks: &[Mark]) -> Result<(), Error> {
    let sql = "DELETE FROM imported WHERE (device, item) IN (SELECT owner, mark FROM batch)";
    db.query_batch(sql, mark_batch(marks)).await.map(drop)
}

fn mark_batch(marks: &[Mark]) -> Batch<'_, Mark> {
    Batch::of(marks)
        .uuid("owner", |(device, _)| (*device).into())
        .text("mark", |(_, item)| Some(item))
}

/// These devices' imported messages, each with its autopush ID.
pub(super) async fn imported_messages(
    db: &mut Connection,
    devices: &[DeviceId],
) -> Result<Vec<(MessageRef, String)>, Error> {
    let sql = "SELECT device, position, imported_id FROM messages
               WHERE device IN (SELECT device FROM batch) AND imported_id IS NOT NULL";
    let named = |row: &Row| Ok((reference(row)?, row.get("imported_id")?));
    db.query_batch(sql, device_batch(devices))
        .await?
        .iter()
        .map(named)
        .collect()
}

/// Every channel of these devices, with its generation.
pub(super) async fn subscriptions_of(
    db: &mut Connection,
    devices: &[DeviceId],
) -> Result<Vec<Subscription>, Error> {
    let sql = "SELECT device, id AS channel, generation FROM channels WHERE device IN (SELECT device FROM batch)";
    db.query_batch(sql, device_batch(devices))
        .await?
        .iter()
        .map(subscription)
        .collect()
}
