//! Keeps the [`Timeline`] in the database, and each node's [`Clock`] in step with it.

use std::time::{Duration, Instant};

use pushbell_protocol::DeviceId;
use tokio::time::sleep;

use super::Store;
use crate::clock::{self, Clock, Jump, LONGEST_UNSAVED, Reading, Timeline};
use crate::db::{Connection, Database, Purpose, settings};
use crate::error::Error;
use crate::mailbox::{BatchState, device_timeline, devices};
use crate::writer::Write;

const SETTING: &str = "timeline";
const READ_INTERVAL: Duration = Duration::from_secs(1);
/// Seldom, so that an idle server hardly writes to its disk.
const SAVE_INTERVAL: Duration = Duration::from_secs(30);
/// A node whose clock is this close to Postgres's uses its own, which it can read more exactly.
const LARGEST_SKEW: i64 = 2_000;
/// A shorter gap is an ordinary restart.
const SHORTEST_LOGGED_GAP: i64 = 5 * 60 * 1_000;
const SAMPLED_DEVICES: i64 = 1_024;

/// The timeline's text in the database, and the wall clock of the database's machine.
struct SavedTimeline {
    text: Option<String>,
    wall: i64,
    at: Instant,
    /// How far this machine's clock is ahead of `wall`.
    skew: i64,
}

/// Reads the store's time. This writes nothing.
pub(crate) async fn load_clock(database: &Database) -> Result<Clock, Error> {
    let SavedTimeline { text, wall, at, .. } = read(database).await?;
    let last = match text.as_deref().and_then(Timeline::parse) {
        Some(last) => last,
        None => Timeline::starting_at(last_activity(database, wall).await?),
    };
    let (timeline, _) = last.advance(0, 0, wall);
    Ok(Clock::new(Reading { timeline, wall, at }))
}

/// A time at which the service was up, for a database from a release that kept no timeline.
async fn last_activity(database: &Database, wall: i64) -> Result<i64, Error> {
    let scan = async |db: &mut _| devices::scan(db, DeviceId::FIRST, SAMPLED_DEVICES).await;
    let sample = database.with_connection(scan).await?;
    let times = sample
        .iter()
        .flat_map(|(_, device)| [device.seen_at, device.position.0]);
    Ok(times.filter(|&time| time <= wall).max().unwrap_or(wall))
}

async fn read(database: &Database) -> Result<SavedTimeline, Error> {
    let read = async |db: &mut Connection| {
        let text = settings::get(db, SETTING).await?;
        let (remote, (own, at)) = (db.remote_time().await?, clock::system_reading());
        let wall = remote
            .filter(|remote| (own - remote).abs() > LARGEST_SKEW)
            .unwrap_or(own);
        Ok(SavedTimeline {
            text,
            wall,
            at,
            skew: own - wall,
        })
    };
    database.with_connection_for(Purpose::Cluster, read).await
}

impl Store {
    /// Records that devices can reach this node, for as long as it is polled. Once any node of a
    /// cluster has done so, only such time counts towards [`Limits::device_expiry`](crate::Limits)
    /// and the end of recovery mode.
    pub async fn record_device_uptime(self) {
        while self.database().is_shared() {
            let own = self.clock().timeline();
            let save = async move |db: &mut _| device_timeline::save(db, &own).await;
            // Health reports a failure, and the time until the next success becomes a gap.
            let _ = self.database().with_connection(save).await;
            sleep(SAVE_INTERVAL).await;
        }
        std::future::pending().await
    }
}

pub(crate) async fn keep_time(store: Store) {
    let mut timekeeper = Timekeeper::default();
    loop {
        // Health reports a failure, and the time until the next success becomes a gap.
        let _ = timekeeper.update(&store).await;
        sleep(READ_INTERVAL).await;
    }
}

#[derive(Default)]
struct Timekeeper {
    /// The saved timeline, and since when this node has known it.
    known: Option<(String, Instant)>,
    is_behind: bool,
    is_skewed: bool,
}

