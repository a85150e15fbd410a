//! The store's time, in Unix milliseconds.

mod timeline;

use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;

pub(crate) use self::timeline::{Jump, Timeline};

/// If no node has saved a timeline for longer, the service counts as down.
pub(crate) const LONGEST_UNSAVED: Duration = Duration::from_secs(60);

/// The time that all of a store's nodes share. Between two calls of [`Clock::set`] it follows the
/// monotonic clock, so nothing acts on a jump of the wall clock before the timeline has recorded it.
pub(crate) struct Clock(Mutex<Reading>);

pub(crate) struct Reading {
    pub(crate) timeline: Timeline,
    pub(crate) wall: i64,
    pub(crate) at: Instant,
}

impl Clock {
    pub(crate) fn new(reading: Reading) -> Self {
        Self(reading.into())
    }

    pub(crate) fn set(&self, reading: Reading) {
        *self.0.lock() = reading;
    }

    /// The time for all that the store records and compares. See [`Timeline::now`].
    pub(crate) fn now(&self) -> i64 {
        let reading = self.0.lock();
        reading.timeline.now + millis(reading.at.elapsed())
    }

    /// What the database's machine says, for comparison with times that peers give.
    pub(crate) fn wall(&self) -> i64 {
        let reading = self.0.lock();
        reading.wall + millis(reading.at.elapsed())
    }

    pub(crate) fn timeline(&self) -> Timeline {
        let reading = self.0.lock();
        let mut timeline = reading.timeline.clone();
        timeline.now += millis(reading.at.elapsed());
        timeline
    }
}

impl Default for Clock {
    fn default() -> Self {
        let (wall, at) = system_reading();
        let timeline = Timeline::starting_at(wall);
        Self::new(Reading { timeline, wall, at })
    }
}

/// This machine's wall clock, which may be wrong. Nothing is deleted by it.
pub(crate) fn system_now() -> i64 {
    system_reading().0
}

/// This machine's wall clock, and the instant at which that millisecond began.
pub(crate) fn system_reading() -> (i64, Instant) {
    let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let fraction = Duration::from_nanos((since_epoch.subsec_nanos() % 1_000_000).into());
    (millis(since_epoch), Instant::now() - fraction)
}

pub(crate) fn millis(duration: Duration) -> i64 {
    duration.as_millis().try_into().unwrap_or(i64::MAX)
}

pub(crate) fn time(millis: i64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_millis(millis.try_into().unwrap_or(0))
}
