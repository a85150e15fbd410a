use std::time::Duration;

use pushbell_protocol::{Dialect, Position};

use crate::cluster::{Hint, NodeId};
use crate::live::{ConnectedDevices, DeviceKey};
use crate::mailbox::messages::NewMessage;

/// What is told, here and to other nodes, once a batch has committed.
#[derive(Default)]
pub(crate) struct AfterCommit {
    pub(crate) arrivals: Vec<Arrival>,
    pub(crate) positions: Vec<(DeviceKey, Position)>,
    /// The numbers of new connections to this node.
    pub(crate) connections: Vec<(DeviceKey, i64)>,
    pub(crate) hints: Vec<(NodeId, Hint)>,
    pub(crate) wakeups_due: bool,
    pub(crate) shipments_due: bool,
    pub(crate) acked: usize,
    pub(crate) expired: usize,
}

/// A new message, and the position that its mailbox was at.
pub(crate) struct Arrival {
    pub(crate) dialect: Dialect,
    pub(crate) previous: Position,
    pub(crate) new: NewMessage,
}

impl AfterCommit {
    pub(crate) fn count(&self, connected: &ConnectedDevices, commit_time: Duration) {
        let mut counts = connected.counts.lock();
        counts.stored += self.arrivals.len() as u64;
        counts.acked += self.acked as u64;
        counts.expired += self.expired as u64;
        counts.commits += 1;
        counts.commit_time += commit_time;
    }

    pub(crate) fn spread(self, connected: &ConnectedDevices) {
        connected.hint_sender.post(self.hints);
        for (holder, connection) in self.connections {
            connected
                .inbox(holder)
                .inspect(|inbox| inbox.number(connection));
        }
        for (holder, position) in self.positions {
            connected
                .inbox(holder)
                .inspect(|inbox| inbox.grow(position));
        }
        for arrival in self.arrivals {
            if let Some(inbox) = connected.inbox((arrival.new.device, arrival.dialect)) {
                inbox.deliver(arrival.previous, arrival.new.message);
            }
        }
        if self.shipments_due {
            connected.shipments_due.notify_waiters();
        }
        if self.wakeups_due {
            connected.wakeups_due.notify_one();
        }
    }
}
