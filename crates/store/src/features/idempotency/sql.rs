use std::collections::HashMap;
use std::ops::Range;

use serde::Serialize;
use serde::de::DeserializeOwned;
use uuid::Uuid;

use super::RequestDigest;
use crate::db::Param::{Int, Text};
use crate::db::{Batch, Connection, Param, Row, corrupt};
use crate::error::Error;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct KeyId {
    /// A device, a group or an app, against whose quota the key counts.
    pub(super) owner: Uuid,
    /// For a device, which of its subscriptions.
    pub(super) generation: i64,
    pub(super) key: Uuid,
}

impl KeyId {
    fn params(&self) -> [Param<'static>; 3] {
        [
            Param::Uuid(self.owner),
            Int(self.generation),
            Param::Uuid(self.key),
        ]
    }
}

#[derive(Clone)]
pub(super) struct KeyRow {
    pub(super) id: KeyId,
    /// Rises with each of the owner's keys. The oldest expire first, so two look-ups count them all.
    pub(super) number: i64,
    pub(super) request: RequestDigest,
    /// JSON.
    pub(super) answer: String,
}

impl KeyRow {
    pub(super) fn answer<T: DeserializeOwned>(&self) -> Result<T, Error> {
        serde_json::from_str(&self.answer).map_err(|_| corrupt("answer"))
    }
}

pub(super) fn to_json(answer: &impl Serialize) -> String {
    serde_json::to_string(answer).expect("an answer is plain data")
}

fn key_id(row: &Row) -> Result<KeyId, Error> {
    Ok(KeyId {
        owner: row.get("owner")?,
        generation: row.get("generation")?,
        key: row.get("key")?,
    })
}

fn from_row(row: &Row) -> Result<KeyRow, Error> {
    Ok(KeyRow {
        id: key_id(row)?,
        number: row.get("number")?,
        request: RequestDigest(row.get("request")?),
        answer: row.get("answer")?,
    })
}

pub(super) async fn find(db: &mut Connection, ids: &[KeyId]) -> Result<Vec<KeyRow>, Error> {
    let batch = Batch::of(ids)
        .uuid("wanted_owner", |id| id.owner)
        .int("wanted_generation", |id| Some(id.generation))
        .uuid("wanted_key", |id| id.key);
    let sql = "SELECT owner, generation, key, number, request, answer FROM batch CROSS JOIN idempotency_keys
               WHERE owner = wanted_owner AND generation = wanted_generation AND key = wanted_key";
    db.query_batch(sql, batch)
        .await?
        .iter()
        .map(from_row)
        .collect()
}

/// Reads a key, and locks it until the commit.
pub(super) async fn lock(db: &mut Connection, id: KeyId) -> Result<Option<KeyRow>, Error> {
    let sql = db.either(
        "SELECT * FROM idempotency_keys WHERE owner = $1 AND generation = $2 AND key = $3",
        "SELECT owner, generation, key, number, request, answer FROM idempotency_keys
         WHERE owner = $1 AND generation = $2 AND key = $3 FOR UPDATE",
    );
    db.query(sql, &id.params())
        .await?
        .first()
        .map(from_row)
        .transpose()
}

/// The numbers of each owner's keys.
pub(super) async fn numbers(
    db: &mut Connection,
    owners: &[Uuid],
) -> Result<HashMap<Uuid, Range<i64>>, Error> {
    let sql = "SELECT holder,
                      coalesce((SELECT min(number) FROM idempotency_keys WHERE owner = holder), 0) AS first,
                      coalesce((SELECT max(number) + 1 FROM idempotency_keys WHERE owner = holder), 0) AS next
               FROM batch";
    let numbers = |row: &Row| Ok((row.get("holder")?, row.get("first")?..row.get("next")?));
    let batch = Batch::of(owners).uuid("holder", |&owner| owner);
    db.query_batch(sql, batch)
        .await?
        .iter()
        .map(numbers)
        .collect()
}

/// Counts the keys of `id`'s subscription, up to `limit`.
pub(super) async fn count_of_subscription(
    db: &mut Connection,
    id: KeyId,
    limit: i64,
) -> Result<i64, Error> {
    let sql = "SELECT count(*) AS count
               FROM (SELECT 1 FROM idempotency_keys WHERE owner = $1 AND generation = $2 LIMIT $3) AS held";
    let rows = db
        .query(
            sql,
            &[Param::Uuid(id.owner), Int(id.generation), Int(limit)],
        )
        .await?;
    rows.first().map_or(Ok(0), |row| row.get("count"))
}

/// Leaves any key that exists as it is.
pub(super) async fn insert(db: &mut Connection, rows: &[KeyRow], now: i64) -> Result<(), Error> {
    let rows = Vec::from_iter(rows.iter().map(|row| (row, now)));
    let batch = Batch::of(&rows)
        .uuid("owner", |(row, _)| row.id.owner)
        .int("generation", |(row, _)| Some(row.id.generation))
        .uuid("key", |(row, _)| row.id.key)
        .int("number", |(row, _)| Some(row.number))
        .uuid("request", |(row, _)| row.request.0)
        .text("answer", |(row, _)| Some(&row.answer))
        .int("created_at", |&(_, now)| Some(now));
    let sql =
        "INSERT INTO idempotency_keys (owner, generation, key, number, request, answer, created_at)
               SELECT * FROM batch WHERE true ON CONFLICT DO NOTHING";
    db.query_batch(sql, batch).await.map(drop)
}

pub(super) async fn set_answer(db: &mut Connection, id: KeyId, answer: &str) -> Result<(), Error> {
    let sql =
        "UPDATE idempotency_keys SET answer = $4 WHERE owner = $1 AND generation = $2 AND key = $3";
    db.query(sql, &[&id.params()[..], &[Text(answer)]].concat())
        .await
        .map(drop)
}

/// Deletes a key, if it still has this answer.
pub(super) async fn delete(db: &mut Connection, id: KeyId, answer: &str) -> Result<(), Error> {
    let sql = "DELETE FROM idempotency_keys WHERE owner = $1 AND generation = $2 AND key = $3 AND answer = $4";
    db.query(sql, &[&id.params()[..], &[Text(answer)]].concat())
        .await
        .map(drop)
}

/// The oldest keys, each with its time.
pub(super) async fn created_before(
    db: &mut Connection,
    cutoff: i64,
    limit: i64,
) -> Result<Vec<(KeyId, i64)>, Error> {
    let sql = "SELECT owner, generation, key, created_at FROM idempotency_keys
               WHERE created_at < $1 ORDER BY created_at LIMIT $2";
    let timed = |row: &Row| Ok((key_id(row)?, row.get("created_at")?));
    db.query(sql, &[Int(cutoff), Int(limit)])
        .await?
        .iter()
        .map(timed)
        .collect()
}

pub(super) async fn delete_expired(
    db: &mut Connection,
    keys: &[(KeyId, i64)],
) -> Result<(), Error> {
    let batch = Batch::of(keys)
        .uuid("owner", |(id, _)| id.owner)
        .int("generation", |(id, _)| Some(id.generation))
        .uuid("key", |(id, _)| id.key)
        .int("created_at", |&(_, time)| Some(time));
    // IS TRUE keeps the time out of the index look-up, which goes by the primary key.
    let sql = "DELETE FROM idempotency_keys
               WHERE (owner, generation, key) IN (SELECT owner, generation, key FROM batch)
                 AND (created_at <= (SELECT max(created_at) FROM batch)) IS TRUE";
    db.query_batch(sql, batch).await.map(drop)
}
