//! What has become of each subscription's latest pushes.
//!
//! A row per message would cost as much as the message. So each node collects entries in memory, and twice a
//! second appends them to `history_log` as one row. Now and then one node compacts that log into
//! `history`, which has a row for each of 256 buckets of devices.

mod entries;
mod lookup;
mod refusals;
mod sql;
mod tasks;

use std::mem;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use pushbell_protocol::receipt::ReceiptState;
use pushbell_protocol::{MessageRef, Position, Recipient};

use self::entries::{
    Entries, Fate, LONGEST_DETAIL, LONGEST_REASON, MessageEntry, RefusalEntry, ShortDeviceId,
    UNKNOWN_GENERATION,
};
pub use self::lookup::{HistoryEntry, HistoryEvent, HistoryOf};
use self::refusals::UnsavedRefusals;
use self::sql::LogRow;
pub(super) use self::tasks::start;
use crate::clock;
use crate::db::Database;
use crate::error::Error;
use crate::mailbox::{Changes, PushRefusal, Unstored};
use crate::store::{Mailbox, Store};
use crate::writer::Feature;

/// The setting that tells commands whether the server that started last keeps a history.
const IS_KEPT: &str = "keeps_history";
const SAVE_INTERVAL: Duration = Duration::from_millis(500);
/// As long as the longest default TTL.
const KEPT_FOR: Duration = Duration::from_secs(30 * 24 * 60 * 60);
/// The most that wait in memory for one save. Further entries are dropped.
const MAX_UNSAVED_MESSAGES: usize = 131_072;

/// What a sender was told instead of "accepted".
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Refusal {
    /// The status in the sender's protocol. `None` if a fan-out skipped the device.
    pub status: Option<u16>,
    /// A short label, as in logs and metrics.
    pub reason: String,
    /// The explanation, if the protocol gives one.
    pub detail: String,
}

impl Refusal {
    /// Cuts `reason` to 32 bytes and `detail` to 231.
    pub fn new(status: Option<u16>, reason: impl ToString, detail: impl ToString) -> Self {
        let cut = |mut text: String, length| {
            text.truncate(text.floor_char_boundary(length));
            text
        };
        Self {
            status,
            reason: cut(reason.to_string(), LONGEST_REASON),
            detail: cut(detail.to_string(), LONGEST_DETAIL),
        }
    }
}

#[derive(Default)]
pub(super) struct History {
    /// False in a command's store too, which cannot know whether the server keeps a history.
    is_recording: AtomicBool,
    unsaved_messages: Mutex<Vec<MessageEntry>>,
    unsaved_refusals: Mutex<UnsavedRefusals>,
    /// The row that is being appended. It stays until that succeeds.
    saving: tokio::sync::Mutex<Option<LogRow>>,
    /// The log's size when it was last measured, plus what this node has appended since.
    log_size: AtomicI64,
}

impl History {
    fn is_recording(&self) -> bool {
        self.is_recording.load(Ordering::Relaxed)
    }

    fn record(&self, entries: impl IntoIterator<Item = MessageEntry>) {
        if self.is_recording() {
            let mut messages = self.unsaved_messages.lock();
            let room = MAX_UNSAVED_MESSAGES - messages.len();
            messages.extend(entries.into_iter().take(room));
        }
    }

    fn take_unsaved(&self, now: i64) -> Option<LogRow> {
        let messages = mem::take(&mut *self.unsaved_messages.lock());
        let refusals = self.unsaved_refusals.lock().take();
        let mut entries = Entries::default();
        entries.merge(Entries { messages, refusals });
        (!entries.is_empty()).then(|| LogRow::new(entries.encode(), now))
    }
}

impl Feature for History {
    fn committed(&self, changes: &Changes) {
        let entry =
            |message, generation, fate| MessageEntry::new(message, generation, fate, changes.now);
        let stored = changes
            .arrivals
            .iter()
            .map(|arrival| entry(arrival.new.reference(), arrival.generation, Fate::Stored));
        let unstored = changes
            .unstored
            .iter()
            .map(|&(message, generation, reason)| match reason {
                Unstored::DeviceAway => entry(message, generation, Fate::Dropped),
                Unstored::OldVersion => entry(message, generation, Fate::OldVersion),
            });
        // A receipt calls a dropped message expired. A true expiry is among the departures.
        let reported = changes
            .events
            .iter()
            .filter(|(_, state)| *state != ReceiptState::Expired);
        let changed = changes.departures.iter().chain(reported);
        let changed =
            changed.map(|&(message, state)| entry(message, UNKNOWN_GENERATION, Fate::of(state)));
        self.record(stored.chain(unstored).chain(changed));
    }

    fn close<'a>(&'a self, database: &'a Database) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async {
            let interrupted = self.saving.lock().await.take();
            for row in interrupted
                .into_iter()
                .chain(self.take_unsaved(clock::system_now()))
            {
                database
                    .with_connection(async move |db| sql::append(db, &row).await)
                    .await?;
            }
            Ok(())
        })
    }
}

impl Store {
    /// Records in a subscription's history that a push to it was refused. Makes no query.
    pub fn record_refusal(&self, to: Recipient, refusal: Refusal) {
        let history = self.feature::<History>();
        if !history.is_recording() {
            return;
        }
        let entry = RefusalEntry {
            device: ShortDeviceId::of(to.device),
            generation: to.generation,
            last: refusal,
            time: self.clock().now(),
            count: 1,
        };
        let room = tasks::log_limit(self);
        history.unsaved_refusals.lock().add(entry, room);
    }

    /// Records that a fan-out has skipped a device.
    pub(super) fn record_skip(&self, to: Recipient, reason: PushRefusal) {
        self.record_refusal(to, Refusal::new(None, reason.name(), ""));
    }

    /// Like [`Store::record_skip`], for each of a slice's pushes that was refused.
    pub(crate) fn record_skips<T>(
        &self,
        recipients: impl IntoIterator<Item = Recipient>,
        outcomes: &[Result<T, PushRefusal>],
    ) {
        for (to, outcome) in recipients.into_iter().zip(outcomes) {
            if let Err(reason) = outcome {
                self.record_skip(to, *reason);
            }
        }
    }

    pub(crate) fn record_sent(&self, messages: impl IntoIterator<Item = MessageRef>) {
        let now = self.clock().now();
        let entry = |message| MessageEntry::new(message, UNKNOWN_GENERATION, Fate::Sent, now);
        self.feature::<History>()
            .record(messages.into_iter().map(entry));
    }
}

impl Mailbox {
    /// Records in the history that a message has been written to the device. Makes no query.
    pub fn record_sent(&self, position: Position) {
        self.store.record_sent([self.reference(position)]);
    }
}
