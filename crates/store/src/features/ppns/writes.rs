use pushbell_protocol::receipt::ReceiptState;
use pushbell_protocol::{DeviceId, MessageRef};

use crate::db::Connection;
use crate::error::Error;
use crate::mailbox::BatchState;
use crate::mailbox::columns::reference_batch;
use crate::mailbox::messages::{self, Deleted};
use crate::writer::Write;

/// Moves messages into their replay logs, where they hold neither quota nor a slot.
pub(super) struct MoveToLog(pub(super) Vec<MessageRef>);

impl Write for MoveToLog {
    type Output = ();

    fn devices(&self) -> Vec<DeviceId> {
        self.0.iter().map(|message| message.device).collect()
    }

    async fn prepare(
        writes: &mut [&mut Self],
        db: &mut Connection,
        state: &mut BatchState,
    ) -> Result<(), Error> {
        let sent = Vec::from_iter(writes.iter().flat_map(|write| &write.0).copied());
        let sql = "UPDATE messages SET logged = 1, slot = NULL
                   WHERE (device, position) IN (SELECT owner, place FROM batch) AND logged = 0
                   RETURNING device, channel, position, size";
        let rows = db.query_batch(sql, reference_batch(&sent)).await?;
        let freed = rows
            .iter()
            .map(messages::quota_use)
            .collect::<Result<_, _>>()?;
        state.record_deleted(
            Deleted {
                freed,
                with_receipts: Vec::new(),
            },
            ReceiptState::Delivered,
        );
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
