use pushbell_protocol::{DeviceId, ShortId};

use crate::db::Param::{Int, Text, Uuid};
use crate::db::{Connection, Row, corrupt};
use crate::error::Error;

/// A Parse push that waits for its `push_time`.
pub(crate) struct Scheduled {
    pub(crate) id: ShortId,
    pub(crate) app: i64,
    pub(crate) progress: ScheduleCursor,
    pub(crate) max_ttl: i64,
    pub(crate) request: String,
}

/// How far a scheduled push has got.
#[derive(Clone, Copy)]
pub(crate) struct ScheduleCursor {
    /// When its current round is due.
    pub(crate) round: i64,
    /// The last device that the current round has covered.
    pub(crate) reached: DeviceId,
}

/// Advances a push to its next slice or round. If `to` is `None`, the push is finished and deleted.
pub(super) struct ProgressUpdate {
    pub(super) id: ShortId,
    pub(super) from: ScheduleCursor,
    pub(super) to: Option<ScheduleCursor>,
}

fn from_row(row: &Row) -> Result<Scheduled, Error> {
    Ok(Scheduled {
        id: ShortId::parse(row.get("id")?).ok_or_else(|| corrupt("push ID"))?,
        app: row.get("app")?,
        progress: ScheduleCursor {
            round: row.get("due_at")?,
            reached: row.get::<uuid::Uuid>("reached")?.into(),
        },
        max_ttl: row.get("max_ttl")?,
        request: row.get("request")?,
    })
}

/// Returns false, and inserts nothing, if the app already has `per_app` scheduled pushes.
pub(super) async fn insert(
    db: &mut Connection,
    push: &Scheduled,
    per_app: i64,
) -> Result<bool, Error> {
    let sql = "INSERT INTO scheduled_pushes (id, app, due_at, reached, max_ttl, request)
               SELECT $1, $2, $3, $4, $5, $6 WHERE (SELECT count(*) FROM scheduled_pushes WHERE app = $2) < $7
               RETURNING id";
    let params = [
        Text(push.id.as_str()),
        Int(push.app),
        Int(push.progress.round),
        Uuid(push.progress.reached.into()),
        Int(push.max_ttl),
        Text(&push.request),
        Int(per_app),
    ];
    Ok(!db.query(sql, &params).await?.is_empty())
}

/// The pushes that are due and follow `after`, which is a due time and an ID.
pub(super) async fn due(
    db: &mut Connection,
    now: i64,
    after: Option<(i64, ShortId)>,
    limit: i64,
) -> Result<Vec<Scheduled>, Error> {
    let (due_at, id) = after
        .as_ref()
        .map_or((i64::MIN, ""), |(due_at, id)| (*due_at, id.as_str()));
    let sql = "SELECT id, app, due_at, reached, max_ttl, request FROM scheduled_pushes
               WHERE due_at <= $1 AND (due_at, id) > ($2, $3) ORDER BY due_at, id LIMIT $4";
    db.query(sql, &[Int(now), Int(due_at), Text(id), Int(limit)])
        .await?
        .iter()
        .map(from_row)
        .collect()
}

/// Returns false if another node has made this update first.
pub(super) async fn advance(db: &mut Connection, update: &ProgressUpdate) -> Result<bool, Error> {
    let progress = |progress: ScheduleCursor| [Int(progress.round), Uuid(progress.reached.into())];
    let mut params = vec![Text(update.id.as_str())];
    params.extend(
        [update.from]
            .into_iter()
            .chain(update.to)
            .flat_map(progress),
    );
    let sql = match update.to {
        Some(_) => {
            "UPDATE scheduled_pushes SET due_at = $4, reached = $5
                    WHERE id = $1 AND due_at = $2 AND reached = $3 RETURNING id"
        }
        None => {
            "DELETE FROM scheduled_pushes WHERE id = $1 AND due_at = $2 AND reached = $3 RETURNING id"
        }
    };
    Ok(!db.query(sql, &params).await?.is_empty())
}

pub(super) async fn delete_of_app(db: &mut Connection, app: i64) -> Result<(), Error> {
    db.query("DELETE FROM scheduled_pushes WHERE app = $1", &[Int(app)])
        .await
        .map(drop)
}
