//! Delivery to PPNS devices, which never ack and cannot detect duplicates.
//!
//! A push is sent once per connection. It then stops counting against its channel's quota and moves
//! to the replay log, where it stays until a handshake's `last` covers it or newer pushes evict it.
//!
//! A clock that is ahead hides pushes, which later ones may then overtake. `last` does not confirm such a
//! push. Once the clock is corrected, it moves to the end of the mailbox, because `time` has to rise.

mod writes;

use std::collections::VecDeque;
use std::future::pending;
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use pushbell_protocol::parse::Update;
use pushbell_protocol::ppns::Handshake;
use pushbell_protocol::{Dialect, Position};
use tokio::time::{Instant, sleep_until};

use self::writes::{MoveToEnd, MoveToLog};
use crate::error::Error;
use crate::features::apps::App;
use crate::features::parse::InstallationKey;
use crate::live::Notice;
use crate::mailbox::Message;
use crate::store::{Backlog, Mailbox, Store};

const PUSHES_PER_READ: usize = 100;
/// The wait after the store has failed a read.
const STORE_RETRY: Duration = Duration::from_secs(2);

/// A connected installation's pushes, in order.
pub struct Feed {
    mailbox: Mailbox,
    app: i64,
    /// Every push at or before this position has been returned, is in `unsent`, or is deleted.
    cursor: Position,
    /// The mailbox's last position, according to the latest notice.
    newest: Position,
    /// The last push that the device has been sent, on this connection or according to its handshake.
    last_sent: Position,
    unsent: Vec<Message>,
    /// The whole replay log. It starts empty, since a handshake deletes or replays every entry.
    log: VecDeque<Position>,
    retry_at: Instant,
}

impl Store {
    /// Connects an installation, creating it if need be, and deletes what its `last` covers.
    /// `None` means that it cannot be created.
    pub async fn open_feed(
        &self,
        app: Arc<App>,
        handshake: &Handshake,
    ) -> Result<Option<Feed>, Error> {
        let opened = self.open_feed_unless_gone(app, handshake, pending());
        opened.await.unwrap_or(Err(Error::Closed))
    }

    /// Like [`Store::open_feed`]. Returns `None` if `gone` completes while the handshake waits for its turn.
    pub async fn open_feed_unless_gone(
        &self,
        app: Arc<App>,
        handshake: &Handshake,
        gone: impl Future<Output = ()>,
    ) -> Option<Result<Option<Feed>, Error>> {
        // Before the turn, which must not be held while an older connection closes.
        let device = app.key.device(app.key.object_id(&handshake.installation));
        let mailbox = self.take_over(device, Dialect::Ppns).await;
        Some(match self.writer().hello_turn(gone).await? {
            Ok(_turn) => self.connect_installation(app, handshake, mailbox).await,
            Err(error) => Err(error),
        })
    }

    async fn connect_installation(
        &self,
        app: Arc<App>,
        handshake: &Handshake,
        mut mailbox: Mailbox,
    ) -> Result<Option<Feed>, Error> {
        let target = InstallationKey::Connecting(handshake.installation.clone(), handshake.last);
        let if_new = Update::device_type(handshake.device_type);
        let Some(Ok(saved)) = self.edit_installation(app.clone(), target, if_new).await? else {
            return Ok(None);
        };
        let end = saved.position;
        let last_sent = if saved.is_new { end } else { handshake.last };
        let start = match saved.has_unsent {
            true => Position::default(),
            false => last_sent,
        };
        mailbox.backlog = Backlog { start, end };
        Ok(Some(Feed {
            mailbox,
            app: app.serial,
            cursor: start,
            newest: end,
            last_sent,
            unsent: Vec::new(),
            log: VecDeque::new(),
            retry_at: Instant::now(),
        }))
    }
}

impl Feed {
    /// Waits until there may be pushes to send. Returns false if the connection must close instead.
    /// Cancel-safe.
    pub async fn ready(&mut self) -> bool {
        tokio::select! {
            biased;
            notice = self.mailbox.notice() => self.take_notice(notice),
            () = sleep_until(self.retry_at), if self.cursor < self.newest || !self.unsent.is_empty() => true,
        }
    }

    /// Like [`Mailbox::closed`].
    pub async fn closed(&self) -> Notice {
        self.mailbox.closed().await
    }

    /// The position of the newest push that this node has stored.
    pub fn newest(&mut self) -> Position {
        while self
            .mailbox
            .notice()
            .now_or_never()
            .is_some_and(|notice| self.take_notice(notice))
        {}
        self.newest
    }

    /// Returns the next pushes to send. `None` means that all up to `goal` have been returned, or
    /// that a read failed and [`Feed::ready`] will return when it is time to retry.
    pub async fn next_up_to(&mut self, goal: Position) -> Option<Vec<Message>> {
        if !self.unsent.is_empty() {
            return Some(mem::take(&mut self.unsent));
        }
        if self.cursor >= goal || Instant::now() < self.retry_at {
            return None;
        }
        let read = self.read().await;
        read.inspect_err(|error| {
            tracing::warn!(%error, "the store failed a device");
            self.retry_at = Instant::now() + STORE_RETRY;
        })
        .ok()
    }

    async fn read(&mut self) -> Result<Vec<Message>, Error> {
        let found = self.mailbox.read(self.cursor, PUSHES_PER_READ).await?;
        let mut cursor = found.last().map_or(self.cursor, |last| last.position);
        if found.len() < PUSHES_PER_READ {
            // `newest` was committed before the read began, so whatever was not found is gone or hidden.
            cursor = cursor.max(self.newest);
        }
        let (overtaken, due): (Vec<_>, Vec<_>) = found
            .into_iter()
            .partition(|push| push.position <= self.last_sent);
        if !overtaken.is_empty() {
            let write = MoveToEnd(self.mailbox.device, overtaken);
            self.mailbox.store.writer().write(write).await?;
        }
        self.cursor = cursor;
        Ok(due)
    }

    /// Moves pushes that have been written to the device into the replay log.
    pub async fn sent(&mut self, pushes: &[Message]) -> Result<(), Error> {
        let positions: Vec<_> = pushes.iter().map(|push| push.position).collect();
        let Some(&last) = positions.last() else {
            return Ok(());
        };
        let after = mem::replace(&mut self.last_sent, last);
        self.log.extend(&positions);
        let store = &self.mailbox.store;
        let excess = self
            .log
            .len()
            .saturating_sub(store.limits().replay_log as usize);
        let oldest: Vec<_> = self.log.drain(..excess).collect();
        if !oldest.is_empty() {
            self.mailbox.ack(&oldest).await?;
        }
        let write = MoveToLog {
            device: self.mailbox.device,
            after,
            sent: positions,
        };
        store.writer().enqueue(write).await
    }

    /// Whether its app is known to have been removed.
    pub async fn is_orphaned(&self) -> bool {
        matches!(
            self.mailbox
                .store
                .app_where(|app| app.serial == self.app)
                .await,
            Ok(None)
        )
    }

    fn take_notice(&mut self, notice: Notice) -> bool {
        match notice {
            Notice::Stored { previous, message } => {
                self.newest = self.newest.max(message.position);
                let is_next = previous <= self.cursor && self.cursor < message.position;
                if is_next && self.unsent.len() < PUSHES_PER_READ {
                    self.cursor = message.position;
                    self.unsent.push(message);
                }
            }
            Notice::Grown(newest) => self.newest = self.newest.max(newest),
            Notice::Broadcast => {}
            Notice::Superseded | Notice::Closing | Notice::Removed => return false,
        }
        true
    }
}
