//! When a push goes out and when it expires. Times are Unix milliseconds.

use std::time::Duration;

use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use serde_json::Value;

use super::Installation;
use crate::time;

const HOUR: i64 = 60 * 60 * 1000;
/// Every time zone's offset from UTC is a multiple of 15 minutes, from -12 to +14 hours.
const ZONE_STEP: i64 = HOUR / 4;

#[derive(Clone, Copy, Debug)]
pub(super) enum PushTime {
    Fixed(i64),
    /// A time in each installation's own time zone.
    Local(DateTime),
}

#[derive(Clone, Copy, Debug)]
pub(super) enum PushExpiry {
    At(PushTime),
    /// This many milliseconds after the push is sent.
    After(i64),
}

/// When a push expires for one installation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    /// Only the server's longest TTL applies.
    Never,
    /// The push reaches only a connected device.
    AtOnce,
    /// At this Unix time, in milliseconds.
    At(i64),
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Timing {
    pub(super) start: Option<PushTime>,
    pub(super) expiry: Option<PushExpiry>,
}

impl PushTime {
    /// Reads ISO 8601, bare or as a `Date`, or a Unix time.
    pub(super) fn parse(value: &Value) -> Option<Self> {
        if let Some(number) = value.as_f64() {
            // Parse's guide says seconds, but its example has milliseconds. Read as seconds, a
            // number above 1e11 would be after the year 5000.
            let is_millis = number > 1e11;
            return Some(Self::Fixed(
                if is_millis { number } else { number * 1000.0 } as i64,
            ));
        }
        let text = value.as_str().or(value["iso"].as_str())?;
        time::parse(text)
            .map(Self::Fixed)
            .or_else(|| text.parse().ok().map(Self::Local))
    }

    /// When it has come in every time zone.
    fn latest(self) -> i64 {
        match self {
            Self::Fixed(time) => time,
            Self::Local(_) => self.in_zone(&TimeZone::UTC).saturating_add(12 * HOUR),
        }
    }

    fn in_zone(self, zone: &TimeZone) -> i64 {
        match self {
            Self::Fixed(time) => time,
            Self::Local(time) => zone
                .to_timestamp(time)
                .map_or(i64::MAX, |time| time.as_millisecond()),
        }
    }
}

impl Timing {
    pub(super) fn first_round(self) -> Option<i64> {
        Some(match self.start? {
            PushTime::Fixed(time) => time,
            local => local.in_zone(&TimeZone::UTC) - 14 * HOUR,
        })
    }

    pub(super) fn round_after(self, round: i64) -> Option<i64> {
        let local @ PushTime::Local(_) = self.start? else {
            return None;
        };
        (round < local.latest()).then(|| round + ZONE_STEP)
    }

    pub(super) fn last_expiry(self) -> Option<i64> {
        match self.expiry? {
            PushExpiry::After(0) => None,
            PushExpiry::After(interval) => Some(self.start?.latest().saturating_add(interval)),
            PushExpiry::At(time) => Some(time.latest()),
        }
    }

    pub(super) fn expiry_for(self, to: &Installation, round: i64) -> Option<Expiry> {
        let zone = || TimeZone::get(to.field("timeZone")?.as_str()?).ok();
        if let Some(local @ PushTime::Local(_)) = self.start
            && !(0..ZONE_STEP).contains(&round.saturating_sub(local.in_zone(&zone()?)))
        {
            return None;
        }
        Some(match self.expiry {
            None => Expiry::Never,
            Some(PushExpiry::After(0)) => Expiry::AtOnce,
            Some(PushExpiry::After(interval)) => Expiry::At(round.saturating_add(interval)),
            Some(PushExpiry::At(PushTime::Fixed(time))) => Expiry::At(time),
            Some(PushExpiry::At(local)) => {
                Expiry::At(local.in_zone(&zone().unwrap_or(TimeZone::UTC)))
            }
        })
    }
}

impl Expiry {
    /// The TTL that is left at `now`, unless the push has expired.
    pub fn ttl(self, now: i64) -> Option<Duration> {
        match self {
            Self::Never => Some(Duration::MAX),
            Self::AtOnce => Some(Duration::ZERO),
            Self::At(time) => time
                .saturating_sub(now)
                .try_into()
                .ok()
                .map(Duration::from_millis),
        }
    }
}
