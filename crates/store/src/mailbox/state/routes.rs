//! Which node holds each device's connection. Outside a cluster, no route is stored.

use pushbell_protocol::{DeviceId, Position};

use super::BatchState;
use crate::mailbox::devices::{Device, DeviceKey, NodeId};

/// This node's connections.
pub(crate) trait Presence: Send + Sync {
    /// This node's ID, if it is part of a cluster.
    fn node(&self) -> Option<NodeId>;

    fn is_connected(&self, device: DeviceKey) -> bool;
}

/// Gives another node the position and connection number of one of its devices. Both numbers only
/// rise, so a late or repeated hint is harmless.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Hint {
    pub(crate) device: DeviceKey,
    pub(crate) position: Position,
    /// Any connection with a lower number has been superseded.
    pub(crate) connection: i64,
    /// The previous position, if the only change is one new message at `position`.
    pub(crate) previous: Option<Position>,
}

impl Hint {
    pub(crate) fn of(id: DeviceId, device: &Device) -> Self {
        Self {
            device: (id, device.dialect),
            position: device.position,
            connection: device.connection,
            previous: None,
        }
    }
}

impl BatchState {
    /// Whether the device is connected to any live node.
    pub(super) fn is_connected(&self, id: DeviceId, device: &Device) -> bool {
        self.is_connected_elsewhere(device) || self.presence.is_connected((id, device.dialect))
    }

    pub(crate) fn is_connected_elsewhere(&self, device: &Device) -> bool {
        device.node_is_alive && self.other_node(device).is_some()
    }

    /// Queues a hint if the device is routed to another node, even one that seems dead: it may not
    /// be.
    pub(super) fn hint(&mut self, id: DeviceId, device: &Device, previous: Option<Position>) {
        if let Some(node) = self.other_node(device) {
            self.changes.hints.push((
                node,
                Hint {
                    previous,
                    ..Hint::of(id, device)
                },
            ));
        }
    }

    /// Notifies the device's connection, on any node, to read its mailbox.
    pub(crate) fn announce(&mut self, id: DeviceId) {
        if let Some(device) = self.devices.get(&id) {
            self.changes
                .positions
                .push(((id, device.dialect), device.position));
            self.hint(id, &device, None);
        }
    }

    /// Hints a higher connection number to the device's node, which then closes the old connection.
    pub(crate) fn ask_node_to_release(&mut self, id: DeviceId, mut device: Device) {
        device.connection += 1;
        self.hint(id, &device, None);
    }

    /// Routes a device to this node. Its connection gets a number, which also says that it is stored.
    pub(crate) fn take_over(&mut self, id: DeviceId) {
        let Some(mut device) = self.devices.get(&id) else {
            return;
        };
        if let Some(node) = self.presence.node() {
            self.ask_node_to_release(id, device);
            device.connection += 1;
            device.node = Some(node);
            self.devices.put(id, device);
        }
        self.changes
            .connections
            .push(((id, device.dialect), device.connection));
    }

    /// Repeats a takeover whose commit a failover has lost.
    pub(crate) fn restore_route(&mut self, id: DeviceId, connection: i64) {
        let Some(mut device) = self.devices.get(&id) else {
            return;
        };
        if device.has_lost_route(connection) && self.presence.is_connected((id, device.dialect)) {
            device.connection = connection;
            self.devices.put(id, device);
            self.take_over(id);
            // Other nodes have sent no hints since the failover.
            self.announce(id);
        }
    }

    /// Routes a device to this node if its first channel has just created it.
    pub(super) fn route_after_register(&mut self, id: DeviceId, is_new: bool) {
        match self.devices.get(&id) {
            Some(_) if is_new => self.take_over(id),
            // The commit that created the device may have been reported as failed, so pass on the
            // connection number again.
            Some(device) if device.node.is_some() && device.node == self.presence.node() => {
                self.changes
                    .connections
                    .push(((id, device.dialect), device.connection));
            }
            _ => {}
        }
    }

    /// Clears the route of a device that is no longer connected to this node.
    pub(crate) fn clear_route(&mut self, id: DeviceId) {
        let presence = &self.presence;
        self.devices.update(&id, |device| {
            if device.node == presence.node() && !presence.is_connected((id, device.dialect)) {
                device.node = None;
            }
        });
    }

    fn other_node(&self, device: &Device) -> Option<NodeId> {
        device
            .node
            .filter(|&node| Some(node) != self.presence.node())
    }
}
