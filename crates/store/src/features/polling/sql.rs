use pushbell_protocol::{ChannelId, DeviceId, Position, Subscription};

use crate::db::{Connection, Param, Row};
use crate::error::Error;
use crate::mailbox::columns::{channel_id, subscription};

/// A device's channels that the server has ended, and when.
pub(super) async fn ended(
    db: &mut Connection,
    device: DeviceId,
) -> Result<Vec<(ChannelId, Position)>, Error> {
    let sql = "SELECT id AS channel, ended_at FROM channels WHERE device = $1 AND ended IS NOT NULL ORDER BY ended_at";
    let ended = |row: &Row| Ok((channel_id(row)?, Position(row.get("ended_at")?)));
    db.query(sql, &[Param::Uuid(device.into())])
        .await?
        .iter()
        .map(ended)
        .collect()
}

/// A device's live channels whose URLs were not sealed with `key_id`, each with its own key's ID.
pub(super) async fn sealed_with_other_keys(
    db: &mut Connection,
    device: DeviceId,
    key_id: i64,
) -> Result<Vec<(Subscription, i64)>, Error> {
    let sql = "SELECT device, id AS channel, generation, sealed_with FROM channels
               WHERE device = $1 AND sealed_with <> $2 AND ended IS NULL";
    let sealed = |row: &Row| Ok((subscription(row)?, row.get("sealed_with")?));
    db.query(sql, &[Param::Uuid(device.into()), Param::Int(key_id)])
        .await?
        .iter()
        .map(sealed)
        .collect()
}
