//! The nodes that are alive. Only Postgres has any.

use crate::Error;
use crate::cluster::NodeId;
use crate::sql::Param::Int;
use crate::sql::{Batch, Connection};

/// By the database's clock, so that the nodes' own need not agree.
pub(crate) async fn beat(db: &mut Connection, node: NodeId) -> Result<(), Error> {
    let sql =
        "INSERT INTO nodes (id, seen_at) VALUES ($1, (extract(epoch FROM now()) * 1000)::bigint)
               ON CONFLICT (id) DO UPDATE SET seen_at = excluded.seen_at";
    db.query(sql, &[Int(node)]).await.map(drop)
}

/// Deletes those whose last beat was over `lease` milliseconds before this node's.
pub(crate) async fn delete_silent(
    db: &mut Connection,
    node: NodeId,
    lease: i64,
) -> Result<(), Error> {
    let sql = "DELETE FROM nodes WHERE seen_at < (SELECT seen_at - $2 FROM nodes WHERE id = $1)";
    db.query(sql, &[Int(node), Int(lease)]).await.map(drop)
}

pub(crate) async fn delete(db: &mut Connection, node: NodeId) -> Result<(), Error> {
    db.query("DELETE FROM nodes WHERE id = $1", &[Int(node)])
        .await
        .map(drop)
}

/// Sends each payload on its channel.
pub(crate) async fn notify(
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
