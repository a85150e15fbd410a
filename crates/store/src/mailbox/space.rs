//! The size limit ("bound") of the whole store, and who may still add to it.
//!
//! An owner (a device or a group) may add data only while it holds no more than an allowance, which shrinks
//! with the free space. So the largest owners are refused first, and the last space goes to small ones.

use std::sync::Arc;

use pushbell_protocol::access::TokenDigest;

use crate::db::Usage;

const LARGEST_RESERVE: u64 = 1_000_000_000;
/// With less than this free, the next write may fail.
const FULL_DISK: u64 = 256 * 1024;
const LARGEST_MARGIN: i64 = 256_000_000;
/// A day, in milliseconds.
const ESTABLISHED_AGE: i64 = 24 * 60 * 60 * 1_000;
/// What a small row counts for, such as a channel, a member or a receipt.
pub(crate) const ROW_BYTES: i64 = 128;
/// Within the margin, no owner that holds more than this may add to it.
pub(crate) const LARGEST_SHARE_OF_MARGIN: i64 = 64_000;

/// How much the store holds, and how much it may hold.
#[derive(Clone, Copy, Debug, Default)]
pub struct Space {
    used: i64,
    bound: Option<i64>,
    is_disk_full: bool,
}

impl Space {
    /// The bytes that rows and indexes take. On Postgres this is an estimate.
    pub fn used(&self) -> u64 {
        self.used.try_into().unwrap_or(0)
    }

    /// [`Limits::store_bytes`](crate::Limits), or less if SQLite's disk is too small for that.
    pub fn bound(&self) -> Option<u64> {
        self.bound.map(i64::cast_unsigned)
    }

    /// Whether the store is so near its bound that it refuses all who hold more than a little.
    pub fn is_nearly_full(&self) -> bool {
        self.allowance() <= LARGEST_SHARE_OF_MARGIN
    }

    /// A quarter of the disk space that SQLite could use stays free, for its log and for deletions.
    pub(crate) fn measure(usage: Usage, limit: Option<u64>) -> Self {
        let of_disk = usage.available.map(|available| {
            let capacity = usage.used + usage.unused + available;
            capacity - (capacity / 4).min(LARGEST_RESERVE)
        });
        let signed = |bytes: u64| bytes.try_into().unwrap_or(i64::MAX);
        Self {
            used: signed(usage.used),
            bound: limit.into_iter().chain(of_disk).min().map(signed),
            is_disk_full: usage.available.is_some_and(|free| free < FULL_DISK),
        }
    }

    pub(crate) fn is_disk_full(&self) -> bool {
        self.is_disk_full
    }

    /// Whether no message at all can be stored.
    pub(crate) fn is_full(&self) -> bool {
        self.free() <= 0
    }

    /// Allows for rows of `size` that have been added, or with a negative `size` deleted, since the
    /// last measurement. Indexes and half-empty pages may double a row's size.
    pub(crate) fn add(&mut self, size: i64) {
        self.used += 2 * size;
    }

    pub(crate) fn add_growth(&mut self, before: &Self, after: &Self) {
        self.used += after.used - before.used;
    }

    /// Whether an owner that holds `held` bytes may get another row that is not a message.
    pub(crate) fn has_room_for_row(&self, held: i64) -> bool {
        held <= self.allowance() && self.free() > self.margin() / 4
    }

    /// Whether a device that holds `held` bytes may get another message. The last eighth of the margin is
    /// reserved for connected devices, whose acks free it at once, and for devices over a day old, which
    /// predate a flood.
    pub(crate) fn has_room_for_message(
        &self,
        held: i64,
        age: i64,
        is_away: impl FnOnce() -> bool,
    ) -> bool {
        let (free, margin) = (self.free(), self.margin());
        held <= self.allowance()
            && (free > margin / 8
                || (free > 0 && age > ESTABLISHED_AGE)
                || (free > margin / 16 && !is_away()))
    }

    /// The most that an owner may hold and still add to.
    fn allowance(&self) -> i64 {
        let (free, margin) = (self.free(), self.margin());
        let share_of_margin = match free > margin / 4 {
            true => (free / 512).clamp(8_000, LARGEST_SHARE_OF_MARGIN),
            false => 2_000,
        };
        (free - margin).saturating_mul(4).max(share_of_margin)
    }

    fn free(&self) -> i64 {
        match self.is_disk_full {
            true => 0,
            false => self.bound.unwrap_or(i64::MAX).saturating_sub(self.used),
        }
    }

    /// The last quarter of the bound, up to 256 MB. Only owners that hold little may use it.
    fn margin(&self) -> i64 {
        (self.bound.unwrap_or(i64::MAX) / 4).min(LARGEST_MARGIN)
    }
}

/// Limits how fast one client creates devices and groups. The default is no limit.
#[derive(Clone, Default)]
pub struct CreationLimit {
    admit: Option<Arc<dyn Fn() -> bool + Send + Sync>>,
    /// The access token that the client has offered, valid or not.
    pub(crate) token: Option<TokenDigest>,
}

impl CreationLimit {
    /// `admit` counts one creation, and returns whether it is within the limit. It must not block.
    pub fn new(admit: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        Self {
            admit: Some(Arc::new(admit)),
            token: None,
        }
    }

    pub(crate) fn admit(&self) -> bool {
        self.admit.as_ref().is_none_or(|admit| admit())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MB: u64 = 1_000_000;

    fn on_disk(available: u64, limit: Option<u64>) -> Space {
        let usage = Usage {
            available: Some(available),
            ..Usage::default()
        };
        Space::measure(usage, limit)
    }

    /// Sends a device 5 kB messages until one is refused, and returns what the device then holds.
    fn flood(space: &mut Space) -> i64 {
        let mut held = 0;
        while space.has_room_for_message(held, 0, || true) {
            (held, space.used) = (held + 5_000, space.used + 5_000);
        }
        held
    }

    #[test]
    fn the_default_bound_suits_small_and_large_disks() {
        assert_eq!(on_disk(256 * MB, None).bound(), Some(192 * MB));
        assert_eq!(on_disk(500_000 * MB, None).bound(), Some(499_000 * MB));
        assert_eq!(on_disk(256 * MB, Some(MB)).bound(), Some(MB));
        assert!(on_disk(0, Some(MB)).is_full());
        assert!(!Space::default().is_nearly_full());
    }

    #[test]
    fn each_flooded_device_gets_less_and_the_bound_holds() {
        let mut space = on_disk(256 * MB, None);
        let shares = Vec::from_iter((0..500).map(|_| flood(&mut space)));
        assert!(shares.is_sorted_by(|earlier, later| earlier >= later));
        assert!(shares[0] > 100_000_000 && shares[499] < 64_000);
        assert!(space.is_nearly_full() && space.has_room_for_row(0));
        assert!(space.has_room_for_message(20_000, 0, || true));

        while flood(&mut space) > 0 {}
        assert!(!space.is_full() && !space.has_room_for_row(0));
        assert!(space.has_room_for_message(0, 0, || false));

        while space.has_room_for_message(0, 0, || false) {
            space.used += 5_000;
        }
        assert!(space.has_room_for_message(0, 2 * ESTABLISHED_AGE, || true));
    }
}
