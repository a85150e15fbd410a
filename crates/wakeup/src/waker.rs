use std::panic::resume_unwind;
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
///
/// # Panics
///
/// If a task that probes a relay panics.
pub async fn keep_waking(store: Store, carriers: Carriers, attempts: u8) {
    let probes: JoinSet<_> = carriers
        .0
        .iter()
        .cloned()
        .map(|carrier| keep_probing(store.clone(), carrier))
        .collect();
    if !probes.is_empty() {
        run_until_a_probe_ends(probes, keep_calling(store, carriers, attempts)).await;
    }
}

/// Without its probe, a relay that has failed once would count as down for good.
async fn run_until_a_probe_ends(mut probes: JoinSet<()>, work: impl Future<Output = ()>) {
    tokio::select! {
        ended = probes.join_next() => {
            if let Some(Err(error)) = ended && error.is_panic() {
                resume_unwind(error.into_panic());
            }
        }
        () = work => {}
    }
}

async fn keep_calling(store: Store, carriers: Carriers, attempts: u8) {
    // A call that panics costs one attempt, like a call that fails. The store schedules the next.
    let mut calls = JoinSet::new();
    loop {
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

#[cfg(test)]
mod tests {
    use std::future::pending;

    use tokio::time::timeout;

    use super::*;

    async fn run_beside_a_healthy_probe(probe: impl Future<Output = ()> + Send + 'static) {
        let mut probes = JoinSet::new();
        probes.spawn(pending());
        probes.spawn(probe);
        let waking = run_until_a_probe_ends(probes, pending());
        let ended = timeout(Duration::from_secs(60), waking).await;
        ended.expect("the probe's end went unnoticed");
    }

    #[tokio::test]
    #[should_panic = "on purpose"]
    async fn a_probe_that_panics_passes_its_panic_on() {
        run_beside_a_healthy_probe(async { panic!("on purpose") }).await;
    }

    #[tokio::test]
    async fn a_probe_that_returns_ends_the_waking() {
        run_beside_a_healthy_probe(async {}).await;
    }
}
