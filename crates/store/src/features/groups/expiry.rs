//! Anyone may create a group, so abandoned ones must not pile up. A group that has not changed for as
//! long as a device may stay away loses its dead members, and is deleted once it has none.

use pushbell_protocol::GroupId;
use uuid::Uuid;

use super::writes::GroupEdit;
use super::{Members, sql};
use crate::error::Error;
use crate::mailbox::channels;
use crate::store::{Store, expiry};

pub(crate) async fn expire(store: Store) {
    expiry::repeat(store.limits().seen_resolution(), || expire_all(&store)).await;
}

async fn expire_all(store: &Store) -> Result<(), Error> {
    // In recovery mode, a missing member may come back.
    if store.recovery().await?.is_some() {
        return Ok(());
    }
    let mut after = GroupId::from(Uuid::nil());
    loop {
        let scan = async move |db: &mut _| sql::scan(db, after, expiry::SLICE).await;
        let slice = store.database().with_connection(scan).await?;
        let Some(&(last, _)) = slice.last() else {
            return Ok(());
        };
        after = last;
        let timeline = store.clock().timeline();
        let cutoff = timeline.cutoff(store.limits().device_expiry);
        for (id, group) in slice.iter().filter(|(_, group)| group.changed_at < cutoff) {
            match group.members {
                0 => _ = store.edit_group(*id, GroupEdit::DeleteIfEmpty).await?,
                _ => drop_dead_members(store, *id).await?,
            }
        }
    }
}

async fn drop_dead_members(store: &Store, group: GroupId) -> Result<(), Error> {
    let mut members = Members {
        store: store.clone(),
        group,
        last: None,
    };
    while let Some(mut slice) = members.next().await? {
        let find_dead = async move |db: &mut _| {
            let alive = channels::alive(db, &slice).await?;
            slice.retain(|member| !alive.contains(member));
            Ok(slice)
        };
        let dead = store.database().with_connection(find_dead).await?;
        if !dead.is_empty() {
            let _ = store.edit_group(group, GroupEdit::Remove(dead)).await?;
        }
    }
    Ok(())
}
