//! Deletes what has expired, in slices small enough not to hold up other writes.

use std::time::Duration;

use parking_lot::Mutex;
use pushbell_protocol::receipt::ReceiptState;
use pushbell_protocol::{DeviceId, MessageRef};
use tokio::time::sleep;

use super::writes::ROWS_PER_DELETION;
use super::{Delete, Store};
use crate::clock::Timeline;
use crate::db::Connection;
use crate::error::Error;
use crate::mailbox::messages::ExpiredMessage;
use crate::mailbox::{BatchState, device_timeline, devices, messages};
use crate::writer::Write;

/// Reads never return an expired message, so this only sets how soon its quota is free again.
const MESSAGE_INTERVAL: Duration = Duration::from_secs(1);
/// After a long downtime, each pass reads past many messages that it may not delete yet.
const PAUSE_PER_SKIPPED_SLICE: Duration = Duration::from_millis(20);
const SHORTEST_BACKOFF: Duration = Duration::from_secs(1);
const LONGEST_BACKOFF: Duration = Duration::from_secs(16);
pub(crate) const SLICE: i64 = 256;
/// Deleting a device deletes all its rows, so each write takes only this many.
pub(crate) const DEVICES_PER_WRITE: usize = 8;

pub(crate) fn start(store: &Store) {
    store.spawn("message expiry", |store| async move {
        repeat(MESSAGE_INTERVAL, || expire_messages(&store)).await;
    });
    store.spawn("device expiry", |store| async move {
        repeat(store.limits().seen_resolution(), || expire_devices(&store)).await;
    });
    store.spawn("housekeeping", |store| async move {
        let pass = async || {
            store.rates().forget_idle();
            store.database().checkpoint().await?;
            store.writer().finish_checkpoint();
            Ok(())
        };
        repeat(MESSAGE_INTERVAL, pass).await;
    });
}

/// Runs `pass` repeatedly, `interval` apart. After a failure it waits 1 s instead, doubling up to 16 s.
pub(crate) async fn repeat<F>(interval: Duration, pass: impl Fn() -> F)
where
    F: Future<Output = Result<(), Error>>,
{
    let mut backoff = Duration::ZERO;
    loop {
        backoff = match pass().await {
            Ok(()) => Duration::ZERO,
            Err(error) => {
                // Debug level, since failing requests already log an outage.
                tracing::debug!(%error, "expiry was put off");
                next_backoff(backoff)
            }
        };
        sleep(if backoff.is_zero() { interval } else { backoff }).await;
    }
}

fn next_backoff(last: Duration) -> Duration {
    (last * 2).clamp(SHORTEST_BACKOFF, LONGEST_BACKOFF)
}

/// Deletes the rows that `find` returns, until it returns none. Fails if it returns the same rows
/// twice in a row.
pub(crate) async fn delete_all<T, F, D>(
    find: impl Fn() -> F,
    delete: impl Fn(Vec<T>) -> D,
) -> Result<(), Error>
where
    T: Clone + PartialEq,
    F: Future<Output = Result<Vec<T>, Error>>,
    D: Future<Output = Result<(), Error>>,
{
    let mut deleted = Vec::new();
    loop {
        let found = find().await?;
        if found.is_empty() {
            return Ok(());
        }
        if found == deleted {
            tracing::warn!(
                rows = found.len(),
                "expired rows are still there after their deletion"
            );
            return Err(Error::from_text("expiry made no progress"));
        }
        deleted.clone_from(&found);
        delete(found).await?;
    }
}

async fn expire_messages(store: &Store) -> Result<(), Error> {
    let scan = Mutex::new(ExpiryScan {
        from: i64::MIN,
        skipped_slices: 0,
    });
    let delete = |expired| {
        store
            .writer()
            .write(Delete::Messages(expired, ReceiptState::Expired))
    };
    delete_all(|| find_expired(store, &scan), delete).await?;
    sleep(PAUSE_PER_SKIPPED_SLICE * scan.into_inner().skipped_slices).await;
    Ok(())
}

/// How far a pass has got through the messages, in the order of their expiry.
struct ExpiryScan {
    from: i64,
    skipped_slices: u32,
}

/// The next slice of messages to delete. Skips devices that another transaction has locked. Also skips
/// messages that would still be live without the timeline's gaps: reads do not return them, but they become
/// deliverable again if the clock is corrected.
async fn find_expired(store: &Store, scan: &Mutex<ExpiryScan>) -> Result<Vec<MessageRef>, Error> {
    loop {
        let timeline = store.clock().timeline();
        let span = scan.lock().from..=timeline.now;
        let find = async move |db: &mut _| messages::expired(db, span, SLICE).await;
        let slice = store.database().with_connection(find).await?;
        let Some(last) = slice.last().map(|last| last.expires_at) else {
            return Ok(Vec::new());
        };
        let may_delete = |expired: ExpiredMessage| {
            let is_due = deletion_time(&timeline, &expired) <= timeline.now;
            Some(expired.message)
                .filter(|message| is_due && !store.writer().is_blocked(message.device))
        };
        let due = Vec::from_iter(slice.into_iter().filter_map(may_delete));
        let mut scan = scan.lock();
        if !due.is_empty() {
            scan.from = last;
            return Ok(due);
        }
        scan.from = last + 1;
        scan.skipped_slices += 1;
    }
}

