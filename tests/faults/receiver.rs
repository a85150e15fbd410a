//! A device on a WebSocket that acks, skips acks, stalls and moves between nodes.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use futures_util::{SinkExt, StreamExt};
use tokio::time::{sleep, timeout};
use tokio_tungstenite::connect_async_with_config;
use tokio_tungstenite::tungstenite::Message as Frame;

use super::sender::id_in;
use super::workload::{BACKOFF, World};
use crate::support::*;

/// A device that hears nothing for this long moves on, so that no run waits for a retry.
const QUIET: Duration = Duration::from_secs(3);

pub(super) struct Receiver {
    pub(super) world: Arc<World>,
    pub(super) uaid: String,
    /// Each channel's ID, and its number in the history.
    pub(super) channels: Vec<(String, usize)>,
    /// It stays away until the drain, so its messages have to outlast every fault in the store.
    pub(super) is_absent: bool,
    pub(super) rng: Rng,
}

impl Receiver {
    pub(super) async fn run(mut self) {
        while self.is_absent && !self.world.is_ending() {
            sleep(BACKOFF).await;
        }
        // Left open, as by a device that has lost its signal.
        let mut _abandoned = None;
        loop {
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
        let is_draining = self.world.is_ending();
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
                _ if is_draining => {}
                // The next connection repeats the messages whose acks this one has skipped.
                _ if self.world.is_ending() => break,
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

    fn record(&self, notification: Notification) {
        let mut channels = self.channels.iter();
        let own = channels.find(|(id, _)| notification.0["channelID"] == **id);
        let channel = own.map_or(usize::MAX, |&(_, number)| number);
        let id = id_in(&notification.text());
        let version = notification.0["version"].as_str().unwrap();
        self.world.history().record_delivery(channel, id, version);
    }
}
