//! The last part of a batch: what has become of the messages whose senders asked.

use pushbell_protocol::MessageRef;
use pushbell_protocol::receipt::State;

use super::{Receipt, sql};
use crate::db::Connection;
use crate::error::Error;
use crate::mailbox::rows::TrackedRows;

#[derive(Default)]
pub(crate) struct Receipts {
    opened: Vec<(MessageRef, Receipt)>,
    /// In the order in which they happened.
    events: Vec<(MessageRef, State)>,
}

impl Receipts {
    pub(crate) fn open(&mut self, message: MessageRef, receipt: Receipt) {
        self.opened.push((message, receipt));
    }

    pub(crate) fn note(&mut self, messages: impl IntoIterator<Item = MessageRef>, state: State) {
        self.events
            .extend(messages.into_iter().map(|message| (message, state)));
    }

    pub(crate) async fn save(self, db: &mut Connection, now: i64) -> Result<(), Error> {
        let concerned: Vec<_> = self.events.iter().map(|&(message, _)| message).collect();
        let mut rows = TrackedRows::new(sql::find(db, &concerned).await?);
        for (message, receipt) in self.opened {
            rows.put(message, receipt);
        }
        for (message, state) in self.events {
            rows.update(&message, |receipt| receipt.advance(state, now));
        }
        sql::save(db, &rows.into_changed()).await
    }
}
