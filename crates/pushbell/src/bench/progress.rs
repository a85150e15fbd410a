//! Progress bars, which appear only if standard error is a terminal.

use std::time::{Duration, Instant};

use tokio::time::sleep;

use super::Run;
use crate::terminal::progress_bar;

const REFRESH: Duration = Duration::from_millis(200);

/// Shows whichever of the count and the time is nearer its end.
pub(super) async fn of_sending<T>(run: &Run, work: impl Future<Output = T>) -> T {
    let (bar, start) = (progress_bar("Sending", 1000), Instant::now());
    showing(work, || {
        let (sent, delivered) = run
            .tracker
            .with_counts(|counts| (counts.sent, counts.delivered));
        let by_time = start.elapsed().div_duration_f64(run.args.duration);
        let by_count = sent as f64 / f64::from(run.args.messages);
        bar.set_position((by_time.max(by_count) * 1000.0) as u64);
        bar.set_message(format!("{sent} sent, {delivered} delivered"));
    })
    .await
}

pub(super) async fn of_arrivals<T>(run: &Run, work: impl Future<Output = T>) -> T {
    let awaited = || run.tracker.with_counts(|counts| counts.awaited);
    let at_first = awaited();
    let bar = progress_bar("Receiving", at_first);
    showing(work, || {
        bar.set_position(at_first - awaited());
        bar.set_message(format!("{} to come", awaited()));
    })
    .await
}

async fn showing<T>(work: impl Future<Output = T>, refresh: impl Fn()) -> T {
    let mut work = std::pin::pin!(work);
    loop {
        tokio::select! {
            outcome = &mut work => return outcome,
            () = sleep(REFRESH) => refresh(),
        }
    }
}
