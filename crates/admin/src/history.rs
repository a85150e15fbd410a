//! This node's last ten minutes, so that a dashboard that has just been opened has something to draw.

use std::collections::VecDeque;
use std::sync::Weak;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use serde::Serialize;
use tokio::time::sleep;

use crate::{AdminState, timestamp};

const INTERVAL: Duration = Duration::from_secs(2);
const MAX_SAMPLES: usize = 300;

#[derive(Default)]
pub(crate) struct History(Mutex<VecDeque<Sample>>);

#[derive(Clone, Serialize)]
pub(crate) struct Sample {
    at: String,
    connections: u64,
    per_second: Rates,
}

#[derive(Clone, Copy, Default, Serialize)]
pub(crate) struct Rates {
    stored: f64,
    acked: f64,
    refused: f64,
}

impl History {
    /// The oldest first.
    pub(crate) fn samples(&self) -> VecDeque<Sample> {
        self.0.lock().clone()
    }

    pub(crate) fn latest_rates(&self) -> Rates {
        self.0
            .lock()
            .back()
            .map(|sample| sample.per_second)
            .unwrap_or_default()
    }
}

pub(crate) async fn record(state: Weak<AdminState>) {
    let (mut before, mut since) = ([0; 3], Instant::now());
    loop {
        sleep(INTERVAL).await;
        let Some(state) = state.upgrade() else {
            return;
        };
        let activity = state.store.activity();
        let totals = [activity.stored, activity.acked, state.refusals.total()];
        let seconds = since.elapsed().as_secs_f64();
        let rate =
            |index: usize| ((totals[index] - before[index]) as f64 / seconds * 10.0).round() / 10.0;
        let [stored, acked, refused] = std::array::from_fn(rate);
        (before, since) = (totals, Instant::now());

        let mut samples = state.history.0.lock();
        if samples.len() == MAX_SAMPLES {
            samples.pop_front();
        }
        samples.push_back(Sample {
            at: timestamp(SystemTime::now()),
            connections: activity.connections,
            per_second: Rates {
                stored,
                acked,
                refused,
            },
        });
    }
}
