//! The table of live nodes, which is used only on Postgres.

use std::collections::HashSet;

use crate::db::Param::{Int, Text};
use crate::db::{Batch, Connection, Row};
use crate::error::Error;
use crate::mailbox::NodeId;
use crate::writer::Activity;

/// A running server.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Node {
    /// The name set by [`Store::set_node_name`].
    pub name: String,
    /// Whether this is the node that answered the request.
    pub is_this: bool,
    /// Its [`Activity::connections`], a few seconds ago.
    pub connections: u64,
    /// Its [`Activity::stored`], a few seconds ago.
    pub stored: u64,
    /// Its [`Activity::acked`], a few seconds ago.
    pub acked: u64,
}

impl Node {
    pub(crate) fn this(name: String, activity: Activity) -> Self {
        Self {
            name,
            is_this: true,
            connections: activity.connections,
            stored: activity.stored,
            acked: activity.acked,
        }
    }
}

/// Records a heartbeat. It uses the database's clock, so the nodes' clocks need not agree.
pub(super) async fn heartbeat(db: &mut Connection, id: NodeId, node: &Node) -> Result<(), Error> {
    let sql = "INSERT INTO nodes (id, seen_at, name, connections, stored, acked, reads_uncounted)
               VALUES ($1, (extract(epoch FROM now()) * 1000)::bigint, $2, $3, $4, $5, 1)
               ON CONFLICT (id) DO UPDATE SET
                   seen_at = excluded.seen_at, name = excluded.name, connections = excluded.connections,
                   stored = excluded.stored, acked = excluded.acked";
    let [connections, stored, acked] =
        [node.connections, node.stored, node.acked].map(|count| Int(count.cast_signed()));
    db.query(
        sql,
        &[Int(id), Text(&node.name), connections, stored, acked],
    )
    .await
    .map(drop)
}

/// Whether no node of a release before schema 10 has run for a day. Such a node cannot start again. But
/// after an outage it may return, though its row has been deleted meanwhile.
pub(super) async fn all_read_uncounted(db: &mut Connection) -> Result<bool, Error> {
    let sql = "WITH seen AS (
                   INSERT INTO settings (name, value)
                   SELECT $1, extract(epoch FROM now())::bigint FROM nodes WHERE reads_uncounted = 0 LIMIT 1
                   ON CONFLICT (name) DO UPDATE SET value = excluded.value RETURNING name)
               SELECT name FROM seen UNION ALL SELECT name FROM settings
               WHERE CASE name WHEN $1 THEN value::bigint > extract(epoch FROM now() - interval '1 day') END";
    let seen = db.query(sql, &[Text("older_node_seen_at")]).await?;
    Ok(seen.is_empty())
}

pub(crate) async fn others(db: &mut Connection, own: NodeId) -> Result<Vec<Node>, Error> {
    let node = |row: &Row| {
        let count = |column| row.get(column).map(i64::cast_unsigned);
        Ok(Node {
            name: row.get::<Option<String>>("name")?.unwrap_or_default(),
            is_this: false,
            connections: count("connections")?,
            stored: count("stored")?,
            acked: count("acked")?,
        })
    };
    let sql = "SELECT name, connections, stored, acked FROM nodes WHERE id <> $1 ORDER BY name LIMIT 1000";
    db.query(sql, &[Int(own)]).await?.iter().map(node).collect()
}

/// The time of each node's last heartbeat.
pub(crate) async fn heartbeats(db: &mut Connection) -> Result<HashSet<i64>, Error> {
    let rows = db.query("SELECT seen_at FROM nodes", &[]).await?;
    rows.iter().map(|row| row.get("seen_at")).collect()
}

/// Deletes nodes whose last heartbeat was over `lease` milliseconds before this node's.
pub(super) async fn delete_expired(
    db: &mut Connection,
    node: NodeId,
    lease: i64,
) -> Result<(), Error> {
    let sql = "DELETE FROM nodes WHERE seen_at < (SELECT seen_at - $2 FROM nodes WHERE id = $1)";
    db.query(sql, &[Int(node), Int(lease)]).await.map(drop)
}

pub(super) async fn delete(db: &mut Connection, node: NodeId) -> Result<(), Error> {
    db.query("DELETE FROM nodes WHERE id = $1", &[Int(node)])
        .await
        .map(drop)
}

/// Sends each payload on its channel.
pub(super) async fn notify(
    db: &mut Connection,
    payloads: &[(String, String)],
) -> Result<(), Error> {
    let batch = Batch::of(payloads)
        .text("channel", |(channel, _)| Some(channel))
        .text("payload", |(_, payload)| Some(payload));
    db.query_batch("SELECT pg_notify(channel, payload) FROM batch", batch)
        .await
        .map(drop)
}
