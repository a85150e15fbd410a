use std::time::Duration;

use pushbell_protocol::receipt::ReceiptState;
use pushbell_protocol::{DeviceId, MessageRef};

use super::{Receipt, sql};
use crate::db::Connection;
use crate::error::Error;
use crate::mailbox::{BatchState, Changes, TrackedRows};
use crate::store::{Store, expiry};
use crate::writer::{PlainWrite, Write};

const EXPIRY_INTERVAL: Duration = Duration::from_secs(60);

/// Creates receipts for a batch's new messages, and applies its events to their receipts.
pub(super) async fn save(db: &mut Connection, changes: &Changes, now: i64) -> Result<(), Error> {
    let with_events = Vec::from_iter(changes.events.iter().map(|&(message, _)| message));
    let mut rows = TrackedRows::new(sql::find(db, &with_events).await?);
    for &(message, expires_at) in &changes.tracked {
        rows.put(message, Receipt::new(now, expires_at));
    }
    for (message, event) in &changes.events {
        rows.update(message, |receipt| receipt.advance(*event, now));
    }
    sql::save(db, &rows.into_changed()).await
}

/// A change of state for a message's receipt, reported during delivery.
pub(super) struct ReceiptUpdate(pub(super) MessageRef, pub(super) ReceiptState);

impl Write for ReceiptUpdate {
    type Output = ();

    fn devices(&self) -> Vec<DeviceId> {
        vec![self.0.device]
    }

    async fn prepare(
        writes: &mut [&mut Self],
        _: &mut Connection,
        state: &mut BatchState,
    ) -> Result<(), Error> {
        // Record reports before the deletions, since a report is more specific than its ack.
        for report in writes {
            state.changes.record([report.0], report.1);
        }
        Ok(())
    }

    async fn apply(
        writes: &[&Self],
        _: &mut Connection,
        _: &mut BatchState,
    ) -> Result<Vec<()>, Error> {
        Ok(vec![(); writes.len()])
    }
}

pub(crate) async fn expire(store: Store) {
    let kept_for = store.limits().receipt_expiry;
    let find = || {
        let cutoff = store.clock().timeline().cutoff(kept_for);
        store
            .database()
            .with_connection(async move |db| sql::ended_before(db, cutoff, expiry::SLICE).await)
    };
    let delete = |old| store.writer().write(DeleteReceipts(old));
    expiry::repeat(kept_for.min(EXPIRY_INTERVAL), || {
        expiry::delete_all(find, delete)
    })
    .await;
}

struct DeleteReceipts(Vec<MessageRef>);

impl PlainWrite for DeleteReceipts {
    type Output = ();

    fn rows(&self) -> usize {
        self.0.len()
    }

    async fn run(&self, db: &mut Connection) -> Result<(), Error> {
        sql::delete(db, &self.0).await
    }
}
