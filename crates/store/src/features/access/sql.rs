use pushbell_protocol::access::TokenDigest;
use pushbell_protocol::{DeviceId, GroupId};

use crate::db::Param::{Int, Uuid};
use crate::db::{Batch, Connection, Row};
use crate::error::{CreationRefusal, Error};
use crate::mailbox::DevicesLeft;
use crate::mailbox::columns::{device_batch, device_id};

pub(super) struct TokenRow {
    pub(super) id: TokenDigest,
    pub(super) name: String,
    pub(super) max_devices: Option<i64>,
    pub(super) created_at: i64,
    pub(super) expires_at: Option<i64>,
    pub(super) revoked_at: Option<i64>,
}

macro_rules! select_tokens {
    ($rest:literal) => {
        concat!(
            "SELECT id, name, max_devices, created_at, expires_at, revoked_at ",
            $rest
        )
    };
}

const FIND: &str = select_tokens!("FROM batch CROSS JOIN access_tokens WHERE id = token");

fn id<T: From<uuid::Uuid>>(row: &Row) -> Result<T, Error> {
    row.get("id").map(T::from)
}

fn from_row(row: &Row) -> Result<TokenRow, Error> {
    Ok(TokenRow {
        id: id(row)?,
        name: row.get("name")?,
        max_devices: row.get("max_devices")?,
        created_at: row.get("created_at")?,
        expires_at: row.get("expires_at")?,
        revoked_at: row.get("revoked_at")?,
    })
}

fn token_batch(tokens: &[TokenDigest]) -> Batch<'_, TokenDigest> {
    Batch::of(tokens).uuid("token", |&token| token.into())
}

pub(super) async fn find(
    db: &mut Connection,
    tokens: &[TokenDigest],
) -> Result<Vec<TokenRow>, Error> {
    db.query_batch(FIND, token_batch(tokens))
        .await?
        .iter()
        .map(from_row)
        .collect()
}

/// Locks tokens in ID order. A batch locks its devices before them, and its groups after them.
pub(super) async fn lock(
    db: &mut Connection,
    mut tokens: Vec<TokenDigest>,
) -> Result<Vec<TokenRow>, Error> {
    tokens.sort_unstable();
    let sql = db.either(
        FIND,
        select_tokens!(
            "FROM access_tokens WHERE id IN (SELECT token FROM batch) ORDER BY id FOR UPDATE"
        ),
    );
    db.query_batch(sql, token_batch(&tokens))
        .await?
        .iter()
        .map(from_row)
        .collect()
}

/// Counts only devices that exist, since a node of an older release deletes a device without its link.
pub(super) async fn devices_left(
    db: &mut Connection,
    token: &TokenRow,
    now: i64,
) -> Result<DevicesLeft, Error> {
    if token.revoked_at.is_some() {
        return Ok(Err(CreationRefusal::UnknownToken));
    }
    if token.expires_at.is_some_and(|expires_at| expires_at <= now) {
        return Ok(Err(CreationRefusal::ExpiredToken));
    }
    let Some(max_devices) = token.max_devices else {
        return Ok(Ok(i64::MAX));
    };
    let sql = "SELECT count(*) AS count FROM token_devices CROSS JOIN devices WHERE token = $1 AND id = device";
    let rows = db.query(sql, &[Uuid(token.id.into())]).await?;
    let count = rows.first().map_or(Ok(0), |row| row.get::<i64>("count"))?;
    Ok(Ok((max_devices - count).max(0)))
}

/// Each token, with its numbers of devices and groups.
pub(super) async fn all_with_counts(
    db: &mut Connection,
) -> Result<Vec<(TokenRow, i64, i64)>, Error> {
    let sql = select_tokens!(
        ", (SELECT count(*) FROM token_devices CROSS JOIN devices d WHERE token = t.id AND d.id = device) AS device_count,
           (SELECT count(*) FROM push_groups WHERE token = t.id) AS group_count
         FROM access_tokens t ORDER BY name"
    );
    let counted = |row: &Row| {
        Ok((
            from_row(row)?,
            row.get("device_count")?,
            row.get("group_count")?,
        ))
    };
    db.query(sql, &[]).await?.iter().map(counted).collect()
}

