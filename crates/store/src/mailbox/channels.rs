use std::collections::HashMap;

use pushbell_protocol::vapid::KeyHash;
use pushbell_protocol::{ChannelId, DeviceId, MessageRef, Position, Subscription, autopush};

use super::ChannelKey;
use super::columns::{channel_batch, channel_id, device_batch, device_id};
use super::messages::{QuotaUse, quota_use};
use crate::db::{Batch, Connection, Param, Row, corrupt};
use crate::error::Error;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Channel {
    pub(crate) generation: i64,
    pub(crate) key: Option<KeyHash>,
    /// The app that holds a device token for this channel.
    pub(crate) app: Option<i64>,
    pub(crate) waiting: i64,
    /// The highest version that a sender has given.
    pub(crate) highest_given: Option<i64>,
    /// The last version number assigned for the device. Unsigned, so it can exceed any sender's.
    pub(crate) last_told: Option<u64>,
    /// For a REST channel, the ID of the key that sealed its URL.
    pub(crate) sealed_with: Option<i64>,
    /// Why the server ended the channel, and the device's position at that time.
    pub(crate) ended: Option<(EndReason, Position)>,
}

impl Channel {
    /// Whether the subscription's URL is still valid for this channel.
    pub(crate) fn matches(&self, subscription: &Subscription) -> bool {
        self.generation == subscription.generation
            && !matches!(self.ended, Some((EndReason::Retired, _)))
    }

