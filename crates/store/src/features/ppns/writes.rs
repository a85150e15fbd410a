use pushbell_protocol::receipt::ReceiptState;
use pushbell_protocol::{DeviceId, MessageRef, Position};

use crate::db::{Batch, Connection};
use crate::error::Error;
use crate::mailbox::columns::reference_batch;
use crate::mailbox::messages::{self, Deleted};
use crate::mailbox::{BatchState, ChannelKey, Message};
use crate::writer::Write;

/// Moves messages into their replay log, where they hold neither quota nor a slot. Marks the messages
/// that they have overtaken.
pub(super) struct MoveToLog {
    pub(super) device: DeviceId,
    /// The message that was sent before these.
    pub(super) after: Position,
    pub(super) sent: Vec<Position>,
}

impl Write for MoveToLog {
    type Output = ();

    fn devices(&self) -> Vec<DeviceId> {
        vec![self.device]
    }

    fn rows(&self) -> usize {
        self.sent.len()
    }

    async fn prepare(
        writes: &mut [&mut Self],
        db: &mut Connection,
        state: &mut BatchState,
    ) -> Result<(), Error> {
        let sent = Vec::from_iter(writes.iter().flat_map(|write| {
            let device = write.device;
            (write.sent.iter()).map(move |&position| MessageRef { device, position })
        }));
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
        // In this phase, since a handshake in the same batch deletes in it too.
        mark_overtaken(db, writes).await
    }

    async fn apply(
        writes: &[&Self],
        _: &mut Connection,
        _: &mut BatchState,
    ) -> Result<Vec<()>, Error> {
        Ok(vec![(); writes.len()])
    }
}

async fn mark_overtaken(db: &mut Connection, writes: &[&mut MoveToLog]) -> Result<(), Error> {
    let batch = Batch::of(writes)
        .uuid("owner", |write| write.device.into())
        .int("start", |write| Some(write.after.0))
        .int("place", |write| Some(write.sent.last()?.0));
    // A message with TTL 0 was only for an earlier connection, unless it is overdue.
    let sql = "UPDATE messages SET overtaken = 1 WHERE (device, position) IN (
                       SELECT device, position FROM batch CROSS JOIN messages
                       WHERE device = owner AND position > start AND position < place
                         AND logged = 0 AND (transient = 0 OR expires_at <= position))";
    db.query_batch(sql, batch).await.map(drop)
}

/// Replaces waiting messages with copies at the end of their mailbox.
pub(super) struct MoveToEnd(pub(super) DeviceId, pub(super) Vec<Message>);

impl MoveToEnd {
    fn reference(&self, message: &Message) -> MessageRef {
        MessageRef {
            device: self.0,
            position: message.position,
        }
    }
}

impl Write for MoveToEnd {
    type Output = ();

    fn devices(&self) -> Vec<DeviceId> {
        vec![self.0]
    }

    fn rows(&self) -> usize {
        self.1.len()
    }

    async fn prepare(
        writes: &mut [&mut Self],
        db: &mut Connection,
        state: &mut BatchState,
    ) -> Result<(), Error> {
        for write in writes {
            let old = Vec::from_iter(write.1.iter().map(|message| write.reference(message)));
            let deleted = messages::delete(db, &old).await?;
            // Another connection of the device may have moved some already.
            let was_waiting = |message: &Message| {
                (deleted.freed.iter()).any(|freed| freed.position == message.position)
            };
            write.1.retain(was_waiting);
            for message in &write.1 {
                state.want_channel(ChannelKey::new(write.0, &message.channel));
            }
            state.record_deleted(deleted, ReceiptState::Replaced);
        }
        Ok(())
    }

    async fn apply(
        writes: &[&Self],
        _: &mut Connection,
        state: &mut BatchState,
    ) -> Result<Vec<()>, Error> {
        for Self(device, messages) in writes {
            for message in messages {
                state.store_again(*device, message.clone());
            }
        }
        Ok(vec![(); writes.len()])
    }
}
