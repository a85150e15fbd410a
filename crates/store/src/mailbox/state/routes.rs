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

/// Tells another node where one of its devices stands. Both numbers only rise, so a late or repeated
/// hint does no harm.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Hint {
    pub(crate) device: DeviceKey,
    pub(crate) position: Position,
    /// Any connection with a lower number has been superseded.
    pub(crate) connection: i64,
    /// The position before, if the only news is one message at `position`.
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

    /// Tells the device's node, if that is another. A node that seems dead is told too, in case it is not.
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

    /// Tells the device's connection, on any node, to read its mailbox.
    pub(crate) fn announce(&mut self, id: DeviceId) {
        if let Some(device) = self.devices.get(&id) {
            self.changes
                .positions
                .push(((id, device.dialect), device.position));
            self.hint(id, &device, None);
        }
    }

    /// Tells the device's node that a newer connection is coming.
    pub(crate) fn ask_node_to_release(&mut self, id: DeviceId, mut device: Device) {
        device.connection += 1;
        self.hint(id, &device, None);
    }

    /// Routes a device to this node.
    pub(crate) fn take_over(&mut self, id: DeviceId) {
        let Some((mut device, node)) = self.devices.get(&id).zip(self.presence.node()) else {
            return;
        };
        self.ask_node_to_release(id, device);
        device.connection += 1;
        device.node = Some(node);
        self.devices.put(id, device);
        self.changes
            .connections
            .push(((id, device.dialect), device.connection));
    }

    /// Routes a device to this node if its first channel has just created it.
    pub(super) fn route_after_register(&mut self, id: DeviceId, is_new: bool) {
        match self.devices.get(&id) {
            Some(_) if is_new => self.take_over(id),
            // The commit that created the device may have seemed to fail, so repeat its number.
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