/// A position is the time at which its message was stored, unless a clock that was ahead has raised
/// the device's positions. A sender's date may have been set before any gap.
fn deletion_time(timeline: &Timeline, expired: &ExpiredMessage) -> i64 {
    let (stored_at, expires_at) = (expired.message.position.0, expired.expires_at);
    match stored_at < expires_at && !expired.may_be_dated {
        true => timeline.deadline(stored_at, expires_at),
        false => timeline.latest_deadline(expires_at),
    }
}

/// Scans the whole table, because an index on `seen_at` would cost the writes more than the scan
/// costs.
async fn expire_devices(store: &Store) -> Result<(), Error> {
    let mut connected = store.connected().devices();
    connected.retain(|&id| !store.writer().is_blocked(id));
    for slice in connected.chunks(SLICE as usize) {
        store.writer().write(MarkSeen(slice.to_vec())).await?;
    }
    let mut forgotten = 0;
    let result = forget_absent_devices(store, &mut forgotten).await;
    if forgotten > 0 {
        tracing::info!(
            devices = forgotten,
            "forgot devices that were away for longer than --device-expiry"
        );
    }
    result
}

async fn forget_absent_devices(store: &Store, forgotten: &mut usize) -> Result<(), Error> {
    let own = store.clock().timeline();
    let read = async move |db: &mut _| device_timeline::read(db, &own).await;
    let timeline = store.database().with_connection(read).await?;
    let cutoff = |timeline: Timeline| timeline.cutoff(store.limits().longest_unseen());
    let cutoff = cutoff(timeline).min(cutoff(store.clock().timeline()));
    let mut after = DeviceId::FIRST;
    loop {
        let scan = async move |db: &mut _| devices::scan(db, after, SLICE).await;
        let mut slice = store.database().with_connection(scan).await?;
        let Some(&(last, _)) = slice.last() else {
            return Ok(());
        };
        after = last;
        slice.retain(|&(id, device)| device.seen_at < cutoff && !store.writer().is_blocked(id));
        for absent in slice.chunks(DEVICES_PER_WRITE) {
            let expire = ExpireDevices {
                devices: absent.iter().map(|&(id, _)| id).collect(),
                deleted: 0,
            };
            *forgotten += store.writer().write(expire).await?;
        }
    }
}

struct MarkSeen(Vec<DeviceId>);

impl Write for MarkSeen {
    type Output = ();

    fn devices(&self) -> Vec<DeviceId> {
        self.0.clone()
    }

    async fn apply(
        writes: &[&Self],
        _: &mut Connection,
        state: &mut BatchState,
    ) -> Result<Vec<()>, Error> {
        for &device in writes.iter().flat_map(|write| &write.0) {
            state.mark_seen(device);
        }
        Ok(vec![(); writes.len()])
    }
}

/// Deletes these devices, except any that have been seen since the scan. The output is their number.
struct ExpireDevices {
    devices: Vec<DeviceId>,
    deleted: usize,
}

impl Write for ExpireDevices {
    type Output = usize;

    fn devices(&self) -> Vec<DeviceId> {
        self.devices.clone()
    }

    fn rows(&self) -> usize {
        self.devices.len() * ROWS_PER_DELETION
    }

    async fn prepare(
        writes: &mut [&mut Self],
        _: &mut Connection,
        state: &mut BatchState,
    ) -> Result<(), Error> {
        for write in writes {
            let mut absent = write.devices.clone();
            absent.retain(|&device| state.is_absent_too_long(device));
            write.deleted = absent.len();
            state.deletions.devices.extend(absent);
        }
        Ok(())
    }

    async fn apply(
        writes: &[&Self],
        _: &mut Connection,
        _: &mut BatchState,
    ) -> Result<Vec<usize>, Error> {
        Ok(writes.iter().map(|write| write.deleted).collect())
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[tokio::test]
    async fn a_pass_that_makes_no_progress_fails() {
        let deletions = Cell::new(0);
        let find = async || Ok(vec!["a row that stays"]);
        let delete = async |_| {
            assert_eq!(deletions.replace(1), 0, "it tries again at once");
            Ok(())
        };
        assert!(delete_all(find, delete).await.is_err());
    }

    #[tokio::test]
    async fn a_pass_that_fails_is_repeated_long_before_the_next_is_due() {
        let passes = Cell::new(0);
        let pass = async || {
            passes.set(passes.get() + 1);
            Err(Error::TimedOut)
        };
        tokio::select! {
            () = repeat(Duration::from_secs(3_600), pass) => unreachable!(),
            () = pushbell_testkit::eventually("it is repeated", async || passes.get() > 1) => {}
        }
    }

    #[test]
    fn the_pause_after_failures_doubles_up_to_a_limit() {
        let pauses = std::iter::successors(Some(Duration::ZERO), |&last| Some(next_backoff(last)));
        assert!(
            pauses
                .take(7)
                .map(|pause| pause.as_secs())
                .eq([0, 1, 2, 4, 8, 16, 16])
        );
    }
}
