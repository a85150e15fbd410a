use std::sync::Arc;

use uuid::Uuid;

use super::entries::{Entries, ShortDeviceId};
use crate::db::{Batch, Connection, Param};
use crate::error::Error;

/// What a row of the log counts for beside its entries, so that its size also bounds its number of rows.
const ROW_BYTES: i64 = 512;

#[derive(Clone)]
pub(super) struct LogRow {
    id: Uuid,
    saved_at: i64,
    pub(super) entries: Arc<[u8]>,
}

impl LogRow {
    pub(super) fn new(entries: Vec<u8>, now: i64) -> Self {
        Self {
            id: Uuid::new_v4(),
            saved_at: now,
            entries: entries.into(),
        }
    }

    pub(super) fn size(&self) -> i64 {
        ROW_BYTES + self.entries.len() as i64
    }
}

/// Does nothing if the row is there already.
pub(super) async fn append(db: &mut Connection, row: &LogRow) -> Result<(), Error> {
    let batch = Batch::of(std::slice::from_ref(row))
        .uuid("id", |row| row.id)
        .int("saved_at", |row| Some(row.saved_at))
        .int("size", |row| Some(row.size()))
        .blob("entries", |row| Some(&row.entries));
    let sql = "INSERT INTO history_log (id, saved_at, size, entries) SELECT * FROM batch WHERE true ON CONFLICT DO NOTHING";
    db.query_batch(sql, batch).await.map(drop)
}

/// The log's size, and the time of its oldest row.
pub(super) async fn measure_log(db: &mut Connection) -> Result<(i64, Option<i64>), Error> {
    let sql = "SELECT CAST(coalesce(sum(size), 0) AS bigint) AS size, min(saved_at) AS oldest FROM history_log";
    let rows = db.query(sql, &[]).await?;
    rows.first().map_or(Ok((0, None)), |row| {
        Ok((row.get("size")?, row.get("oldest")?))
    })
}

/// The IDs of the log's rows, and their entries for one device or for all, unmerged.
pub(super) async fn read_log(
    db: &mut Connection,
    only: Option<ShortDeviceId>,
) -> Result<(Vec<Uuid>, Entries), Error> {
    let (mut ids, mut entries) = (Vec::new(), Entries::default());
    for row in db.query("SELECT id, entries FROM history_log", &[]).await? {
        ids.push(row.get("id")?);
        entries.decode(row.get("entries")?, only);
    }
    Ok((ids, entries))
}

pub(super) async fn delete_from_log(db: &mut Connection, ids: &[Uuid]) -> Result<(), Error> {
    let sql = "DELETE FROM history_log WHERE id IN (SELECT merged FROM batch)";
    db.query_batch(sql, Batch::of(ids).uuid("merged", |&id| id))
        .await
        .map(drop)
}

pub(super) async fn read_bucket(
    db: &mut Connection,
    bucket: u8,
    only: Option<ShortDeviceId>,
) -> Result<Entries, Error> {
    let (sql, mut entries) = (
        "SELECT entries FROM history WHERE bucket = $1",
        Entries::default(),
    );
    for row in db.query(sql, &[Param::Int(bucket.into())]).await? {
        entries.decode(row.get("entries")?, only);
    }
    Ok(entries)
}

pub(super) async fn save_bucket(
    db: &mut Connection,
    bucket: u8,
    entries: &Entries,
    now: i64,
) -> Result<(), Error> {
    let row = [(bucket, now, entries.encode())];
    let batch = Batch::of(&row)
        .int("bucket", |&(bucket, ..)| Some(bucket.into()))
        .int("saved_at", |&(_, now, _)| Some(now))
        .int("size", |(.., bytes)| Some(bytes.len() as i64))
        .blob("entries", |(.., bytes)| Some(bytes));
    let sql = "INSERT INTO history (bucket, saved_at, size, entries) SELECT * FROM batch WHERE true
               ON CONFLICT (bucket) DO UPDATE SET
                   saved_at = excluded.saved_at, size = excluded.size, entries = excluded.entries";
    db.query_batch(sql, batch).await.map(drop)
}

/// The buckets that were last saved before `cutoff`.
pub(super) async fn buckets_before(db: &mut Connection, cutoff: i64) -> Result<Vec<u8>, Error> {
    let sql = "SELECT bucket FROM history WHERE saved_at < $1 AND size > 0";
    let rows = db.query(sql, &[Param::Int(cutoff)]).await?;
    rows.iter()
        .map(|row| Ok(row.get::<i64>("bucket")? as u8))
        .collect()
}
