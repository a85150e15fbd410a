use std::collections::HashMap;

use pushbell_protocol::webpush::Urgency;
use pushbell_protocol::{DeviceId, Dialect, MessageRef, Position};

use super::channels;
use super::columns::{device_batch, device_id, urgency};
use super::messages::QuotaUse;
use crate::db::{Batch, Connection, Param, Row, corrupt};
use crate::error::Error;

/// A cluster node's ID. It is random for each start, so a restarted node inherits no routes.
pub(crate) type NodeId = i64;

/// A device with its dialect, so that a hello at the wrong path does not evict the real device.
pub(crate) type DeviceKey = (DeviceId, Dialect);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Device {
    pub(crate) dialect: Dialect,
    /// The last position assigned in its mailbox. The stored row may lag by a few uncounted messages, in
    /// this and in `waiting_bytes`.
    pub(crate) position: Position,
    pub(crate) channels: i64,
    pub(crate) waiting_bytes: i64,
    pub(crate) seen_at: i64,
    /// Whether it has disconnected and waits for a wake-up.
    pub(crate) asleep: bool,
    pub(crate) created_at: i64,
    /// The node that holds its connection, in a cluster.
    pub(crate) node: Option<NodeId>,
    /// Whether that node has a row in `nodes`.
    pub(crate) node_is_alive: bool,
    /// The latest connection's number. It starts at the creation time, so it rises even if the
    /// device is deleted and recreated.
    pub(crate) connection: i64,
    pub(crate) min_urgency: Urgency,
}

macro_rules! select_devices {
    ($rest:literal) => {
        concat!(
            "SELECT id AS device, dialect, position, channels, waiting_bytes, seen_at, asleep, created_at, node,
                    connection, min_urgency,
                    CAST(CASE WHEN node IS NOT NULL AND node IN (SELECT id FROM nodes) THEN 1 ELSE 0 END AS bigint) AS node_is_alive ",
            $rest
        )
    };
}

const FIND: &str = select_devices!("FROM batch CROSS JOIN devices WHERE id = device");

impl Device {
    pub(crate) fn new(dialect: Dialect, now: i64) -> Self {
        Self {
            dialect,
            position: Position::default(),
            channels: 0,
            waiting_bytes: 0,
            seen_at: now,
            asleep: false,
            created_at: now,
            node: None,
            node_is_alive: false,
            connection: now,
            min_urgency: Urgency::VeryLow,
        }
    }

    /// Adds a message that the stored row leaves out.
    pub(crate) fn count(&mut self, message: &QuotaUse) {
        self.position = self.position.max(message.position);
        self.waiting_bytes += message.size;
    }

    /// Whether the row has lost the route to the open connection with this number: it has a lower number,
    /// or the same number and no node.
    pub(crate) fn has_lost_route(&self, connection: i64) -> bool {
        self.connection < connection || (self.connection == connection && self.node.is_none())
    }
}

fn from_row(row: &Row) -> Result<(DeviceId, Device), Error> {
    let device = Device {
        dialect: Dialect::named(row.get("dialect")?).ok_or_else(|| corrupt("dialect"))?,
        position: Position(row.get("position")?),
        channels: row.get("channels")?,
        waiting_bytes: row.get("waiting_bytes")?,
        seen_at: row.get("seen_at")?,
        asleep: row.get::<i64>("asleep")? != 0,
        created_at: row.get("created_at")?,
        node: row.get("node")?,
        node_is_alive: row.get::<i64>("node_is_alive")? != 0,
        connection: row.get("connection")?,
        min_urgency: urgency(row, "min_urgency")?,
    };
    Ok((device_id(row)?, device))
}

/// Reads devices and locks them until the commit. Every change to a device's channels or messages
/// holds this lock, so its positions commit in order. Locking in ID order prevents deadlock.
pub(crate) async fn lock(
    db: &mut Connection,
    mut ids: Vec<DeviceId>,
) -> Result<Vec<(DeviceId, Device)>, Error> {
    ids.sort_unstable();
    ids.dedup();
    let sql = db.either(
        // SQLite's one writer has locked everything already.
        FIND,
        select_devices!(
            "FROM devices WHERE id IN (SELECT device FROM batch) ORDER BY id FOR UPDATE"
        ),
    );
    db.query_batch(sql, device_batch(&ids))
        .await?
        .iter()
        .map(from_row)
        .collect()
}

