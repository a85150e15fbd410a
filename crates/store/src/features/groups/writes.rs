//! The part of a batch that edits groups. It changes no mailbox.

use std::collections::HashSet;

use pushbell_protocol::{DeviceId, GroupId, Subscription};

use super::GroupRefusal;
use super::sql::{self, Group, Member};
use crate::db::Connection;
use crate::error::Error;
use crate::mailbox::space::ROW_BYTES;
use crate::mailbox::{BatchState, CreationLimit, TrackedRows, channels, data_loss};
use crate::writer::Write;

pub(super) enum GroupEdit {
    Create(CreationLimit),
    Add(Subscription),
    Remove(Vec<Subscription>),
    Delete,
    DeleteIfEmpty,
}

pub(super) struct EditGroup(pub(super) GroupId, pub(super) GroupEdit);

struct GroupRows {
    groups: TrackedRows<GroupId, Group>,
    /// Whether each member that the batch names is in its group.
    members: TrackedRows<Member, bool>,
    /// The joining endpoints that are alive. The others are refused with `if_missing`.
    alive: HashSet<Subscription>,
    if_missing: GroupRefusal,
    deleted: Vec<GroupId>,
}

impl Write for EditGroup {
    type Output = Result<(), GroupRefusal>;

    fn devices(&self) -> Vec<DeviceId> {
        Vec::new()
    }

    fn rows(&self) -> usize {
        self.1.members().len()
    }

    async fn prepare(
        writes: &mut [&mut Self],
        _: &mut Connection,
        state: &mut BatchState,
    ) -> Result<(), Error> {
        for write in writes {
            if let GroupEdit::Create(client) = &write.1 {
                state.want_token(client);
            }
        }
        Ok(())
    }

    async fn apply(
        writes: &[&Self],
        db: &mut Connection,
        state: &mut BatchState,
    ) -> Result<Vec<Self::Output>, Error> {
        let locked = sql::lock(db, writes.iter().map(|write| write.0).collect()).await?;
        let named: HashSet<Member> = writes
            .iter()
            .flat_map(|Self(group, edit)| edit.members().iter().map(move |to| (*group, to.clone())))
            .collect();
        let present = sql::find_members(db, &Vec::from_iter(named)).await?;
        let joining = writes.iter().filter_map(|Self(_, edit)| match edit {
            GroupEdit::Add(member) => Some(member.clone()),
            _ => None,
        });
        let joining: Vec<_> = joining.collect();
        let alive = channels::alive(db, &joining).await?;
        let may_be_lost =
            alive.len() < joining.len() && data_loss::since(db, &state.timeline).await?.is_some();
        let mut rows = GroupRows {
            groups: TrackedRows::new(locked),
            members: TrackedRows::new(present.into_iter().map(|member| (member, true))),
            alive: HashSet::from_iter(alive),
            if_missing: if may_be_lost {
                GroupRefusal::Recovering
            } else {
                GroupRefusal::DeadMember
            },
            deleted: Vec::new(),
        };
        let outcomes = writes
            .iter()
            .map(|Self(group, edit)| rows.apply(*group, edit, state))
            .collect();

        let (added, removed) = rows.members.into_added_and_removed();
        sql::insert_members(db, &added).await?;
        sql::delete_members(db, &removed).await?;
        sql::save(db, &rows.groups.into_changed()).await?;
        sql::delete(db, &rows.deleted).await?;
        Ok(outcomes)
    }
}

impl GroupEdit {
    fn members(&self) -> &[Subscription] {
        match self {
            Self::Add(member) => std::slice::from_ref(member),
            Self::Remove(members) => members,
            Self::Create(_) | Self::Delete | Self::DeleteIfEmpty => &[],
        }
    }
}

impl GroupRows {
    fn apply(
        &mut self,
        id: GroupId,
        edit: &GroupEdit,
        state: &mut BatchState,
    ) -> Result<(), GroupRefusal> {
        let mut members = match edit {
            GroupEdit::Create(limit) => state.admit_group(id, limit).map(|()| 0)?,
            _ => {
                self.groups
                    .get(&id)
                    .ok_or(GroupRefusal::NoSuchGroup)?
                    .members
            }
        };
        let joins = match edit {
            GroupEdit::Add(member) if !self.alive.contains(member) => return Err(self.if_missing),
            other => matches!(other, GroupEdit::Add(_)),
        };
        for member in edit.members().iter().map(|to| (id, to.clone())) {
            if self.members.get(&member).unwrap_or(false) != joins {
                if joins && members >= state.limits.members_per_group.into() {
                    return Err(GroupRefusal::Full);
                } else if joins {
                    state.admit_rows(members * ROW_BYTES, ROW_BYTES)?;
                }
                members += if joins { 1 } else { -1 };
                self.members.put(member, joins);
            }
        }
        if matches!(
            (edit, members),
            (GroupEdit::Delete, _) | (GroupEdit::DeleteIfEmpty, 0)
        ) {
            self.groups.remove(&id);
            self.deleted.push(id);
        } else {
            self.groups.put(
                id,
                Group {
                    members,
                    changed_at: state.now,
                },
            );
        }
        Ok(())
    }
}
