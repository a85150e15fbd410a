//! The rules of the mailbox, applied in memory to the rows that one batch has locked.

pub(crate) mod after_commit;
pub(crate) mod channels;
pub(crate) mod devices;
pub(crate) mod messages;
pub(crate) mod quota;
pub(crate) mod routes;

use std::collections::{HashMap, HashSet, VecDeque};

use pushbell_protocol::{ChannelId, DeviceId, MessageRef, Position};

use self::after_commit::AfterCommit;
use super::channels::Channel;
use super::columns::ChannelKey;
use super::devices::Device;
use super::messages::{QuotaUse, Slot};
use super::rows::TrackedRows;
use crate::cluster::NodeId;
use crate::features::apps::feedback::sql::FeedbackEntry;
use crate::features::receipts::writes::Receipts;
use crate::options::Limits;

pub(crate) struct BatchState {
    limits: Limits,
    node: Option<NodeId>,
    pub(crate) now: i64,
    pub(crate) devices: TrackedRows<DeviceId, Device>,
    pub(crate) channels: TrackedRows<ChannelKey, Channel>,
    pub(crate) slots: HashMap<Slot, QuotaUse>,
    /// For channels that may overflow, the messages that would have to go first.
    pub(crate) oldest: HashMap<ChannelKey, VecDeque<QuotaUse>>,
    pub(crate) failures: Vec<FeedbackEntry>,
    pub(crate) taken_ids: HashSet<ChannelId>,
    /// When recovery mode began, if it is on and the batch names something that is missing.
    pub(crate) recovering_since: Option<i64>,
    /// These may include some of the arrivals.
    pub(crate) replaced: HashSet<MessageRef>,
    pub(crate) fell_asleep: HashMap<DeviceId, String>,
    pub(crate) awoke: Vec<DeviceId>,
    pub(crate) to_wake: Vec<DeviceId>,
    /// Bridged devices, each with the time at which its new message expires.
    pub(crate) to_ship: Vec<(DeviceId, Option<i64>)>,
    pub(crate) receipts: Receipts,
    pub(crate) after_commit: AfterCommit,
}

impl BatchState {
    pub(crate) fn new(
        devices: Vec<(DeviceId, Device)>,
        limits: Limits,
        node: Option<NodeId>,
        now: i64,
    ) -> Self {
        Self {
            limits,
            node,
            now,
            devices: TrackedRows::new(devices),
            channels: TrackedRows::new([]),
            slots: HashMap::new(),
            oldest: HashMap::new(),
            failures: Vec::new(),
            taken_ids: HashSet::new(),
            recovering_since: None,
            replaced: HashSet::new(),
            fell_asleep: HashMap::new(),
            awoke: Vec::new(),
            to_wake: Vec::new(),
            to_ship: Vec::new(),
            receipts: Receipts::default(),
            after_commit: AfterCommit::default(),
        }
    }

    /// Hands out a device's next position.
    pub(crate) fn advance(&self, device: &mut Device) -> Position {
        device.position = Position(self.now.max(device.position.0 + 1));
        device.position
    }
}