    /// Whether the channel came from autopush, so that any VAPID key is recorded only in its URL.
    pub(crate) fn has_unknown_key(&self, id: &ChannelKey) -> bool {
        self.key.is_none() && self.generation == autopush::generation(id.device, &id.channel)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum EndReason {
    Blocked,
    /// The key that sealed its URL is gone.
    Retired,
}

impl EndReason {
    fn name(self) -> &'static str {
        match self {
            Self::Blocked => "blocked",
            Self::Retired => "retired",
        }
    }
}

macro_rules! channel_columns {
    () => {
        "generation, key_hash, waiting, highest_given, last_told, sealed_with, ended, ended_at, app"
    };
}

fn from_row(row: &Row) -> Result<(ChannelKey, Channel), Error> {
    let key = row
        .get::<Option<&[u8]>>("key_hash")?
        .map(<[u8; 32]>::try_from);
    let ended = row.get::<Option<&str>>("ended")?.map(|name| {
        let reason = [EndReason::Blocked, EndReason::Retired]
            .into_iter()
            .find(|reason| reason.name() == name);
        Ok::<_, Error>((
            reason.ok_or_else(|| corrupt("ending"))?,
            Position(row.get("ended_at")?),
        ))
    });
    let channel = Channel {
        generation: row.get("generation")?,
        key: key
            .transpose()
            .map_err(|_| corrupt("key hash"))?
            .map(KeyHash),
        app: row.get("app")?,
        waiting: row.get("waiting")?,
        highest_given: row.get("highest_given")?,
        last_told: row.get::<Option<i64>>("last_told")?.map(i64::cast_unsigned),
        sealed_with: row.get("sealed_with")?,
        ended: ended.transpose()?,
    };
    Ok((ChannelKey::from_row(row)?, channel))
}

pub(crate) async fn find(
    db: &mut Connection,
    keys: &[ChannelKey],
) -> Result<Vec<(ChannelKey, Channel)>, Error> {
    let sql = concat!(
        "SELECT batch.device, channel, ",
        channel_columns!(),
        " FROM batch CROSS JOIN channels WHERE channels.device = batch.device AND id = channel"
    );
    db.query_batch(sql, channel_batch(keys))
        .await?
        .iter()
        .map(from_row)
        .collect()
}

/// Reads the messages after each of `marks`, with their channels and those in `keys`. It is one statement,
/// to save a round trip.
pub(crate) async fn find_with_uncounted(
    db: &mut Connection,
    keys: impl IntoIterator<Item = &ChannelKey>,
    marks: Vec<MessageRef>,
) -> Result<(Vec<(ChannelKey, Channel)>, Vec<QuotaUse>), Error> {
    macro_rules! select {
        ($messages:literal) => {
            concat!(
                "SELECT device, id AS channel, ", channel_columns!(), ", NULL AS position, NULL AS size
                 FROM batch CROSS JOIN channels WHERE device = owner AND id = wanted
                 UNION ALL
                 SELECT c.device, id, ", channel_columns!(), ", position, size FROM batch CROSS JOIN ",
                $messages,
                " m CROSS JOIN channels c
                 WHERE m.device = owner AND position > mark AND logged = 0 AND c.device = owner AND id = m.channel"
            )
        };
    }
    let sql = db.either(
        select!("messages"),
        // The subquery keeps Postgres from starting at `messages` while that table is nearly empty.
        select!(
            "LATERAL (SELECT * FROM messages WHERE device = owner AND position > mark OFFSET 0)"
        ),
    );
    let mut marks = foldhash::HashMap::from_iter(marks.iter().map(|it| (it.device, it.position)));
    let mut wanted = Vec::new();
    for key in keys {
        wanted.push((key.device, marks.remove(&key.device), Some(&key.channel)));
    }
    wanted.extend(
        marks
            .into_iter()
            .map(|(device, mark)| (device, Some(mark), None)),
    );
    // In the indexes' order, neighbours find their pages in the processor's cache.
    wanted.sort_unstable_by_key(|&(device, ..)| device);
    let batch = Batch::of(&wanted)
        .uuid("owner", |&(device, ..)| device.into())
        .int("mark", |&(_, mark, _)| Some(mark?.0))
        .text("wanted", |&(.., channel)| Some(channel?.as_str()));
    let (mut channels, mut uncounted) = (Vec::new(), Vec::new());
    for row in db.query_batch(sql, batch).await? {
        channels.push(from_row(&row)?);
        if row.get::<Option<i64>>("position")?.is_some() {
            uncounted.push(quota_use(&row)?);
        }
    }
    Ok((channels, uncounted))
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

pub(crate) async fn first_of(
    db: &mut Connection,
    device: DeviceId,
    limit: i64,
) -> Result<Vec<(ChannelKey, Channel)>, Error> {
    let sql = concat!(
        "SELECT device, id AS channel, ",
        channel_columns!(),
        " FROM channels WHERE device = $1 ORDER BY id LIMIT $2"
    );
    db.query(sql, &[Param::Uuid(device.into()), Param::Int(limit)])
        .await?
        .iter()
        .map(from_row)
        .collect()
}

/// Sums the counters of devices with IDs above `after` and up to `last`.
pub(crate) async fn waiting_between(
    db: &mut Connection,
    after: DeviceId,
    last: DeviceId,
) -> Result<i64, Error> {
    let sql = "SELECT CAST(coalesce(sum(waiting), 0) AS bigint) AS waiting FROM channels
               WHERE device > $1 AND device <= $2";
    let rows = db
        .query(sql, &[Param::Uuid(after.into()), Param::Uuid(last.into())])
        .await?;
    rows.first().map_or(Ok(0), |row| row.get("waiting"))
}

/// The listed channel IDs that some device already holds.
pub(crate) async fn taken(db: &mut Connection, ids: &[ChannelId]) -> Result<Vec<ChannelId>, Error> {
    let batch = Batch::of(ids).text("channel", |id| Some(id.as_str()));
    let sql = "SELECT channel FROM batch WHERE EXISTS (SELECT 1 FROM channels WHERE id = channel)";
    db.query_batch(sql, batch)
        .await?
        .iter()
        .map(channel_id)
        .collect()
}

/// The listed subscriptions that are still valid, including blocked ones.
pub(crate) async fn alive(
    db: &mut Connection,
    subscriptions: &[Subscription],
) -> Result<Vec<Subscription>, Error> {
    let keys: Vec<_> = subscriptions.iter().map(ChannelKey::of).collect();
    let found: HashMap<_, _> = find(db, &keys).await?.into_iter().collect();
    let is_alive = |to: &&Subscription| {
        found
            .get(&ChannelKey::of(to))
            .is_some_and(|channel| channel.matches(to))
    };
    Ok(subscriptions.iter().filter(is_alive).cloned().collect())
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
        })
        .int("sealed_with", |(_, channel)| channel.sealed_with)
        .text("ended", |(_, channel)| Some(channel.ended?.0.name()))
        .int("ended_at", |(_, channel)| Some(channel.ended?.1.0))
        .int("app", |(_, channel)| channel.app);
    let sql =
        "INSERT INTO channels (device, id, generation, key_hash, waiting, highest_given, last_told,
                                     sealed_with, ended, ended_at, app)
               SELECT * FROM batch WHERE true
               ON CONFLICT (device, id) DO UPDATE SET
                   generation = excluded.generation, key_hash = excluded.key_hash,
                   waiting = excluded.waiting, highest_given = excluded.highest_given,
                   last_told = excluded.last_told, sealed_with = excluded.sealed_with,
                   ended = excluded.ended, ended_at = excluded.ended_at, app = excluded.app";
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
