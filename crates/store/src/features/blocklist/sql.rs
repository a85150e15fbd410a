use pushbell_protocol::vapid::KeyHash;

use crate::db::{Batch, Connection, Row, corrupt};
use crate::error::Error;

/// The blocked keys and when each was blocked, newest first.
pub(super) async fn all(db: &mut Connection) -> Result<Vec<(KeyHash, i64)>, Error> {
    let blocked = |row: &Row| {
        let hash = row.get::<&[u8]>("key_hash")?.try_into();
        Ok((
            KeyHash(hash.map_err(|_| corrupt("key hash"))?),
            row.get("blocked_at")?,
        ))
    };
    let sql = "SELECT key_hash, blocked_at FROM blocked_keys ORDER BY blocked_at DESC";
    db.query(sql, &[]).await?.iter().map(blocked).collect()
}

pub(super) async fn insert(db: &mut Connection, key: KeyHash, now: i64) -> Result<(), Error> {
    let row = [(key, now)];
    let batch = Batch::of(&row)
        .blob("key_hash", |(key, _)| Some(&key.0))
        .int("blocked_at", |&(_, now)| Some(now));
    let sql = "INSERT INTO blocked_keys (key_hash, blocked_at) SELECT * FROM batch WHERE true
               ON CONFLICT (key_hash) DO NOTHING";
    db.query_batch(sql, batch).await.map(drop)
}

pub(super) async fn delete(db: &mut Connection, key: KeyHash) -> Result<(), Error> {
    let row = [key];
    let batch = Batch::of(&row).blob("lifted", |key| Some(&key.0));
    let sql = "DELETE FROM blocked_keys WHERE key_hash IN (SELECT lifted FROM batch)";
    db.query_batch(sql, batch).await.map(drop)
}
