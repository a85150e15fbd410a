//! The queue of notices for one connected device.

use std::collections::VecDeque;

use parking_lot::Mutex;
use pushbell_protocol::Position;
use pushbell_protocol::access::TokenDigest;
use tokio::sync::Notify;

use crate::clock::Clock;
use crate::mailbox::{Hint, Message};

/// Messages held in memory for one device. Any more wait in the database.
const INBOX_CAPACITY: usize = 64;

/// An event for a device's connection.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
#[expect(
    clippy::large_enum_variant,
    reason = "nearly every notice is the large one"
)]
pub enum Notice {
    /// A message has been committed. A reader that has reached `previous` can send it directly. Any
    /// other reader must first read the earlier messages.
    Stored {
        /// The position just before the message's.
        previous: Position,
        /// The message.
        message: Message,
    },
    /// The mailbox has grown up to this position; read to get the messages.
    Grown(Position),
    /// Some of [`Store::broadcasts`](crate::Store::broadcasts) have changed. Only for Web Push
    /// devices.
    Broadcast,
    /// A newer connection holds the mailbox now.
    Superseded,
    /// The store is closing, or needs the device to connect again.
    Closing,
    /// The device is no longer in the store, or its access token has been revoked.
    Removed,
}

#[derive(Default)]
pub(crate) struct Inbox {
    pending: Mutex<Pending>,
    changed: Notify,
    released: Notify,
}

#[derive(Default)]
struct Pending {
    stored: VecDeque<(Position, Message)>,
    /// The newest position that is not in `stored`.
    overflow: Option<Position>,
    close_reason: Option<CloseReason>,
    has_broadcast: bool,
    /// The number of this connection, once it has been given one.
    connection: Option<i64>,
    /// The highest number that any connection of the device is known to have.
    latest_connection: i64,
    /// The access token for which a new device got its UAID.
    token: Option<TokenDigest>,
}

#[derive(Clone, Copy)]
enum CloseReason {
    Superseded,
    Closing,
    Removed,
}

impl Inbox {
    /// Cancel-safe: a notice is taken only when it is returned.
    pub(crate) async fn next(&self, clock: &Clock) -> Notice {
        loop {
            if let Some(notice) = self.pending.lock().take(clock) {
                return notice;
            }
            self.changed.notified().await;
        }
    }

    /// Like [`Inbox::next`], but returns only a notice to close.
    pub(crate) async fn closed(&self) -> Notice {
        loop {
            if let Some(notice) = self.pending.lock().close_notice() {
                return notice;
            }
            self.changed.notified().await;
        }
    }

    /// Waits until the connection has queued its last acks and dropped its mailbox.
    pub(crate) async fn released(&self) {
        self.released.notified().await;
    }

    pub(crate) fn deliver(&self, previous: Position, message: Message) {
        let mut pending = self.pending.lock();
        if pending.stored.len() < INBOX_CAPACITY {
            pending.stored.push_back((previous, message));
        } else {
            pending.overflow = pending.overflow.max(Some(message.position));
        }
        self.changed.notify_one();
    }

    pub(crate) fn grow(&self, newest: Position) {
        let mut pending = self.pending.lock();
        pending.overflow = pending.overflow.max(Some(newest));
        self.changed.notify_one();
    }

    pub(crate) fn notify_broadcast(&self) {
        self.pending.lock().has_broadcast = true;
        self.changed.notify_one();
    }

    pub(crate) fn set_connection_number(&self, connection: i64) {
        self.pending.lock().connection = Some(connection);
        self.changed.notify_one();
    }

    pub(crate) fn connection_number(&self) -> Option<i64> {
        self.pending.lock().connection
    }

    pub(crate) fn ask_to_close(&self) {
        self.end(CloseReason::Closing);
    }

    pub(crate) fn mark_removed(&self) {
        self.end(CloseReason::Removed);
    }

    pub(crate) fn set_token(&self, token: Option<TokenDigest>) {
        self.pending.lock().token = token;
    }

    pub(crate) fn token(&self) -> Option<TokenDigest> {
        self.pending.lock().token
    }

    pub(crate) fn apply_hint(&self, hint: Hint) {
        let mut pending = self.pending.lock();
        pending.latest_connection = pending.latest_connection.max(hint.connection);
        drop(pending);
        self.grow(hint.position);
    }

    pub(super) fn mark_released(&self) {
        self.released.notify_one();
    }

    pub(super) fn supersede(&self) {
        self.end(CloseReason::Superseded);
    }

    fn end(&self, close_reason: CloseReason) {
        self.pending.lock().close_reason = Some(close_reason);
        self.changed.notify_one();
    }
}

impl Pending {
    fn close_notice(&self) -> Option<Notice> {
        let is_superseded = self
            .connection
            .is_some_and(|own| own < self.latest_connection);
        self.close_reason
            .or(is_superseded.then_some(CloseReason::Superseded))
            .map(|close_reason| match close_reason {
                CloseReason::Superseded => Notice::Superseded,
                CloseReason::Closing => Notice::Closing,
                CloseReason::Removed => Notice::Removed,
            })
    }

    fn take(&mut self, clock: &Clock) -> Option<Notice> {
        if let notice @ Some(_) = self.close_notice() {
            return notice;
        }
        if std::mem::take(&mut self.has_broadcast) {
            return Some(Notice::Broadcast);
        }
        let Some((previous, message)) = self.stored.pop_front() else {
            // An idle device keeps no buffer.
            self.stored = VecDeque::new();
            return self.overflow.take().map(Notice::Grown);
        };
        Some(match message.has_expired(clock.now()) {
            true => Notice::Grown(message.position),
            false => Notice::Stored { previous, message },
        })
    }
}
