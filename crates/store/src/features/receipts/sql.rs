use pushbell_protocol::receipt::ReceiptState;
use pushbell_protocol::{DeviceId, MessageRef};

use super::Receipt;
use crate::db::Param::{Int, Uuid};
use crate::db::{Batch, Connection, Row, corrupt};
use crate::error::Error;
use crate::mailbox::columns::{reference, reference_batch};

fn from_row(row: &Row) -> Result<(MessageRef, Receipt), Error> {
    let receipt = Receipt {
        state: ReceiptState::named(row.get("state")?).ok_or_else(|| corrupt("receipt state"))?,
        stored_at: row.get("stored_at")?,
        expires_at: row.get("expires_at")?,
        sent_at: row.get("sent_at")?,
        ended_at: row.get("ended_at")?,
    };
    Ok((reference(row)?, receipt))
}

pub(super) async fn find(
    db: &mut Connection,
    wanted: &[MessageRef],
) -> Result<Vec<(MessageRef, Receipt)>, Error> {
    let sql = "SELECT device, position, state, stored_at, expires_at, sent_at, ended_at
               FROM batch CROSS JOIN receipts WHERE device = owner AND position = place";
    db.query_batch(sql, reference_batch(wanted))
        .await?
        .iter()
        .map(from_row)
        .collect()
}

pub(super) async fn save(
    db: &mut Connection,
    receipts: &[(MessageRef, Receipt)],
) -> Result<(), Error> {
    let batch = Batch::of(receipts)
        .uuid("device", |(message, _)| message.device.into())
        .int("position", |(message, _)| Some(message.position.0))
        .text("state", |(_, receipt)| Some(receipt.state.name()))
        .int("stored_at", |(_, receipt)| Some(receipt.stored_at))
        .int("expires_at", |(_, receipt)| receipt.expires_at)
        .int("sent_at", |(_, receipt)| receipt.sent_at)
        .int("ended_at", |(_, receipt)| receipt.ended_at);
    let sql = "INSERT INTO receipts (device, position, state, stored_at, expires_at, sent_at, ended_at)
               SELECT * FROM batch WHERE true
               ON CONFLICT (device, position) DO UPDATE SET
                   state = excluded.state, sent_at = excluded.sent_at, ended_at = excluded.ended_at";
    db.query_batch(sql, batch).await.map(drop)
}

/// Counts a device's receipts, up to `limit`.
pub(super) async fn count(db: &mut Connection, device: DeviceId, limit: i64) -> Result<i64, Error> {
    let sql =
        "SELECT count(*) AS count FROM (SELECT 1 FROM receipts WHERE device = $1 LIMIT $2) AS held";
    let rows = db.query(sql, &[Uuid(device.into()), Int(limit)]).await?;
    rows.first().map_or(Ok(0), |row| row.get("count"))
}

pub(super) async fn ended_before(
    db: &mut Connection,
    cutoff: i64,
    limit: i64,
) -> Result<Vec<MessageRef>, Error> {
    let sql =
        "SELECT device, position FROM receipts WHERE ended_at < $1 ORDER BY ended_at LIMIT $2";
    db.query(sql, &[Int(cutoff), Int(limit)])
        .await?
        .iter()
        .map(reference)
        .collect()
}

pub(super) async fn delete(db: &mut Connection, messages: &[MessageRef]) -> Result<(), Error> {
    let sql = "DELETE FROM receipts WHERE (device, position) IN (SELECT owner, place FROM batch)";
    db.query_batch(sql, reference_batch(messages))
        .await
        .map(drop)
}