impl Timekeeper {
    async fn update(&mut self, store: &Store) -> Result<(), Error> {
        let (before, own) = (Instant::now(), store.clock().timeline());
        let saved = read(store.database()).await?;
        let SavedTimeline { wall, at, .. } = saved;
        // Measured up to `before`, so that a slow query cannot make the clock seem to have gone back.
        let elapsed = before.saturating_duration_since(self.known_since(&saved));
        let parsed = saved.text.as_deref().and_then(Timeline::parse);
        let (timeline, jump) = match &parsed {
            Some(last) => {
                let uptime = elapsed.min(LONGEST_UNSAVED);
                last.advance(clock::millis(elapsed), clock::millis(uptime), wall)
            }
            None => own.advance(0, 0, wall),
        };
        let text = timeline.to_string();
        let (_, own_jump) = own.advance(0, 0, timeline.now);
        store.clock().set(Reading { timeline, wall, at });
        if let Some(Jump::SetBack(_)) = own_jump {
            // Make devices reconnect, because their cursors have skipped messages that only seemed to have
            // expired.
            let inboxes = store.connected().inboxes();
            inboxes.iter().for_each(|inbox| inbox.ask_to_close());
        }
        self.warn_of_lasting_errors(jump, saved.skew);

        let has_changed = matches!(jump, Some(Jump::Ahead(_) | Jump::SetBack(_)));
        if has_changed || parsed.is_none() || elapsed >= SAVE_INTERVAL {
            let save = SaveTimeline {
                old: saved.text,
                new: text.clone(),
                is_set_back: matches!(jump, Some(Jump::SetBack(_))),
            };
            if store.writer().write(save).await? {
                self.known = Some((text, at));
                log_jump(jump);
            }
        }
        Ok(())
    }

    fn known_since(&mut self, saved: &SavedTimeline) -> Instant {
        let text = saved.text.clone().unwrap_or_default();
        self.known.take_if(|(known, _)| *known != text);
        self.known.get_or_insert((text, saved.at)).1
    }

    fn warn_of_lasting_errors(&mut self, jump: Option<Jump>, skew: i64) {
        if let Some(Jump::Behind(by)) = jump
            && !self.is_behind
        {
            tracing::warn!(
                seconds = by / 1_000,
                "the clock is behind the time that the database last recorded; check it. \
                 Expiry goes by the recorded time, for up to a day"
            );
        }
        if skew != 0 && !self.is_skewed {
            tracing::warn!(
                seconds_ahead = skew / 1_000,
                "this machine's clock differs from Postgres's; check both. Expiry goes by Postgres's"
            );
        }
        (self.is_behind, self.is_skewed) = (matches!(jump, Some(Jump::Behind(_))), skew != 0);
    }
}

fn log_jump(jump: Option<Jump>) {
    match jump {
        Some(Jump::Ahead(by)) if by >= SHORTEST_LOGGED_GAP => tracing::warn!(
            seconds = by / 1_000,
            "the clock has jumped ahead, or the service was down. That time does not count, \
             so deletions of devices and expired messages are held back for as long"
        ),
        Some(Jump::SetBack(by)) => tracing::warn!(
            seconds = by / 1_000,
            "the clock has been set back; messages that seemed to have expired are delivered again"
        ),
        _ => {}
    }
}

/// The output is false if another node has saved the timeline meanwhile.
struct SaveTimeline {
    old: Option<String>,
    new: String,
    is_set_back: bool,
}

impl Write for SaveTimeline {
    type Output = bool;

    fn devices(&self) -> Vec<DeviceId> {
        Vec::new()
    }

    async fn apply(
        writes: &[&Self],
        db: &mut Connection,
        state: &mut BatchState,
    ) -> Result<Vec<bool>, Error> {
        let mut outputs = Vec::new();
        for save in writes {
            let is_saved = settings::swap(db, SETTING, save.old.as_deref(), &save.new).await?;
            state.changes.is_clock_set_back |= is_saved && save.is_set_back;
            outputs.push(is_saved);
        }
        Ok(outputs)
    }
}
