use pushbell_protocol::{GroupId, Recipient, Subscription};
use uuid::Uuid;

use crate::db::{Batch, Connection, Param, Row};
use crate::error::Error;
use crate::mailbox::columns::subscription;

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Group {
    /// Includes dead members that no fan-out has removed yet.
    pub(super) members: i64,
    pub(super) changed_at: i64,
}

pub(super) type Member = (GroupId, Subscription);

fn group_id(row: &Row) -> Result<GroupId, Error> {
    row.get::<Uuid>("group_id").map(GroupId::from)
}

fn group(row: &Row) -> Result<(GroupId, Group), Error> {
    let group = Group {
        members: row.get("members")?,
        changed_at: row.get("changed_at")?,
    };
    Ok((group_id(row)?, group))
}

fn group_batch(ids: &[GroupId]) -> Batch<'_, GroupId> {
    Batch::of(ids).uuid("group_id", |id| (*id).into())
}

fn member_batch(members: &[Member]) -> Batch<'_, Member> {
    Batch::of(members)
        .uuid("group_id", |(group, _)| (*group).into())
        .uuid("device", |(_, to)| to.device.into())
        .int("generation", |(_, to)| Some(to.generation))
        .text("channel", |(_, to)| Some(to.channel.as_str()))
}

/// Locks groups in ID order. Always call it after `devices::lock`, to avoid deadlock.
pub(super) async fn lock(
    db: &mut Connection,
    mut ids: Vec<GroupId>,
) -> Result<Vec<(GroupId, Group)>, Error> {
    ids.sort_unstable();
    ids.dedup();
    let sql = db.either(
        "SELECT group_id, members, changed_at FROM batch CROSS JOIN push_groups WHERE id = group_id",
        "SELECT id AS group_id, members, changed_at FROM push_groups
         WHERE id IN (SELECT group_id FROM batch) ORDER BY id FOR UPDATE",
    );
    db.query_batch(sql, group_batch(&ids))
        .await?
        .iter()
        .map(group)
        .collect()
}

pub(super) async fn exists(db: &mut Connection, id: GroupId) -> Result<bool, Error> {
    let rows = db
        .query(
            "SELECT id FROM push_groups WHERE id = $1",
            &[Param::Uuid(id.into())],
        )
        .await?;
    Ok(!rows.is_empty())
}

/// The next `limit` groups in ID order.
pub(super) async fn scan(
    db: &mut Connection,
    after: GroupId,
    limit: i64,
) -> Result<Vec<(GroupId, Group)>, Error> {
    let sql = "SELECT id AS group_id, members, changed_at FROM push_groups WHERE id > $1 ORDER BY id LIMIT $2";
    db.query(sql, &[Param::Uuid(after.into()), Param::Int(limit)])
        .await?
        .iter()
        .map(group)
        .collect()
}

pub(super) async fn save(db: &mut Connection, groups: &[(GroupId, Group)]) -> Result<(), Error> {
    let batch = Batch::of(groups)
        .uuid("id", |(id, _)| (*id).into())
        .int("members", |(_, group)| Some(group.members))
        .int("changed_at", |(_, group)| Some(group.changed_at));
    let sql = "INSERT INTO push_groups (id, members, changed_at) SELECT * FROM batch WHERE true
               ON CONFLICT (id) DO UPDATE SET members = excluded.members, changed_at = excluded.changed_at";
    db.query_batch(sql, batch).await.map(drop)
}

pub(super) async fn delete(db: &mut Connection, ids: &[GroupId]) -> Result<(), Error> {
    for sql in [
        "DELETE FROM group_members WHERE group_id IN (SELECT group_id FROM batch)",
        "DELETE FROM push_groups WHERE id IN (SELECT group_id FROM batch)",
    ] {
        db.query_batch(sql, group_batch(ids)).await?;
    }
    Ok(())
}

pub(super) async fn find_members(
    db: &mut Connection,
    members: &[Member],
) -> Result<Vec<Member>, Error> {
    let sql = "SELECT m.group_id, m.device, m.generation, m.channel FROM batch CROSS JOIN group_members m
               WHERE m.group_id = batch.group_id AND m.device = batch.device AND m.generation = batch.generation";
    let member = |row: &Row| Ok((group_id(row)?, subscription(row)?));
    db.query_batch(sql, member_batch(members))
        .await?
        .iter()
        .map(member)
        .collect()
}

/// The members that follow `after`, dead or alive.
pub(super) async fn page(
    db: &mut Connection,
    id: GroupId,
    after: Option<Recipient>,
    limit: i64,
) -> Result<Vec<Subscription>, Error> {
    let (device, generation) =
        after.map_or((Uuid::nil(), 0), |to| (to.device.into(), to.generation));
    let sql = "SELECT device, generation, channel FROM group_members
               WHERE group_id = $1 AND (device, generation) > ($2, $3)
               ORDER BY device, generation LIMIT $4";
    let params = [
        Param::Uuid(id.into()),
        Param::Uuid(device),
        Param::Int(generation),
        Param::Int(limit),
    ];
    db.query(sql, &params)
        .await?
        .iter()
        .map(subscription)
        .collect()
}

pub(super) async fn insert_members(db: &mut Connection, members: &[Member]) -> Result<(), Error> {
    // A member that left and rejoined within the batch still has its row.
    let sql = "INSERT INTO group_members (group_id, device, generation, channel)
               SELECT * FROM batch WHERE true ON CONFLICT DO NOTHING";
    db.query_batch(sql, member_batch(members)).await.map(drop)
}

pub(super) async fn delete_members(db: &mut Connection, members: &[Member]) -> Result<(), Error> {
    let sql = "DELETE FROM group_members
               WHERE (group_id, device, generation) IN (SELECT group_id, device, generation FROM batch)";
    db.query_batch(sql, member_batch(members)).await.map(drop)
}
