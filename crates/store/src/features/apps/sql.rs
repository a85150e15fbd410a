use pushbell_protocol::{AppKey, ChannelId, Recipient, SecretKey};

use super::{App, StoredCredentials};
use crate::db::Param::{Int, Text};
use crate::db::{Batch, Connection, Row, corrupt};
use crate::error::Error;
use crate::mailbox::columns::{channel_id, recipient};

fn from_row(row: &Row) -> Result<App, Error> {
    let secret = row.get::<&str>("secret")?.parse();
    Ok(App {
        serial: row.get("serial")?,
        id: row.get("id")?,
        name: row.get("name")?,
        key: AppKey::new(&secret.map_err(|_| corrupt("app secret"))?),
        created_at: row.get("created_at")?,
        credentials: StoredCredentials {
            client_key: row.get("client_key")?,
            javascript_key: row.get("javascript_key")?,
            rest_key: row.get("rest_key")?,
            master_key: row.get("master_key")?,
            certificate: row.get("certificate")?,
            team_id: row.get("team_id")?,
            key_id: row.get("key_id")?,
            token_key: row.get("token_key")?,
        },
    })
}

fn app_batch<'a>(
    app: &'a [(&'a App, &'a StoredCredentials); 1],
) -> Batch<'a, (&'a App, &'a StoredCredentials)> {
    Batch::of(app)
        .int("serial", |(app, _)| Some(app.serial))
        .blob("client_key", |(_, credentials)| {
            credentials.client_key.as_deref()
        })
        .blob("javascript_key", |(_, credentials)| {
            credentials.javascript_key.as_deref()
        })
        .blob("rest_key", |(_, credentials)| {
            credentials.rest_key.as_deref()
        })
        .blob("master_key", |(_, credentials)| {
            credentials.master_key.as_deref()
        })
        .blob("certificate", |(_, credentials)| {
            credentials.certificate.as_deref()
        })
        .text("team_id", |(_, credentials)| credentials.team_id.as_deref())
        .text("key_id", |(_, credentials)| credentials.key_id.as_deref())
        .blob("token_key", |(_, credentials)| {
            credentials.token_key.as_deref()
        })
}

pub(super) async fn all(db: &mut Connection) -> Result<Vec<App>, Error> {
    let sql = "SELECT serial, id, name, secret, created_at, client_key, javascript_key, rest_key, master_key,
                      certificate, team_id, key_id, token_key
               FROM apps ORDER BY name";
    db.query(sql, &[]).await?.iter().map(from_row).collect()
}

/// Inserts an app with no credentials yet.
pub(super) async fn insert(
    db: &mut Connection,
    app: &App,
    secret: &SecretKey,
) -> Result<(), Error> {
    let sql = "INSERT INTO apps (serial, id, name, secret, created_at) VALUES ($1, $2, $3, $4, $5)";
    let secret = secret.expose();
    let params = [
        Int(app.serial),
        Text(&app.id),
        Text(&app.name),
        Text(&secret),
        Int(app.created_at),
    ];
    db.query(sql, &params).await.map(drop)
}

/// Replaces the credentials that are `Some`.
pub(super) async fn update(
    db: &mut Connection,
    app: &App,
    credentials: &StoredCredentials,
) -> Result<(), Error> {
    let sql = "UPDATE apps SET
                   client_key = coalesce(batch.client_key, apps.client_key),
                   javascript_key = coalesce(batch.javascript_key, apps.javascript_key),
                   rest_key = coalesce(batch.rest_key, apps.rest_key),
                   master_key = coalesce(batch.master_key, apps.master_key),
                   certificate = coalesce(batch.certificate, apps.certificate),
                   team_id = coalesce(batch.team_id, apps.team_id),
                   key_id = coalesce(batch.key_id, apps.key_id),
                   token_key = coalesce(batch.token_key, apps.token_key)
               FROM batch WHERE apps.serial = batch.serial";
    db.query_batch(sql, app_batch(&[(app, credentials)]))
        .await
        .map(drop)
}

pub(super) async fn delete(db: &mut Connection, app: i64) -> Result<(), Error> {
    db.query("DELETE FROM apps WHERE serial = $1", &[Int(app)])
        .await
        .map(drop)
}

/// The channel of each device token that is still valid.
pub(super) async fn channels_of(
    db: &mut Connection,
    recipients: &[Recipient],
) -> Result<Vec<(Recipient, ChannelId)>, Error> {
    let batch = Batch::of(recipients)
        .uuid("device", |to| to.device.into())
        .int("generation", |to| Some(to.generation));
    let sql = "SELECT c.device, c.generation, id AS channel FROM batch CROSS JOIN channels c
               WHERE c.device = batch.device AND c.generation = batch.generation AND app IS NOT NULL";
    let named = |row: &Row| Ok((recipient(row)?, channel_id(row)?));
    db.query_batch(sql, batch)
        .await?
        .iter()
        .map(named)
        .collect()
}
