//! Senders that post unique messages, and devices that ack, stall and move.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use fastrand::Rng;
use futures_util::{SinkExt, StreamExt};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_tungstenite::connect_async_with_config;
use tokio_tungstenite::tungstenite::Message as Frame;

use uuid::Uuid;

use super::history::{History, Id, Outcome};
use crate::support::*;

const CHANNELS_PER_DEVICE: usize = 2;
const BACKOFF: Duration = Duration::from_millis(100);
/// A device that hears nothing for this long moves on, so that no run waits for a retry.
const QUIET: Duration = Duration::from_secs(3);

/// What all senders and devices share.
struct World {
    sockets: Vec<String>,
    endpoints: Vec<String>,
    history: Mutex<History>,
    is_ending: AtomicBool,
}

pub(super) struct Workload {
    world: Arc<World>,
    tasks: JoinSet<()>,
}

impl Workload {
    /// `sockets` and `endpoints` are the base URLs of the nodes for each side.
    pub(super) async fn start(
        sockets: Vec<String>,
        endpoints: Vec<String>,
        devices: usize,
        rng: &mut Rng,
    ) -> Self {
        let world = Arc::new(World {
            sockets,
            endpoints,
            history: Mutex::default(),
            is_ending: false.into(),
        });
        let http = http_client()
            .pool_max_idle_per_host(usize::MAX)
            .build()
            .unwrap();
        let mut subscribed = Vec::new();
        for _ in 0..devices {
            let mut device = Device::connect(&world.sockets[0]).await.greeted().await;
            let channels: [_; CHANNELS_PER_DEVICE] =
                [device.subscribe().await, device.subscribe().await];
            subscribed.push((device.uaid, channels));
        }
        let mut tasks = JoinSet::new();
        for (index, (uaid, channels)) in subscribed.into_iter().enumerate() {
            let numbered: Vec<_> = (index * CHANNELS_PER_DEVICE..).zip(channels).collect();
            for (number, endpoint) in &numbered {
                let path = endpoint.url.replace(PUBLIC_URL, "");
                tasks.spawn(send(world.clone(), http.clone(), *number, path, rng.fork()));
            }
            let channels = numbered
                .into_iter()
                .map(|(number, endpoint)| (endpoint.channel, number))
                .collect();
            tasks.spawn(
                Receiver {
                    world: world.clone(),
                    uaid,
                    channels,
                    is_absent: index == 0,
                    ended: HashSet::new(),
                    rng: rng.fork(),
                }
                .run(),
            );
        }
        Self { world, tasks }
    }

    pub(super) fn accepted(&self) -> usize {
        self.world.history().accepted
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

    /// Each channel gets a last message, and each device stays until it has seen its own.
    pub(super) async fn drain(self) -> History {
        self.world.is_ending.store(true, Ordering::Relaxed);
        let finished = timeout(Duration::from_secs(180), self.tasks.join_all()).await;
        let history = std::mem::take(&mut *self.world.history());
        assert!(
            finished.is_ok(),
            "the drain did not end: {:?}",
            history.check()
        );
        history
    }
}

impl World {
    fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock().unwrap()
    }

    fn is_ending(&self) -> bool {
        self.is_ending.load(Ordering::Relaxed)
    }
}

async fn send(
    world: Arc<World>,
    http: reqwest::Client,
    channel: usize,
    path: String,
    mut rng: Rng,
) {
    for number in 0.. {
        let is_last = world.is_ending();
        let body = format!(
            "{channel} {number} {is_last} {}",
            "x".repeat(rng.usize(..400))
        );
        let url = format!("{}{path}", rng.choice(&world.endpoints).unwrap());
        let request = http
            .post(url)
            .header("ttl", 3600)
            .header("content-encoding", "aes128gcm");
        world.history().record((channel, number), Outcome::InDoubt);
        match request
            .body(body)
            .send()
            .await
            .map(|reply| reply.status().as_u16())
        {
            Ok(201) => {
                world.history().record((channel, number), Outcome::Accepted);
                if is_last {
                    return;
                }
                continue;
            }
            Ok(429) => world.history().record((channel, number), Outcome::Refused),
            Ok(503) | Err(_) => {}
            Ok(_) => world.history().false_goodbyes += 1,
        }
        sleep(BACKOFF).await;
    }
}

struct Receiver {
    world: Arc<World>,
    uaid: String,
    channels: Vec<(String, usize)>,
    /// It stays away until the drain, so its messages have to outlast every fault in the store.
    is_absent: bool,
    /// The last messages that it has seen. One that was in doubt may have a successor.
    ended: HashSet<Id>,
    rng: Rng,
}

impl Receiver {
    async fn run(mut self) {
        while self.is_absent && !self.world.is_ending() {
            sleep(BACKOFF).await;
        }
        // Left open, as by a device that has lost its signal.
        let mut _abandoned = None;
        while !self.has_seen_all() {
            let url = self.rng.choice(&self.world.sockets).unwrap();
            let Ok((mut socket, _)) = connect_async_with_config(url, None, true).await else {
                sleep(BACKOFF).await;
                continue;
            };
            match self.converse(&mut socket).await {
                None => sleep(BACKOFF).await,
                Some(()) if self.rng.bool() => _abandoned = Some(socket),
                Some(()) => {}
            }
        }
    }

    /// Returns `None` if the connection breaks, rather than the device moving on.
    async fn converse(&mut self, socket: &mut Socket) -> Option<()> {
        let hello = json!({ "messageType": "hello", "uaid": self.uaid });
        socket.send(Frame::text(hello.to_string())).await.ok()?;
        while let Ok(frame) = timeout(QUIET, socket.next()).await {
            let frame: Value = serde_json::from_str(frame?.ok()?.to_text().ok()?).ok()?;
            if frame["messageType"] == "hello" {
                self.world.history().false_goodbyes += usize::from(frame["uaid"] != self.uaid);
                continue;
            }
            let update = json!({ "channelID": frame["channelID"], "version": frame["version"] });
            self.record(Notification(frame));
            match self.rng.u32(..1000) {
                0..5 => break,
                5..10 => sleep(Duration::from_millis(self.rng.u64(..1500))).await,
                10..20 => continue,
                _ => {}
            }
            let ack = json!({ "messageType": "ack", "updates": [update] });
            socket.send(Frame::text(ack.to_string())).await.ok()?;
        }
        Some(())
    }

    fn record(&mut self, notification: Notification) {
        let own = self
            .channels
            .iter()
            .find(|(id, _)| notification.0["channelID"] == **id);
        let text = notification.text();
        let mut words = text.split(' ');
        let id = (|| Some((words.next()?.parse().ok()?, words.next()?.parse().ok()?)))();
        self.ended
            .extend(id.filter(|_| words.next() == Some("true")));
        self.world
            .history()
            .deliveries
            .push((own.map_or(usize::MAX, |&(_, number)| number), id));
    }

    fn has_seen_all(&self) -> bool {
        let history = self.world.history();
        let is_final = |id: &&Id| history.sent.get(id) == Some(&Outcome::Accepted);
        self.ended.iter().filter(is_final).count() == CHANNELS_PER_DEVICE
    }
}
