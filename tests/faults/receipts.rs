//! Reads receipts: a sample of them during the faults, and all of them at the end.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use futures_util::{StreamExt, stream};
use tokio::time::sleep;

use super::history::{Id, ReceiptState};
use super::phones::Phones;
use super::workload::{BACKOFF, World};
use crate::support::*;

const SAMPLE_INTERVAL: Duration = Duration::from_millis(10);
/// The sample is drawn from so many of the newest receipts, whose messages may still be on their way.
const RECENT: usize = 50;
const READS_AT_ONCE: usize = 8;

/// Runs until the drain begins.
pub(super) async fn sample(world: Arc<World>, mut rng: Rng) {
    while !world.is_ending() {
        let chosen = {
            let receipts = &world.history().receipts;
            let recent = &receipts[receipts.len().saturating_sub(RECENT)..];
            rng.choice(recent).cloned()
        };
        if let Some((id, url)) = chosen {
            read(&world, id, &world.at_any_node(&url, &mut rng)).await;
        }
        sleep(SAMPLE_INTERVAL).await;
    }
}

/// Reads each receipt until it has an outcome, even if it had one before.
pub(super) async fn await_outcomes(world: &World) {
    let receipts = world.history().receipts.clone();
    let await_outcome = |(id, url): (Id, String)| async move {
        let url = world.at_any_node(&url, &mut Rng::with_seed(id.1));
        while let None | Some(ReceiptState::Open) = read(world, id, &url).await {
            sleep(BACKOFF).await;
        }
    };
    stream::iter(receipts)
        .for_each_concurrent(READS_AT_ONCE, await_outcome)
        .await;
}

/// Records what a receipt says. Returns `None` if the server cannot say now.
async fn read(world: &World, id: Id, url: &str) -> Option<ReceiptState> {
    let reply = world.http.get(url).send().await.ok()?;
    if [429, 503].contains(&reply.status().as_u16()) {
        return None;
    }
    let body: Value = reply.text().await.ok()?.parse().unwrap();
    let state = match body["state"].as_str() {
        Some("stored" | "sent") => ReceiptState::Open,
        Some("delivered") => ReceiptState::Delivered,
        _ => ReceiptState::Other,
    };
    Phones::record_arrivals(world);
    world.history().record_receipt(id, state);
    Some(state)
}
