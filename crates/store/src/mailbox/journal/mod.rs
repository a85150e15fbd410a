//! Keeps a busy SQLite server's new messages out of the mailbox's indexes.
//!
//! A busy batch appends one [`Record`] to the table `journal`, with its messages for connected devices. Any
//! batch that acks or moves such a message records that too. A message that is not acked within a second
//! moves to `messages`. The table has no index, so each process that needs it keeps its contents in memory.
//!
//! Two rules keep the journal out of other code:
//!
//! - Its messages are always uncounted, so moving them changes no other row.
//! - A device's messages move before any write that [may query them](crate::writer::Write::queries_messages).

mod reads;
mod record;

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use pushbell_protocol::{DeviceId, MessageRef, Position};

pub(crate) use self::record::Record;
use super::messages::{NewMessage, QuotaUse};
use crate::db::schema::{self, JOURNAL_SINCE, Schema};
use crate::db::{Batch, Connection, Param, Row};
use crate::error::Error;

/// Covers a phone's round trip, and the delay of its ack in the writer.
pub(crate) const LONGEST_STAY: Duration = Duration::from_secs(1);
/// A batch stops at the first row that takes it past this many moves.
const MOVES_PER_BATCH: usize = 2_048;

/// The committed contents of the table.
#[derive(Default)]
pub(crate) struct Journal(Mutex<Contents>);

#[derive(Default)]
struct Contents {
    /// Each device's messages, in order.
    messages: HashMap<DeviceId, Vec<NewMessage>>,
    rows: VecDeque<RowSummary>,
    size: usize,
    position_floor: Position,
}

struct RowSummary {
    id: i64,
    size: usize,
    overdue_at: Instant,
    added: Vec<MessageRef>,
}

/// A record that a batch has appended, and the last row that it has deleted.
pub(crate) struct JournalWrite {
    id: i64,
    record: Record,
    deleted_up_to: Option<i64>,
}

/// Rows at the start of the journal, and the messages that have to move before those rows can go.
#[derive(Default)]
pub(crate) struct Overdue {
    pub(crate) last_row: Option<i64>,
    pub(crate) messages: Vec<MessageRef>,
}

impl Journal {
    /// The journal as it is stored, for a reader that may not be in the server's process.
    pub(crate) async fn read(db: &mut Connection) -> Result<Self, Error> {
        let journal = Self::default();
        if has_table(db).await? {
            journal.refresh(db).await?;
        }
        Ok(journal)
    }

    /// The IDs of the stored rows that cannot be decoded.
    pub(crate) async fn damaged_rows(db: &mut Connection) -> Result<Vec<i64>, Error> {
        if !has_table(db).await? {
            return Ok(Vec::new());
        }
        let records = stored_records(db).await?.into_iter();
        let damaged = records.filter_map(|(id, record)| record.is_none().then_some(id));
        Ok(damaged.collect())
    }

    /// Reads the table again if it has changed: another process has written, or a commit that seemed to
    /// fail has not. The last row is never deleted, so its ID always rises.
    pub(crate) async fn refresh(&self, db: &mut Connection) -> Result<(), Error> {
        let sql = "SELECT coalesce(max(id), 0) AS id FROM journal";
        let last = db.query(sql, &[]).await?;
        if last.first().map_or(Ok(0), |row| row.get("id"))? == self.0.lock().last_id() {
            return Ok(());
        }
        let (mut contents, now) = (Contents::default(), Instant::now());
        for (id, record) in stored_records(db).await? {
            let record = record.unwrap_or_else(|| {
                // Failing would stop every later write.
                tracing::error!(id, "a row of the journal is damaged; its messages are lost");
                Record::default()
            });
            contents.add(id, record, now);
        }
        *self.0.lock() = contents;
        Ok(())
    }

    /// Appends `record`. Deletes the rows up to `moved_up_to`, and the oldest rows that have no message left.
    /// Once that has committed, pass the result to [`Journal::apply`].
    pub(crate) async fn write(
        &self,
        db: &mut Connection,
        record: Record,
        moved_up_to: Option<i64>,
    ) -> Result<JournalWrite, Error> {
        let (id, deleted_up_to) = {
            let contents = self.0.lock();
            (
                contents.last_id() + 1,
                contents.last_unneeded_row().max(moved_up_to),
            )
        };
        if let Some(last) = deleted_up_to {
            let sql = "DELETE FROM journal WHERE id <= $1";
            db.query(sql, &[Param::Int(last)]).await?;
        }
        let row = [(id, record.encode())];
        let batch = Batch::of(&row)
            .int("id", |(id, _)| Some(*id))
            .blob("record", |(_, record)| Some(record));
        db.query_batch("INSERT INTO journal SELECT * FROM batch", batch)
            .await?;
        Ok(JournalWrite {
            id,
            record,
            deleted_up_to,
        })
    }

