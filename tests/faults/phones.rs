//! Bridged phones. A message has arrived at one once the stand-in for Apple has taken it.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use pushbell_protocol::base64url;
use tokio::time::sleep;

use super::sender::id_in;
use super::workload::World;
use crate::support::*;

/// It shows a certificate. The other bridges sign the time, which the vendor refuses from a wrong clock.
const BRIDGE: &str = "apns/legacy";
const TICK: Duration = Duration::from_millis(50);

/// A vendor, and the flags that make a server forward to it.
pub(super) struct Bridge {
    vendor: Arc<Vendor>,
    setting: String,
}

impl Bridge {
    pub(super) async fn start() -> Self {
        let vendor = Arc::new(Vendor::start().await);
        let setting = vendor.bridges();
        Self { vendor, setting }
    }

    pub(super) fn flags(&self) -> [&str; 4] {
        ["--bridge", &self.setting, "--bridge-retry", "20ms"]
    }

    pub(super) async fn register(&self, server: &Server, count: usize) -> Phones {
        let mut registered = Vec::new();
        for number in 0..count {
            let token = format!("{number:016x}");
            let (_, endpoint) = Phone::register(server, BRIDGE, &token).await;
            registered.push((token, endpoint));
        }
        Phones {
            vendor: self.vendor.clone(),
            registered,
        }
    }
}

pub(super) struct Phones {
    vendor: Arc<Vendor>,
    /// Each phone's token and only channel. Its index is the channel's number in the history.
    registered: Vec<(String, Endpoint)>,
}

impl Phones {
    /// A bridge forwards one message at a time to each phone, so it could not keep up with a sender who
    /// never pauses.
    pub(super) const SEND_INTERVAL: Duration = Duration::from_millis(20);

    pub(super) fn endpoints(&self) -> impl Iterator<Item = &Endpoint> {
        self.registered.iter().map(|(_, endpoint)| endpoint)
    }

    /// Keeps the history up to date, and has the vendor fail a request about twice a second.
    pub(super) async fn run(world: Arc<World>, mut rng: Rng) {
        let phones = &world.phones;
        let mut arrivals = vec![0; phones.registered.len()];
        loop {
            Self::record_arrivals(&world);
            if let Some(phone) = rng.choice(0..arrivals.len())
                && rng.u32(..10) == 0
            {
                let count = world
                    .history()
                    .arrived
                    .iter()
                    .filter(|id| id.0 == phone)
                    .count();
                // Only after an arrival, or the bridge's backoff could grow without end.
                if std::mem::replace(&mut arrivals[phone], count) < count {
                    let failure = Behaviour::Fail(503, "ServiceUnavailable", None);
                    phones.vendor.plan(&phones.registered[phone].0, [failure]);
                }
            }
            sleep(TICK).await;
        }
    }

    /// On return, the history has all that the vendor had taken at the call.
    pub(super) fn record_arrivals(world: &World) {
        let Self { vendor, registered } = &world.phones;
        let mut history = world.history();
        for message in vendor.books().taken.drain(..) {
            let mut tokens = registered.iter().map(|(token, _)| token);
            let channel = tokens.position(|token| message["token"] == **token);
            let body = base64url::decode(message["fields"]["body"].as_str().unwrap()).unwrap();
            let id = id_in(&String::from_utf8_lossy(&body));
            let version = message["fields"]["ver"].as_str().unwrap();
            history.record_delivery(channel.unwrap_or(usize::MAX), id, version);
        }
    }
}
