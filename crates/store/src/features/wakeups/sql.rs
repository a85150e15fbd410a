//! Devices that wait to be woken. `due_at` is set while a series of attempts is under way.

use pushbell_protocol::DeviceId;

use crate::db::Param::{Int, Uuid};
use crate::db::{Batch, Connection, Row};
use crate::error::Error;
use crate::mailbox::columns::{device_batch, device_id};

pub(super) async fn save(
    db: &mut Connection,
    sleepers: &[(DeviceId, String)],
) -> Result<(), Error> {
    let batch = Batch::of(sleepers)
        .uuid("device", |(device, _)| (*device).into())
        .text("address", |(_, address)| Some(address));
    let sql = "INSERT INTO sleepers (device, address, next_delay) SELECT device, address, 0 FROM batch WHERE true
               ON CONFLICT (device) DO UPDATE SET address = excluded.address, due_at = NULL";
    db.query_batch(sql, batch).await.map(drop)
}

pub(super) async fn delete(db: &mut Connection, devices: &[DeviceId]) -> Result<(), Error> {
    let sql = "DELETE FROM sleepers WHERE device IN (SELECT device FROM batch)";
    db.query_batch(sql, device_batch(devices)).await.map(drop)
}

/// Starts a series of wake-ups unless one is under way, so many messages cause only one series.
pub(super) async fn start_waking(db: &mut Connection, devices: &[DeviceId]) -> Result<(), Error> {
    let sql = "UPDATE sleepers SET due_at = 0, next_delay = 1000
               WHERE device IN (SELECT device FROM batch) AND due_at IS NULL";
    db.query_batch(sql, device_batch(devices)).await.map(drop)
}

pub(super) async fn make_all_due_by(db: &mut Connection, time: i64) -> Result<(), Error> {
    let sql = "UPDATE sleepers SET due_at = $1 WHERE due_at > $1";
    db.query(sql, &[Int(time)]).await.map(drop)
}

pub(super) struct Sleeper {
    pub(super) device: DeviceId,
    pub(super) has_messages: bool,
    pub(super) seen_at: i64,
}

/// The next `limit` sleepers in ID order.
pub(super) async fn scan(
    db: &mut Connection,
    after: DeviceId,
    limit: i64,
) -> Result<Vec<Sleeper>, Error> {
    let sql = "SELECT device, seen_at, (SELECT min(m.position) FROM messages m WHERE m.device = id) AS oldest
               FROM sleepers CROSS JOIN devices
               WHERE id = device AND device > $1 ORDER BY device LIMIT $2";
    let sleeper = |row: &Row| {
        Ok(Sleeper {
            device: device_id(row)?,
            has_messages: row.get::<Option<i64>>("oldest")?.is_some(),
            seen_at: row.get("seen_at")?,
        })
    };
    db.query(sql, &[Uuid(after.into()), Int(limit)])
        .await?
        .iter()
        .map(sleeper)
        .collect()
}

pub(super) async fn due(db: &mut Connection, now: i64, limit: i64) -> Result<Vec<DeviceId>, Error> {
    let sql = "SELECT device FROM sleepers WHERE due_at <= $1 ORDER BY due_at LIMIT $2";
    db.query(sql, &[Int(now), Int(limit)])
        .await?
        .iter()
        .map(device_id)
        .collect()
}

/// Counts an attempt for each of these devices that is still due, and returns their addresses.
pub(super) async fn claim(
    db: &mut Connection,
    devices: &[DeviceId],
    now: i64,
    attempts: u8,
) -> Result<Vec<String>, Error> {
    let last_delay = 1000 << attempts.clamp(1, 32) >> 1;
    let rows: Vec<_> = devices
        .iter()
        .map(|&device| (device, now, last_delay))
        .collect();
    let batch = Batch::of(&rows)
        .uuid("sleeper", |row| row.0.into())
        .int("claimed_at", |row| Some(row.1))
        .int("last_delay", |row| Some(row.2));
    let sql = "UPDATE sleepers
               SET due_at = CASE WHEN next_delay < last_delay THEN claimed_at + next_delay END,
                   next_delay = next_delay * 2
               FROM batch WHERE device = sleeper AND due_at <= claimed_at
               RETURNING address";
    db.query_batch(sql, batch)
        .await?
        .iter()
        .map(|row| row.get("address"))
        .collect()
}
