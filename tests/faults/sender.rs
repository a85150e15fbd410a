//! A sender that posts unique messages to one channel, one after another.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use tokio::time::sleep;

use super::history::{Id, Outcome};
use super::workload::{BACKOFF, World};
use crate::support::*;

/// One message in so many asks for a receipt.
const MESSAGES_PER_RECEIPT: u64 = 10;
/// So many senders retry each message with an idempotency key. More would fill a long run's store with keys.
const RETRYING_SENDERS: usize = 10;

pub(super) struct Sender {
    channel: usize,
    url: String,
    pause: Option<Duration>,
    rng: Rng,
}

impl Sender {
    pub(super) fn new(channel: usize, endpoint: &Endpoint, rng: Rng) -> Self {
        Self {
            channel,
            url: endpoint.url.clone(),
            pause: None,
            rng,
        }
    }

    /// Waits this long after each accepted message.
    pub(super) fn pausing(mut self, pause: Duration) -> Self {
        self.pause = Some(pause);
        self
    }

    /// Returns the first message that is accepted once the run is ending.
    pub(super) async fn run(mut self, world: Arc<World>) -> Id {
        let mut id = (self.channel, 0);
        loop {
            let is_last = world.is_ending();
            world.history().record(id, Outcome::InDoubt);
            let body = format!("{} {} {}", id.0, id.1, "x".repeat(self.rng.usize(..400)));
            let mut outcome = self.send(&world, id, &body).await;
            while self.retries() && outcome != Outcome::Accepted {
                world.history().retries += usize::from(outcome == Outcome::InDoubt);
                sleep(BACKOFF).await;
                outcome = self.send(&world, id, &body).await;
            }
            world.history().record(id, outcome);
            match (outcome, self.pause) {
                (Outcome::Accepted, _) if is_last => return id,
                (Outcome::Accepted, None) => {}
                (Outcome::Accepted, Some(pause)) => sleep(pause).await,
                (Outcome::Refused | Outcome::InDoubt, _) => sleep(BACKOFF).await,
            }
            id.1 += 1;
        }
    }

    fn retries(&self) -> bool {
        self.channel % 2 == 1 && self.channel / 2 < RETRYING_SENDERS
    }

    async fn send(&mut self, world: &World, id @ (_, number): Id, body: &str) -> Outcome {
        let mut request = world
            .http
            .post(world.at_any_node(&self.url, &mut self.rng))
            .header("ttl", 3600)
            .header("content-encoding", "aes128gcm")
            .body(body.to_owned());
        if self.retries() && !world.omits_keys() {
            request = request.header("idempotency-key", number);
        }
        let wants_receipt = number % MESSAGES_PER_RECEIPT == 0;
        if wants_receipt {
            request = request.header("prefer", "respond-async");
        }
        let Ok(reply) = request.send().await else {
            return Outcome::InDoubt;
        };
        match (reply.status().as_u16(), wants_receipt) {
            (201, false) => Outcome::Accepted,
            (202, true) => {
                let link = reply.headers()["link"].to_str().unwrap();
                let url = link.split(['<', '>']).nth(1).unwrap();
                world.history().receipts.push((id, url.to_owned()));
                Outcome::Accepted
            }
            (429, _) => Outcome::Refused,
            (503, _) => Outcome::InDoubt,
            _ => {
                world.history().false_goodbyes += 1;
                Outcome::InDoubt
            }
        }
    }
}

/// The message that a body names.
pub(super) fn id_in(body: &str) -> Option<Id> {
    let mut words = body.split(' ');
    Some((words.next()?.parse().ok()?, words.next()?.parse().ok()?))
}
