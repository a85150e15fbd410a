use pushbell_protocol::broadcast::Versions;

use crate::db::Param::Text;
use crate::db::{Connection, Row};
use crate::error::Error;

pub(super) async fn all(db: &mut Connection) -> Result<Versions, Error> {
    let entry = |row: &Row| Ok((row.get("id")?, row.get("version")?));
    db.query("SELECT id, version FROM broadcasts", &[])
        .await?
        .iter()
        .map(entry)
        .collect()
}

pub(super) async fn set(db: &mut Connection, id: &str, version: &str) -> Result<(), Error> {
    let sql = "INSERT INTO broadcasts (id, version) VALUES ($1, $2)
               ON CONFLICT (id) DO UPDATE SET version = excluded.version";
    db.query(sql, &[Text(id), Text(version)]).await.map(drop)
}

/// Returns whether it existed.
pub(super) async fn delete(db: &mut Connection, id: &str) -> Result<bool, Error> {
    let deleted = db
        .query(
            "DELETE FROM broadcasts WHERE id = $1 RETURNING id",
            &[Text(id)],
        )
        .await?;
    Ok(!deleted.is_empty())
}
