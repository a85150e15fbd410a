//! The devices connected to this node, and how each hears of new messages.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;
use pushbell_protocol::{DeviceId, Dialect, Position};
use tokio::sync::Notify;

use crate::clock;
use crate::cluster::{Hint, HintSender, NodeId};
use crate::mailbox::message::Message;
use crate::operator::activity::Activity;

/// Messages held in memory for one device. Any more wait in the database.
const INBOX_CAPACITY: usize = 64;

/// News for a connected device.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
#[expect(
    clippy::large_enum_variant,
    reason = "nearly every notice is the large one"
)]
pub enum Notice {
    /// A message has been committed. A reader that has passed `previous` can use it as it is; any
    /// other has to read what lies before it.
    Stored {
        /// The position just before the message's.
        previous: Position,
        /// The message.
        message: Message,
    },
    /// The mailbox has grown up to this position; read to get the messages.
    Grown(Position),
    /// Some of [`Store::broadcasts`](crate::Store::broadcasts) have changed. Only Web Push devices are told.
    Broadcast,
    /// A newer connection holds the mailbox now.
    Superseded,
    /// The store is closing.
    Closing,
}

/// With the dialect, so that a hello at the wrong path does not evict the real device.
pub(crate) type DeviceKey = (DeviceId, Dialect);

#[derive(Default)]
pub(crate) struct ConnectedDevices {
    connected: Mutex<Connected>,
    /// A sleeping device has been sent a message.
    pub(crate) wakeups_due: Notify,
    /// A bridged device has been sent one.
    pub(crate) shipments_due: Notify,
    /// This node, if it is part of a cluster.
    pub(crate) node: Option<NodeId>,
    pub(crate) hint_sender: HintSender,
    pub(crate) name: Mutex<String>,
    pub(crate) counts: Mutex<Activity>,
}

#[derive(Default)]
struct Connected {
    inboxes: HashMap<DeviceKey, Arc<Inbox>>,
    closed: bool,
}

impl ConnectedDevices {
    pub(crate) fn new(node: Option<NodeId>) -> Self {
        Self {
            node,
            ..Self::default()
        }
    }

    /// Returns the device's new inbox, and the one that it supersedes.
    pub(crate) fn attach(&self, device: DeviceKey) -> (Arc<Inbox>, Option<Arc<Inbox>>) {
        let inbox = Arc::<Inbox>::default();
        let mut connected = self.connected.lock();
        if connected.closed {
            inbox.end(CloseReason::Closing);
        }
        let older = connected.inboxes.insert(device, inbox.clone());
        (
            inbox,
            older.inspect(|older| older.end(CloseReason::Superseded)),
        )
    }

    pub(crate) fn detach(&self, device: DeviceKey, inbox: &Arc<Inbox>) {
        let inboxes = &mut self.connected.lock().inboxes;
        if inboxes
            .get(&device)
            .is_some_and(|current| Arc::ptr_eq(current, inbox))
        {
            inboxes.remove(&device);
        }
        inbox.released.notify_one();
    }

    pub(crate) fn is_connected(&self, device: DeviceKey) -> bool {
        self.connected.lock().inboxes.contains_key(&device)
    }

    pub(crate) fn connections(&self) -> u64 {
        self.connected.lock().inboxes.len() as u64
    }

    pub(crate) fn devices(&self) -> Vec<DeviceId> {
        self.connected
            .lock()
            .inboxes
            .keys()
            .map(|&(device, _)| device)
            .collect()
    }

    pub(crate) fn inbox(&self, device: DeviceKey) -> Option<Arc<Inbox>> {
        self.connected.lock().inboxes.get(&device).cloned()
    }

    /// Returns whether the device is connected here.
    pub(crate) fn apply_hint(&self, hint: Hint) -> bool {
        let inbox = self.inbox(hint.holder);
        inbox.inspect(|inbox| inbox.apply_hint(hint)).is_some()
    }

    pub(crate) fn inboxes(&self) -> Vec<Arc<Inbox>> {
        self.connected.lock().inboxes.values().cloned().collect()
    }

    pub(crate) fn inboxes_of(&self, dialect: Dialect) -> Vec<Arc<Inbox>> {
        let connected = self.connected.lock();
        let speaking = connected
            .inboxes
            .iter()
            .filter(|((_, spoken), _)| *spoken == dialect);
        speaking.map(|(_, inbox)| inbox.clone()).collect()
    }

    /// Tells every device to leave, and returns their inboxes.
    pub(crate) fn close(&self) -> Vec<Arc<Inbox>> {
        let mut connected = self.connected.lock();
        connected.closed = true;
        let inboxes = connected.inboxes.drain().map(|(_, inbox)| inbox);
        inboxes.inspect(|inbox| inbox.ask_to_close()).collect()
    }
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
    /// The newest position that `stored` does not tell of.
    overflow: Option<Position>,
    ending: Option<CloseReason>,
    has_broadcast: bool,
    /// The number of this connection, once it has been given one.
    connection: Option<i64>,
    /// The highest number that any connection of the device is known to have.
    latest_connection: i64,
}

#[derive(Clone, Copy)]
enum CloseReason {
    Superseded,
    Closing,
}

impl Inbox {
    /// Cancel-safe: a notice is taken only when it is returned.
    pub(crate) async fn next(&self) -> Notice {
        loop {
            if let Some(notice) = self.pending.lock().take() {
                return notice;
            }
            self.changed.notified().await;
        }
    }

    /// Like [`Inbox::next`], but leaves all other news waiting.
    pub(crate) async fn ending(&self) -> Notice {
        loop {
            if let Some(notice) = self.pending.lock().ending() {
                return notice;
            }
            self.changed.notified().await;
        }
    }

    /// Waits until the inbox's holder has queued its last acks and let go.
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

    pub(crate) fn number(&self, connection: i64) {
        self.pending.lock().connection = Some(connection);
        self.changed.notify_one();
    }

    pub(crate) fn has_number(&self, connection: i64) -> bool {
        self.pending.lock().connection == Some(connection)
    }

    pub(crate) fn ask_to_close(&self) {
        self.end(CloseReason::Closing);
    }

    pub(crate) fn apply_hint(&self, hint: Hint) {
        let mut pending = self.pending.lock();
        pending.latest_connection = pending.latest_connection.max(hint.connection);
        drop(pending);
        self.grow(hint.position);
    }

    fn end(&self, ending: CloseReason) {
        self.pending.lock().ending = Some(ending);
        self.changed.notify_one();
    }
}

impl Pending {
    fn ending(&self) -> Option<Notice> {
        let is_superseded = self
            .connection
            .is_some_and(|own| own < self.latest_connection);
        self.ending
            .or(is_superseded.then_some(CloseReason::Superseded))
            .map(|ending| match ending {
                CloseReason::Superseded => Notice::Superseded,
                CloseReason::Closing => Notice::Closing,
            })
    }

    fn take(&mut self) -> Option<Notice> {
        if let ending @ Some(_) = self.ending() {
            return ending;
        }
        if std::mem::take(&mut self.has_broadcast) {
            return Some(Notice::Broadcast);
        }
        let Some((previous, message)) = self.stored.pop_front() else {
            // An idle device keeps no buffer.
            self.stored = VecDeque::new();
            return self.overflow.take().map(Notice::Grown);
        };
        Some(match message.has_expired(clock::now()) {
            true => Notice::Grown(message.position),
            false => Notice::Stored { previous, message },
        })
    }
}
