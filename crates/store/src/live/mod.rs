//! The devices connected to this node, and how they are notified of new messages.

mod inbox;

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use pushbell_protocol::{DeviceId, Dialect};

pub(crate) use self::inbox::Inbox;
pub use self::inbox::Notice;
use crate::mailbox::{Changes, DeviceKey, Hint, NodeId, Presence};

pub(crate) struct ConnectedDevices {
    /// This node's ID, if it is part of a cluster.
    node: Option<NodeId>,
    connected: Mutex<Connected>,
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
            connected: Mutex::default(),
        }
    }

    /// Returns the device's new inbox, and the one that it supersedes.
    pub(crate) fn attach(&self, device: DeviceKey) -> (Arc<Inbox>, Option<Arc<Inbox>>) {
        let inbox = Arc::<Inbox>::default();
        let mut connected = self.connected.lock();
        if connected.closed {
            inbox.ask_to_close();
        }
        let older = connected.inboxes.insert(device, inbox.clone());
        (inbox, older.inspect(|older| older.supersede()))
    }

    pub(crate) fn detach(&self, device: DeviceKey, inbox: &Arc<Inbox>) {
        let inboxes = &mut self.connected.lock().inboxes;
        if inboxes
            .get(&device)
            .is_some_and(|current| Arc::ptr_eq(current, inbox))
        {
            inboxes.remove(&device);
        }
        inbox.mark_released();
    }

    pub(crate) fn count(&self) -> u64 {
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

    /// Passes a committed batch's messages and positions on to the devices that are connected.
    pub(crate) fn deliver(&self, changes: Changes) {
        for (device, number) in changes.connections {
            self.inbox(device)
                .inspect(|inbox| inbox.set_connection_number(number));
        }
        for (device, position) in changes.positions {
            self.inbox(device).inspect(|inbox| inbox.grow(position));
        }
        for arrival in changes.arrivals {
            if let Some(inbox) = self.inbox((arrival.new.device, arrival.recipient.dialect)) {
                inbox.deliver(arrival.previous, arrival.new.message);
            }
        }
    }

    /// Returns whether the device is connected here.
    pub(crate) fn apply_hint(&self, hint: Hint) -> bool {
        let inbox = self.inbox(hint.device);
        inbox.inspect(|inbox| inbox.apply_hint(hint)).is_some()
    }

    pub(crate) fn all(&self) -> Vec<(DeviceKey, Arc<Inbox>)> {
        self.connected.lock().inboxes.clone().into_iter().collect()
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

    /// Asks every connection to close, and returns their inboxes.
    pub(crate) fn close(&self) -> Vec<Arc<Inbox>> {
        let mut connected = self.connected.lock();
        connected.closed = true;
        let inboxes = connected.inboxes.drain().map(|(_, inbox)| inbox);
        inboxes.inspect(|inbox| inbox.ask_to_close()).collect()
    }
}

impl Presence for ConnectedDevices {
    fn node(&self) -> Option<NodeId> {
        self.node
    }

    fn is_connected(&self, device: DeviceKey) -> bool {
        self.connected.lock().inboxes.contains_key(&device)
    }
}
