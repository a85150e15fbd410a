use std::sync::Arc;
use std::time::{Duration, Instant};

use pushbell_store::Store;
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::{Carrier, Carriers};

const CALLS_AT_ONCE: usize = 512;
const PROBE_INTERVAL: Duration = Duration::from_secs(30);
/// The wait after a relay or the store has failed.
const RETRY_DELAY: Duration = Duration::from_secs(2);

/// Wakes each sleeping device that is sent a message, with at most `attempts` calls to its relay.
/// It runs until it is dropped, or returns at once if there are no carriers.
pub async fn keep_waking(store: Store, carriers: Carriers, attempts: u8) {
    let probes: JoinSet<_> = carriers
        .0
        .iter()
        .cloned()
        .map(|carrier| keep_probing(store.clone(), carrier))
        .collect();
    let mut calls = JoinSet::new();
    while !probes.is_empty() {
        let Ok(due) = store.next_wakeups(attempts).await else {
            sleep(RETRY_DELAY).await;
            continue;
        };
        for address in due {
            // The ranges may have changed since the device fell asleep.
            let Some(carrier) = carriers.covering(&address).cloned() else {
                continue;
            };
            while calls.try_join_next().is_some() {}
            if calls.len() == CALLS_AT_ONCE {
                calls.join_next().await;
            }
            calls.spawn(async move {
                if let Err(error) = carrier.wake(address).await {
                    tracing::warn!(relay = carrier.relay(), error, "a wake-up failed");
                }
            });
        }
    }
}

async fn keep_probing(store: Store, carrier: Arc<Carrier>) {
    let relay = carrier.relay();
    loop {
        if let Err(error) = carrier.probe().await {
            tracing::warn!(
                relay,
                error,
                "the relay does not answer, so its devices stay connected"
            );
            while carrier.probe().await.is_err() {
                sleep(RETRY_DELAY).await;
            }
        }
        tracing::info!(relay, "the relay answers, so its devices may sleep");
        // Wake-ups that were tried while the relay was down reached no device, so they are
        // repeated.
        while store.repeat_wakeups().await.is_err() {
            sleep(RETRY_DELAY).await;
        }
        let mut probed = Instant::now();
        // A failed probe, or a wake-up that cannot reach the relay, ends this loop.
        while carrier.is_reachable() {
            sleep(RETRY_DELAY).await;
            if carrier.is_reachable() && probed.elapsed() >= PROBE_INTERVAL {
                let _ = carrier.probe().await;
                probed = Instant::now();
            }
        }
    }
}
