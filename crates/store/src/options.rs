use std::path::PathBuf;
use std::time::Duration;

/// Where the mailboxes are kept. It has no `Debug`, since a URL may hold a password.
#[derive(Clone)]
#[non_exhaustive]
pub enum Location {
    /// A SQLite file, created if it is missing.
    Sqlite(PathBuf),
    /// A `postgres://` URL.
    Postgres(String),
    /// Postgres behind a pooler in transaction mode.
    PooledPostgres {
        /// The pooler's URL.
        pooler: String,
        /// Postgres's own, for what needs a session: `LISTEN` and migrations.
        direct: String,
    },
}

/// Quotas, rate limits and expiry times.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// Waiting messages per channel.
    pub messages_per_channel: u32,
    /// Pushes a second per channel, on each node. 0 turns the limit off.
    pub channel_rate: u32,
    /// Pushes that a channel accepts in a burst, before `channel_rate` applies.
    pub channel_burst: u32,
    /// Channels per device.
    pub channels_per_device: u32,
    /// Bytes of waiting messages per device.
    pub bytes_per_device: u64,
    /// Bytes in the whole store. On SQLite, the free space of the disk bounds it too.
    pub store_bytes: Option<u64>,
    /// Members per group.
    pub members_per_group: u32,
    /// Sent pushes that are kept per PPNS device, in case the device missed them.
    pub replay_log: u32,
    /// Bytes in the longest line that PPNS devices can read.
    pub ppns_line: usize,
    /// Scheduled Parse pushes per app.
    pub scheduled_per_app: u32,
    /// The time between rescans, which bounds a message's delay if the hint from another node is
    /// lost.
    pub rescan: Duration,
    /// How long a device may stay offline before it is deleted. Only time during which a store is
    /// open counts.
    pub device_expiry: Duration,
    /// How long a receipt is kept after its outcome.
    pub receipt_expiry: Duration,
    /// How long an [`IdempotencyKey`](crate::IdempotencyKey) is kept.
    pub idempotency_expiry: Duration,
    /// Whether a client needs an access token to create a device or a group.
    pub is_private: bool,
    /// Whether to record what becomes of each push, for [`Store::history`](crate::Store::history).
    pub keeps_history: bool,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            messages_per_channel: 1_000,
            channel_rate: 100,
            channel_burst: 1_000,
            channels_per_device: 10_000,
            bytes_per_device: 64_000_000,
            store_bytes: None,
            members_per_group: 100_000,
            replay_log: 1_000,
            ppns_line: 2_048,
            scheduled_per_app: 10_000,
            rescan: Duration::from_secs(60),
            device_expiry: Duration::from_secs(60 * 24 * 60 * 60),
            receipt_expiry: Duration::from_secs(24 * 60 * 60),
            idempotency_expiry: Duration::from_secs(24 * 60 * 60),
            is_private: false,
            keeps_history: true,
        }
    }
}

impl Limits {
    /// How stale a device's `seen_at` may get before it is worth a write: 12 hours by default.
    pub(crate) fn seen_resolution(&self) -> Duration {
        (self.device_expiry / 120).max(Duration::from_millis(100))
    }

    /// The uptime after which a device's `seen_at` shows that it has been away for `device_expiry`.
    /// `seen_at` may lag by two `seen_resolution`s: one for skipped writes, and one between passes
    /// over connected devices.
    pub(crate) fn longest_unseen(&self) -> Duration {
        self.device_expiry
            .saturating_add(self.seen_resolution() * 2)
    }
}
