use pushbell_protocol::Recipient;
use uuid::Uuid;

use crate::db::{Batch, Connection, Param, Row};
use crate::error::Error;
use crate::mailbox::columns::recipient;

/// A push to a device token whose channel was gone.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::features::apps) struct FeedbackEntry {
    pub(in crate::features::apps) app: i64,
    pub(in crate::features::apps) to: Recipient,
    pub(in crate::features::apps) at: i64,
}

fn from_row(row: &Row) -> Result<FeedbackEntry, Error> {
    Ok(FeedbackEntry {
        app: row.get("app")?,
        to: recipient(row)?,
        at: row.get("failed_at")?,
    })
}

fn entry_batch(entries: &[FeedbackEntry]) -> Batch<'_, FeedbackEntry> {
    Batch::of(entries)
        .int("app", |entry| Some(entry.app))
        .uuid("device", |entry| entry.to.device.into())
        .int("generation", |entry| Some(entry.to.generation))
        .int("failed_at", |entry| Some(entry.at))
}

/// A token is listed once, with its latest failure.
pub(in crate::features::apps) async fn save(
    db: &mut Connection,
    mut entries: Vec<FeedbackEntry>,
) -> Result<(), Error> {
    // Sorted, so that two nodes lock rows in the same order and cannot deadlock.
    let key = |entry: &FeedbackEntry| (entry.app, entry.to.device, entry.to.generation);
    entries.sort_unstable_by_key(key);
    entries.dedup_by_key(|entry| key(entry));
    let sql =
        "INSERT INTO feedback (app, device, generation, failed_at) SELECT * FROM batch WHERE true
               ON CONFLICT (app, device, generation) DO UPDATE SET failed_at = excluded.failed_at";
    db.query_batch(sql, entry_batch(&entries)).await.map(drop)
}

/// The entries of an app that follow `after`.
pub(in crate::features::apps) async fn page(
    db: &mut Connection,
    app: i64,
    after: Option<Recipient>,
    limit: i64,
) -> Result<Vec<FeedbackEntry>, Error> {
    let (device, generation) =
        after.map_or((Uuid::nil(), 0), |to| (to.device.into(), to.generation));
    let sql = "SELECT app, device, generation, failed_at FROM feedback
               WHERE app = $1 AND (device, generation) > ($2, $3) ORDER BY device, generation LIMIT $4";
    let params = [
        Param::Int(app),
        Param::Uuid(device),
        Param::Int(generation),
        Param::Int(limit),
    ];
    db.query(sql, &params).await?.iter().map(from_row).collect()
}

pub(in crate::features::apps) async fn older_than(
    db: &mut Connection,
    time: i64,
    limit: i64,
) -> Result<Vec<FeedbackEntry>, Error> {
    let sql =
        "SELECT app, device, generation, failed_at FROM feedback WHERE failed_at < $1 LIMIT $2";
    db.query(sql, &[Param::Int(time), Param::Int(limit)])
        .await?
        .iter()
        .map(from_row)
        .collect()
}

/// Keeps a token that has failed again since its entry was read.
pub(in crate::features::apps) async fn delete(
    db: &mut Connection,
    entries: &[FeedbackEntry],
) -> Result<(), Error> {
    let sql =
        "DELETE FROM feedback WHERE (app, device, generation, failed_at) IN (SELECT * FROM batch)";
    db.query_batch(sql, entry_batch(entries)).await.map(drop)
}
