//! Which node of a cluster holds each device. Outside a cluster, none of this writes anything.

use pushbell_protocol::{DeviceId, Dialect, Position};

use super::BatchState;
use crate::cluster::{Hint, NodeId};
use crate::live::ConnectedDevices;
use crate::mailbox::devices::Device;

impl BatchState {
    pub(crate) fn is_connected(
        &self,
        id: DeviceId,
        device: &Device,
        connected: &ConnectedDevices,
    ) -> bool {
        self.is_held_elsewhere(device) || connected.is_connected((id, device.dialect))
    }

    pub(crate) fn is_held_elsewhere(&self, device: &Device) -> bool {
        device.node_is_alive && self.other_node(device).is_some()
    }

    /// Tells the device's node, if that is another. One that seems dead is told too, in case it is not.
    pub(crate) fn hint(&mut self, id: DeviceId, device: &Device, previous: Option<Position>) {
        if let Some(node) = self.other_node(device) {
            let hint = Hint {
                previous,
                ..Hint::of(id, device)
            };
            self.after_commit.hints.push((node, hint));
        }
    }

    /// Tells the device's node that a newer connection is coming.
    pub(crate) fn ask_node_to_release(&mut self, id: DeviceId, mut device: Device) {
        device.connection += 1;
        self.hint(id, &device, None);
    }

    /// Routes a device to this node.
    pub(crate) fn take_over(&mut self, id: DeviceId) {
        let Some(mut device) = self.devices.get(&id).filter(|_| self.node.is_some()) else {
            return;
        };
        self.ask_node_to_release(id, device);
        device.connection += 1;
        device.node = self.node;
        self.devices.put(id, device);
        self.after_commit
            .connections
            .push(((id, device.dialect), device.connection));
    }

    /// Routes a device to this node if its first channel has just created it.
    pub(crate) fn note_register(&mut self, id: DeviceId, is_new: bool) {
        match self
            .devices
            .get(&id)
            .filter(|device| device.dialect != Dialect::Rest)
        {
            Some(_) if is_new => self.take_over(id),
            // The commit that created it may have seemed to fail, and so told its socket nothing.
            Some(device) if device.node.is_some() && device.node == self.node => {
                self.after_commit
                    .connections
                    .push(((id, device.dialect), device.connection));
            }
            _ => {}
        }
    }

    pub(crate) fn leave(&mut self, id: DeviceId, connected: &ConnectedDevices) {
        let has_left = |device: Device| {
            device.node == self.node && !connected.is_connected((id, device.dialect))
        };
        if self.devices.get(&id).is_some_and(has_left) {
            self.devices.update(&id, |device| device.node = None);
        }
    }

    fn other_node(&self, device: &Device) -> Option<NodeId> {
        device.node.filter(|&node| Some(node) != self.node)
    }
}