    pub(crate) fn apply(&self, write: JournalWrite) {
        let contents = &mut *self.0.lock();
        let is_deleted = |row: &mut RowSummary| Some(row.id) <= write.deleted_up_to;
        while let Some(row) = contents.rows.pop_front_if(is_deleted) {
            contents.size -= row.size;
        }
        contents.add(write.id, write.record, Instant::now() + LONGEST_STAY);
    }

    /// Every new position of a Web Push device is above this one, even if the clock goes back. So the ack of
    /// a message up to the floor need not save that message's position in its device's row.
    pub(crate) fn position_floor(&self) -> Position {
        self.0.lock().position_floor
    }

    /// About how many bytes the table holds.
    pub(crate) fn size(&self) -> u64 {
        self.0.lock().size as u64
    }

    /// Whether a row that has a message's body is overdue, even if that message has been acked.
    pub(crate) fn has_overdue_rows(&self, time: Instant) -> bool {
        let contents = self.0.lock();
        contents.overdue_rows(time).any(|row| !row.added.is_empty())
    }

    /// The first of the rows that are overdue at this time.
    pub(crate) fn overdue(&self, time: Instant) -> Overdue {
        let (contents, mut overdue) = (self.0.lock(), Overdue::default());
        for row in contents.overdue_rows(time) {
            overdue.last_row = Some(row.id);
            overdue.messages.extend(contents.waiting_in(row));
            if overdue.messages.len() >= MOVES_PER_BATCH {
                break;
            }
        }
        overdue
    }

    pub(crate) fn quota_uses(&self, devices: impl IntoIterator<Item = DeviceId>) -> Vec<QuotaUse> {
        let contents = self.0.lock();
        let journaled = devices
            .into_iter()
            .filter_map(|id| contents.messages.get(&id));
        journaled.flatten().map(NewMessage::quota_use).collect()
    }

    fn of_device(&self, device: DeviceId) -> Vec<NewMessage> {
        let journaled = self.0.lock().messages.get(&device).cloned();
        journaled.unwrap_or_default()
    }

    /// Those of these messages that it holds.
    pub(crate) fn copies_of(&self, wanted: &[MessageRef]) -> Vec<NewMessage> {
        let contents = self.0.lock();
        let found = wanted.iter().filter_map(|&message| contents.get(message));
        found.cloned().collect()
    }
}

async fn has_table(db: &mut Connection) -> Result<bool, Error> {
    let schema = schema::read(db).await?;
    Ok(!matches!(schema, Ok(Schema::Older(..JOURNAL_SINCE))))
}

/// Each row's ID and record, in order. The record of a damaged row is `None`.
async fn stored_records(db: &mut Connection) -> Result<Vec<(i64, Option<Record>)>, Error> {
    let sql = "SELECT id, record FROM journal ORDER BY id";
    let decode = |row: &Row| Ok((row.get("id")?, Record::decode(row.get("record")?)));
    db.query(sql, &[]).await?.iter().map(decode).collect()
}

impl Contents {
    fn last_id(&self) -> i64 {
        self.rows.back().map_or(0, |row| row.id)
    }

    fn overdue_rows(&self, time: Instant) -> impl Iterator<Item = &RowSummary> {
        self.rows
            .iter()
            .take_while(move |row| row.overdue_at <= time)
    }

    /// A row may record the removal of an earlier row's message, so rows go only from the start.
    fn last_unneeded_row(&self) -> Option<i64> {
        let is_unneeded = |row: &&RowSummary| self.waiting_in(row).next().is_none();
        Some(self.rows.iter().take_while(is_unneeded).last()?.id)
    }

    fn waiting_in(&self, row: &RowSummary) -> impl Iterator<Item = MessageRef> {
        let added = row.added.iter().copied();
        added.filter(|&message| self.get(message).is_some())
    }

    fn get(&self, wanted: MessageRef) -> Option<&NewMessage> {
        let mut journaled = self.messages.get(&wanted.device)?.iter();
        journaled.find(|new| new.message.position == wanted.position)
    }

    fn add(&mut self, id: i64, record: Record, overdue_at: Instant) {
        self.size += record.size();
        self.position_floor = self.position_floor.max(record.position_floor);
        self.rows.push_back(RowSummary {
            id,
            size: record.size(),
            overdue_at,
            added: record.added.iter().map(NewMessage::reference).collect(),
        });
        for MessageRef { device, position } in record.removed {
            if let Entry::Occupied(mut journaled) = self.messages.entry(device) {
                journaled
                    .get_mut()
                    .retain(|it| it.message.position != position);
                if journaled.get().is_empty() {
                    journaled.remove();
                }
            }
        }
        for new in record.added {
            let journaled = self.messages.entry(new.device).or_default();
            // Most devices have just one.
            journaled.reserve_exact(1);
            journaled.push(new);
        }
    }
}
