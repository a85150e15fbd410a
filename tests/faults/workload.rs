//! Starts the senders, devices, phones and receipt reader of a run, and drains them at its end.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use fastrand::Rng;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use uuid::Uuid;

use super::history::{History, Id};
use super::phones::Phones;
use super::receipts;
use super::receiver::Receiver;
use super::sender::Sender;
use crate::support::*;

const CHANNELS_PER_DEVICE: usize = 2;
pub(super) const BACKOFF: Duration = Duration::from_millis(100);

/// What all actors share.
pub(super) struct World {
    pub(super) sockets: Vec<String>,
    endpoints: Vec<String>,
    pub(super) http: reqwest::Client,
    pub(super) phones: Phones,
    history: Mutex<History>,
    is_ending: AtomicBool,
    omits_keys: AtomicBool,
}

pub(super) struct Workload {
    world: Arc<World>,
    /// Each ends with the last message that was accepted from it.
    senders: JoinSet<Id>,
    receipt_reader: JoinSet<()>,
    /// They run until they are aborted.
    receivers: JoinSet<()>,
}

impl Workload {
    /// `sockets` and `endpoints` are the base URLs of the nodes for each side.
    pub(super) async fn start(
        sockets: Vec<String>,
        endpoints: Vec<String>,
        devices: usize,
        phones: Phones,
        rng: &mut Rng,
    ) -> Self {
        let http = http_client().pool_max_idle_per_host(usize::MAX);
        let world = Arc::new(World {
            sockets,
            endpoints,
            http: http.build().unwrap(),
            phones,
            history: Mutex::default(),
            is_ending: false.into(),
            omits_keys: false.into(),
        });
        let (mut senders, mut receivers) = (Vec::new(), Vec::new());
        // The phones' channels have the first numbers.
        for endpoint in world.phones.endpoints() {
            let sender = Sender::new(senders.len(), endpoint, rng.fork());
            senders.push(sender.pausing(Phones::SEND_INTERVAL));
        }
        for index in 0..devices {
            let mut device = Device::connect(&world.sockets[0]).await.greeted().await;
            let mut channels = Vec::new();
            for _ in 0..CHANNELS_PER_DEVICE {
                let (number, endpoint) = (senders.len(), device.subscribe().await);
                senders.push(Sender::new(number, &endpoint, rng.fork()));
                channels.push((endpoint.channel, number));
            }
            receivers.push(Receiver {
                world: world.clone(),
                uaid: device.uaid,
                channels,
                is_absent: index == 0,
                rng: rng.fork(),
            });
        }
        let mut receivers = JoinSet::from_iter(receivers.into_iter().map(Receiver::run));
        receivers.spawn(Phones::run(world.clone(), rng.fork()));
        Self {
            senders: JoinSet::from_iter(senders.into_iter().map(|s| s.run(world.clone()))),
            receipt_reader: JoinSet::from_iter([receipts::sample(world.clone(), rng.fork())]),
            receivers,
            world,
        }
    }

    pub(super) fn accepted(&self) -> usize {
        self.world.history().accepted
    }

    pub(super) fn stored_twice(&self) -> usize {
        self.world.history().check().0.stored_twice
    }

    /// From now on, senders retry without their idempotency keys.
    pub(super) fn omit_keys(&self) {
        self.world.omits_keys.store(true, Ordering::Relaxed);
    }

    /// Exempts the messages that are under way during `fault` from the check of their order.
    pub(super) async fn excuse_order_during(&self, fault: impl Future<Output = ()>) {
        let arrived = self.world.history().arrived.clone();
        fault.await;
        let history = &mut *self.world.history();
        let under_way = history.sent.keys().filter(|id| !arrived.contains(id));
        history.may_be_late.extend(under_way);
    }

    /// The workload's devices would get around a node that never recovers, by moving. These stay put.
    pub(super) async fn assert_every_pair_of_nodes_delivers(&self) {
        for socket in &self.world.sockets {
            let mut device = Device::connect(socket).await.greeted().await;
            let (channel, mut reply) = (Uuid::new_v4().to_string(), Value::Null);
            eventually("a register works", async || {
                reply = device.register(&channel, None).await;
                reply["status"] == 200
            })
            .await;
            for node in &self.world.endpoints {
                let endpoint = Endpoint::new(
                    &channel,
                    &reply["pushEndpoint"]
                        .as_str()
                        .unwrap()
                        .replace(PUBLIC_URL, node),
                );
                eventually("a push works", async || {
                    endpoint.push(&**node).send().await.status == 201
                })
                .await;
                while device.take().await.text() != *node {}
            }
        }
    }

    /// Each channel gets a last message. The devices stay until all of those have arrived, and the
    /// receipts have their outcomes.
    pub(super) async fn drain(mut self) -> History {
        let world = &self.world;
        world.is_ending.store(true, Ordering::Relaxed);
        let drain = async {
            self.receipt_reader.join_all().await;
            for last in self.senders.join_all().await {
                while !world.history().has_arrived(last) {
                    sleep(BACKOFF).await;
                }
            }
            receipts::await_outcomes(world).await;
        };
        let drained = tokio::select! {
            drained = timeout(Duration::from_secs(180), drain) => drained,
            ended = self.receivers.join_next() => panic!("a receiver has ended: {ended:?}"),
        };
        self.receivers.shutdown().await;
        let history = std::mem::take(&mut *world.history());
        assert!(
            drained.is_ok(),
            "the drain did not end: {:?}",
            history.check()
        );
        history
    }
}

impl World {
    pub(super) fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock().unwrap()
    }

    pub(super) fn is_ending(&self) -> bool {
        self.is_ending.load(Ordering::Relaxed)
    }

    pub(super) fn omits_keys(&self) -> bool {
        self.omits_keys.load(Ordering::Relaxed)
    }

    /// A URL that the server has issued, at a random endpoint node.
    pub(super) fn at_any_node(&self, url: &str, rng: &mut Rng) -> String {
        url.replace(PUBLIC_URL, rng.choice(&self.endpoints).unwrap())
    }
}
