use pushbell_protocol::vapid::KeyHash;
use pushbell_protocol::{ChannelId, DeviceId};

use super::{ChannelKey, channel_batch, device_batch, device_id};
use crate::Error;
use crate::sql::{Batch, Connection, Row, corrupt};

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Channel {
    pub(crate) generation: i64,
    pub(crate) key: Option<KeyHash>,
    pub(crate) waiting: i64,
    /// The highest version that a sender has given.
    pub(crate) highest_given: Option<i64>,
    /// The last number for the device. Unsigned, so that it can rise above any given version.
    pub(crate) last_told: Option<u64>,
}

fn from_row(row: &Row) -> Result<(ChannelKey, Channel), Error> {
    let key = row
        .get::<Option<&[u8]>>("key_hash")?
        .map(<[u8; 32]>::try_from);
    let channel = Channel {
        generation: row.get("generation")?,
        key: key
            .transpose()
            .map_err(|_| corrupt("key hash"))?
            .map(KeyHash),
        waiting: row.get("waiting")?,
        highest_given: row.get("highest_given")?,
        last_told: row.get::<Option<i64>>("last_told")?.map(i64::cast_unsigned),
    };
    Ok((ChannelKey::from_row(row)?, channel))
}

pub(crate) async fn find(
    db: &mut Connection,
    keys: &[ChannelKey],
) -> Result<Vec<(ChannelKey, Channel)>, Error> {
    let sql = "SELECT batch.device, channel, generation, key_hash, waiting, highest_given, last_told
               FROM batch CROSS JOIN channels WHERE channels.device = batch.device AND id = channel";
    db.query_batch(sql, channel_batch(keys))
        .await?
        .iter()
        .map(from_row)
        .collect()
}

/// Every channel of these devices.
pub(crate) async fn of_devices(
    db: &mut Connection,
    devices: &[DeviceId],
) -> Result<Vec<ChannelKey>, Error> {
    let sql =
        "SELECT device, id AS channel FROM channels WHERE device IN (SELECT device FROM batch)";
    db.query_batch(sql, device_batch(devices))
        .await?
        .iter()
        .map(ChannelKey::from_row)
        .collect()
}

/// Every channel with one of these IDs, whichever device holds it.
pub(crate) async fn with_ids(
    db: &mut Connection,
    ids: &[ChannelId],
) -> Result<Vec<ChannelKey>, Error> {
    let batch = Batch::of(ids).text("channel", |id| Some(id.as_str()));
    let sql = "SELECT device, channel FROM batch CROSS JOIN channels WHERE id = channel";
    db.query_batch(sql, batch)
        .await?
        .iter()
        .map(ChannelKey::from_row)
        .collect()
}

pub(crate) async fn save(
    db: &mut Connection,
    channels: &[(ChannelKey, Channel)],
) -> Result<(), Error> {
    let batch = Batch::of(channels)
        .uuid("device", |(key, _)| key.device.into())
        .text("id", |(key, _)| Some(key.channel.as_str()))
        .int("generation", |(_, channel)| Some(channel.generation))
        .blob("key_hash", |(_, channel)| {
            channel.key.as_ref().map(|key| &key.0[..])
        })
        .int("waiting", |(_, channel)| Some(channel.waiting))
        .int("highest_given", |(_, channel)| channel.highest_given)
        .int("last_told", |(_, channel)| {
            channel.last_told.map(u64::cast_signed)
        });
    let sql =
        "INSERT INTO channels (device, id, generation, key_hash, waiting, highest_given, last_told)
               SELECT * FROM batch WHERE true
               ON CONFLICT (device, id) DO UPDATE SET
                   generation = excluded.generation, key_hash = excluded.key_hash,
                   waiting = excluded.waiting, highest_given = excluded.highest_given,
                   last_told = excluded.last_told";
    db.query_batch(sql, batch).await.map(drop)
}

/// Returns the device of each channel that existed.
pub(crate) async fn delete(
    db: &mut Connection,
    keys: &[ChannelKey],
) -> Result<Vec<DeviceId>, Error> {
    let sql = "DELETE FROM channels WHERE (device, id) IN (SELECT device, channel FROM batch)
               RETURNING device";
    db.query_batch(sql, channel_batch(keys))
        .await?
        .iter()
        .map(device_id)
        .collect()
}