pub(super) async fn any(db: &mut Connection) -> Result<bool, Error> {
    Ok(!db
        .query("SELECT id FROM access_tokens LIMIT 1", &[])
        .await?
        .is_empty())
}

/// Returns false if the name is taken.
pub(super) async fn insert(db: &mut Connection, token: &TokenRow) -> Result<bool, Error> {
    let batch = Batch::of(std::slice::from_ref(token))
        .uuid("id", |token| token.id.into())
        .text("name", |token| Some(&token.name))
        .int("max_devices", |token| token.max_devices)
        .int("created_at", |token| Some(token.created_at))
        .int("expires_at", |token| token.expires_at);
    let sql = "INSERT INTO access_tokens (id, name, max_devices, created_at, expires_at)
               SELECT * FROM batch WHERE true ON CONFLICT DO NOTHING RETURNING id";
    Ok(!db.query_batch(sql, batch).await?.is_empty())
}

pub(super) async fn revoke(db: &mut Connection, token: TokenDigest, now: i64) -> Result<(), Error> {
    let sql = "UPDATE access_tokens SET revoked_at = $2 WHERE id = $1";
    db.query(sql, &[Uuid(token.into()), Int(now)])
        .await
        .map(drop)
}

pub(super) async fn revoked_before(
    db: &mut Connection,
    cutoff: i64,
) -> Result<Vec<TokenDigest>, Error> {
    let sql = "SELECT id FROM access_tokens WHERE revoked_at < $1";
    db.query(sql, &[Int(cutoff)])
        .await?
        .iter()
        .map(id)
        .collect()
}

pub(super) async fn delete(db: &mut Connection, token: TokenDigest) -> Result<(), Error> {
    db.query(
        "DELETE FROM access_tokens WHERE id = $1",
        &[Uuid(token.into())],
    )
    .await
    .map(drop)
}

pub(super) async fn link_devices(
    db: &mut Connection,
    links: &[(DeviceId, TokenDigest)],
) -> Result<(), Error> {
    let batch = Batch::of(links)
        .uuid("device", |&(device, _)| device.into())
        .uuid("token", |&(_, token)| token.into());
    let sql = "INSERT INTO token_devices (device, token) SELECT * FROM batch WHERE true ON CONFLICT DO NOTHING";
    db.query_batch(sql, batch).await.map(drop)
}

pub(super) async fn link_groups(
    db: &mut Connection,
    links: &[(GroupId, TokenDigest)],
) -> Result<(), Error> {
    let batch = Batch::of(links)
        .uuid("group_id", |&(group, _)| group.into())
        .uuid("creator", |&(_, token)| token.into());
    let sql = "UPDATE push_groups SET token = creator FROM batch WHERE id = group_id";
    db.query_batch(sql, batch).await.map(drop)
}

pub(super) async fn devices_of(
    db: &mut Connection,
    token: TokenDigest,
    limit: i64,
) -> Result<Vec<DeviceId>, Error> {
    let sql = "SELECT device AS id FROM token_devices WHERE token = $1 LIMIT $2";
    db.query(sql, &[Uuid(token.into()), Int(limit)])
        .await?
        .iter()
        .map(id)
        .collect()
}

pub(super) async fn groups_of(
    db: &mut Connection,
    token: TokenDigest,
    limit: i64,
) -> Result<Vec<GroupId>, Error> {
    let sql = "SELECT id FROM push_groups WHERE token = $1 LIMIT $2";
    db.query(sql, &[Uuid(token.into()), Int(limit)])
        .await?
        .iter()
        .map(id)
        .collect()
}

/// The name of the token that created each of these devices, if one did.
pub(crate) async fn token_names(
    db: &mut Connection,
    devices: &[DeviceId],
) -> Result<Vec<(DeviceId, String)>, Error> {
    let sql = "SELECT l.device, name FROM batch CROSS JOIN token_devices l CROSS JOIN access_tokens
               WHERE l.device = batch.device AND id = token";
    let named = |row: &Row| Ok((device_id(row)?, row.get("name")?));
    db.query_batch(sql, device_batch(devices))
        .await?
        .iter()
        .map(named)
        .collect()
}