/// The listed devices that [`lock`] would wait for. Only for Postgres.
pub(crate) async fn locked_by_others(
    db: &mut Connection,
    ids: &[DeviceId],
) -> Result<Vec<DeviceId>, Error> {
    let sql = "SELECT id AS device FROM devices
               WHERE id IN (SELECT device FROM batch) AND id NOT IN (
                   SELECT id FROM devices WHERE id IN (SELECT device FROM batch) FOR UPDATE SKIP LOCKED)";
    db.query_batch(sql, device_batch(ids))
        .await?
        .iter()
        .map(device_id)
        .collect()
}

pub(crate) async fn find(
    db: &mut Connection,
    ids: &[DeviceId],
) -> Result<Vec<(DeviceId, Device)>, Error> {
    db.query_batch(FIND, device_batch(ids))
        .await?
        .iter()
        .map(from_row)
        .collect()
}

/// Adds their uncounted messages to rows that were read outside a batch, and returns those messages.
pub(crate) async fn add_uncounted(
    db: &mut Connection,
    rows: &mut [(DeviceId, Device)],
) -> Result<Vec<QuotaUse>, Error> {
    let marks = Vec::from_iter(rows.iter().map(|&(device, row)| MessageRef {
        device,
        position: row.position,
    }));
    let (_, uncounted) = channels::find_with_uncounted(db, [], marks).await?;
    let mut rows = HashMap::<_, _>::from_iter(rows.iter_mut().map(|(id, row)| (*id, row)));
    for message in &uncounted {
        if let Some(row) = rows.get_mut(&message.key.device) {
            row.count(message);
        }
    }
    Ok(uncounted)
}

/// The next `limit` devices in ID order.
pub(crate) async fn scan(
    db: &mut Connection,
    after: DeviceId,
    limit: i64,
) -> Result<Vec<(DeviceId, Device)>, Error> {
    let sql = select_devices!("FROM devices WHERE id > $1 ORDER BY id LIMIT $2");
    let rows = db
        .query(sql, &[Param::Uuid(after.into()), Param::Int(limit)])
        .await?;
    rows.iter().map(from_row).collect()
}

pub(crate) async fn save(db: &mut Connection, devices: &[(DeviceId, Device)]) -> Result<(), Error> {
    let batch = Batch::of(devices)
        .uuid("id", |(id, _)| (*id).into())
        .text("dialect", |(_, device)| Some(device.dialect.name()))
        .int("position", |(_, device)| Some(device.position.0))
        .int("channels", |(_, device)| Some(device.channels))
        .int("waiting_bytes", |(_, device)| Some(device.waiting_bytes))
        .int("seen_at", |(_, device)| Some(device.seen_at))
        .int("asleep", |(_, device)| Some(device.asleep.into()))
        .int("created_at", |(_, device)| Some(device.created_at))
        .int("node", |(_, device)| device.node)
        .int("connection", |(_, device)| Some(device.connection))
        .int("min_urgency", |(_, device)| Some(device.min_urgency as i64));
    // Without a WHERE, SQLite would read ON as the start of a join condition.
    let sql =
        "INSERT INTO devices (id, dialect, position, channels, waiting_bytes, seen_at, asleep, created_at,
                                    node, connection, min_urgency)
               SELECT * FROM batch WHERE true
               ON CONFLICT (id) DO UPDATE SET
                   position = excluded.position, channels = excluded.channels,
                   waiting_bytes = excluded.waiting_bytes, seen_at = excluded.seen_at,
                   asleep = excluded.asleep, node = excluded.node, connection = excluded.connection,
             min_urgency = excluded.min_urgency";
    db.query_batch(sql, batch).await.map(drop)
}

/// Deletes devices, with their channels, their messages and their rows in `other_tables`.
pub(crate) async fn delete(
    db: &mut Connection,
    ids: &[DeviceId],
    other_tables: &[&'static str],
) -> Result<(), Error> {
    if ids.is_empty() {
        return Ok(());
    }
    for table in [&["messages", "channels"], other_tables].concat() {
        db.delete_by_device(table, device_batch(ids)).await?;
    }
    let sql = "DELETE FROM devices WHERE id IN (SELECT device FROM batch)";
    db.query_batch(sql, device_batch(ids)).await.map(drop)
}
