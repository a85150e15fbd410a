//! Groups: many endpoints behind one URL.

mod expiry;
mod fan_out;
mod sql;
mod writes;

use pushbell_protocol::{GroupId, Recipient, Subscription};

pub(super) use self::expiry::expire;
pub use self::fan_out::FanOut;
use self::writes::{EditGroup, GroupEdit};
use crate::error::{CreationRefusal, Error};
use crate::mailbox::channels;
use crate::mailbox::invariants::Invariant;
use crate::store::Store;
use crate::writer::Feature;

/// Members per write. Other writes can run between slices.
const SLICE: i64 = 256;

pub(super) struct Groups;

impl Feature for Groups {
    fn invariants(&self) -> &'static [Invariant] {
        &[Invariant {
            problem: "groups with a wrong count of members",
            sql: "SELECT id FROM push_groups g WHERE id > $1 AND id <= $2
                      AND members <> (SELECT count(*) FROM group_members WHERE group_id = g.id)",
        }]
    }
}

/// Why a group was not changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum GroupRefusal {
    /// It has been deleted.
    NoSuchGroup,
    /// The group has reached its member limit.
    Full,
    /// The endpoint to add is gone.
    DeadMember,
    /// The endpoint to add is unknown, but recovery mode is on.
    Recovering,
    /// The endpoint to add is restricted to a VAPID key, which a group would bypass.
    RestrictedMember,
    /// The store has no room for another member of this group.
    Refused(CreationRefusal),
}

impl From<CreationRefusal> for GroupRefusal {
    fn from(refusal: CreationRefusal) -> Self {
        Self::Refused(refusal)
    }
}

/// A cursor over a group's members.
pub struct Members {
    store: Store,
    group: GroupId,
    last: Option<Recipient>,
}

impl Members {
    /// The live members of the next slice, which may be none. Returns `None` at the end.
    pub async fn next_alive(&mut self) -> Result<Option<Vec<Subscription>>, Error> {
        let Some(slice) = self.next().await? else {
            return Ok(None);
        };
        let filter = async move |db: &mut _| channels::alive(db, &slice).await;
        self.store
            .database()
            .with_connection(filter)
            .await
            .map(Some)
    }

    async fn next(&mut self) -> Result<Option<Vec<Subscription>>, Error> {
        let (group, after) = (self.group, self.last);
        let read = async move |db: &mut _| sql::page(db, group, after, SLICE).await;
        let slice = self.store.database().with_connection(read).await?;
        let Some(last) = slice.last() else {
            return Ok(None);
        };
        self.last = Some(last.recipient());
        Ok(Some(slice))
    }
}

impl Store {
    /// Creates an empty group. If it stays empty, it expires after the same time as an absent
    /// device.
    pub async fn create_group(&self) -> Result<GroupId, Error> {
        let group = GroupId::random();
        let create = GroupEdit::Create(self.creation_limit());
        match self.edit_group(group, create).await? {
            Err(GroupRefusal::Refused(refusal)) => Err(refusal.into()),
            _ => Ok(group),
        }
    }

    /// Adds a member, unless it is one already.
    pub async fn join_group(
        &self,
        group: GroupId,
        member: Subscription,
    ) -> Result<Result<(), GroupRefusal>, Error> {
        if member.key.is_some() {
            return Ok(Err(GroupRefusal::RestrictedMember));
        }
        self.edit_group(group, GroupEdit::Add(member)).await
    }

    /// Removes a member, if it is one.
    pub async fn leave_group(
        &self,
        group: GroupId,
        member: Subscription,
    ) -> Result<Result<(), GroupRefusal>, Error> {
        self.edit_group(group, GroupEdit::Remove(vec![member]))
            .await
    }

    /// Deletes a group, a slice at a time.
    pub async fn delete_group(&self, group: GroupId) -> Result<Result<(), GroupRefusal>, Error> {
        let mut members = Members {
            store: self.clone(),
            group,
            last: None,
        };
        while let Some(slice) = members.next().await? {
            let _ = self
                .run_bulk_slice(self.edit_group(group, GroupEdit::Remove(slice)))
                .await?;
        }
        self.edit_group(group, GroupEdit::Delete).await
    }

    /// Returns a cursor over a group's members.
    pub async fn members(&self, group: GroupId) -> Result<Result<Members, GroupRefusal>, Error> {
        let exists = self
            .database()
            .with_connection(async move |db| sql::exists(db, group).await)
            .await?;
        Ok(exists
            .then(|| Members {
                store: self.clone(),
                group,
                last: None,
            })
            .ok_or(GroupRefusal::NoSuchGroup))
    }

    async fn edit_group(
        &self,
        group: GroupId,
        edit: GroupEdit,
    ) -> Result<Result<(), GroupRefusal>, Error> {
        self.writer().write(EditGroup(group, edit)).await
    }
}
