use std::collections::HashMap;

use super::Connection;
use crate::db::Param::Text;
use crate::error::Error;

pub(crate) async fn get(db: &mut Connection, name: &str) -> Result<Option<String>, Error> {
    let rows = db
        .query("SELECT value FROM settings WHERE name = $1", &[Text(name)])
        .await?;
    rows.first().map(|row| row.get("value")).transpose()
}

pub(crate) async fn all(db: &mut Connection) -> Result<HashMap<String, String>, Error> {
    let rows = db.query("SELECT name, value FROM settings", &[]).await?;
    rows.iter()
        .map(|row| Ok((row.get("name")?, row.get("value")?)))
        .collect()
}

pub(crate) async fn set(db: &mut Connection, name: &str, value: &str) -> Result<(), Error> {
    let sql = "INSERT INTO settings (name, value) VALUES ($1, $2)
               ON CONFLICT (name) DO UPDATE SET value = excluded.value";
    db.query(sql, &[Text(name), Text(value)]).await.map(drop)
}

/// Like [`set`], but only reads if the setting has that value already.
pub(crate) async fn set_if_changed(
    db: &mut Connection,
    name: &str,
    value: &str,
) -> Result<(), Error> {
    match get(db, name).await? {
        Some(saved) if saved == value => Ok(()),
        _ => set(db, name, value).await,
    }
}

/// Sets a value unless one exists. If several nodes race, the first wins.
pub(crate) async fn set_once(db: &mut Connection, name: &str, value: &str) -> Result<(), Error> {
    let sql = "INSERT INTO settings (name, value) VALUES ($1, $2) ON CONFLICT (name) DO NOTHING";
    db.query(sql, &[Text(name), Text(value)]).await.map(drop)
}

/// Sets a value if it is missing or still `old`, and returns whether it did.
pub(crate) async fn swap(
    db: &mut Connection,
    name: &str,
    old: Option<&str>,
    new: &str,
) -> Result<bool, Error> {
    let sql = "INSERT INTO settings (name, value) VALUES ($1, $2)
               ON CONFLICT (name) DO UPDATE SET value = excluded.value WHERE settings.value = $3
               RETURNING name";
    let params = [Text(name), Text(new), Text(old.unwrap_or_default())];
    Ok(!db.query(sql, &params).await?.is_empty())
}
