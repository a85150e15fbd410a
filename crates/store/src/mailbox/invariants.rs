//! What must be true of the stored rows.

/// A rule, and the query that finds the rows that break it.
pub(crate) struct Invariant {
    /// Describes the rows that break the rule.
    pub(crate) problem: &'static str,
    /// Returns the `id` of each offending row, among IDs above `$1` and up to `$2`. It is one
    /// statement, so it sees a consistent snapshot even while a server writes.
    pub(crate) sql: &'static str,
}

/// The SQL for rows of a table whose device is missing.
macro_rules! without_device {
    ($table:literal) => {
        concat!(
            "SELECT device AS id FROM ",
            $table,
            " t WHERE device > $1 AND device <= $2 AND NOT EXISTS (SELECT 1 FROM devices d WHERE d.id = t.device)"
        )
    };
}
pub(crate) use without_device;

pub(crate) const INVARIANTS: &[Invariant] = &[
    Invariant {
        problem: "devices with a wrong count of channels",
        sql: "SELECT id FROM devices d WHERE id > $1 AND id <= $2
              AND channels <> (SELECT count(*) FROM channels WHERE device = d.id)",
    },
    Invariant {
        problem: "devices with a wrong count of waiting bytes",
        sql: "SELECT id FROM devices d WHERE id > $1 AND id <= $2
              AND waiting_bytes <> (SELECT coalesce(sum(size), 0) FROM messages m
                                    WHERE device = d.id AND m.position <= d.position AND logged = 0)",
    },
    Invariant {
        problem: "channels with a wrong count of waiting messages",
        // Grouped, since a count per channel would read all its device's messages each time.
        sql: "SELECT device AS id FROM (
                  SELECT device, id AS channel, waiting AS change, 1 AS is_channel FROM channels
                  WHERE device > $1 AND device <= $2
                  UNION ALL
                  SELECT device, channel, -1, 0 FROM messages m WHERE device > $1 AND device <= $2 AND logged = 0
                  AND position <= coalesce((SELECT d.position FROM devices d WHERE d.id = m.device), position)
              ) AS changes GROUP BY device, channel HAVING sum(change) <> 0 AND max(is_channel) = 1",
    },
    Invariant {
        problem: "devices with too many messages beyond their last position",
        // 4 is `MAX_UNCOUNTED`.
        sql: "SELECT id FROM devices d WHERE id > $1 AND id <= $2
              AND (SELECT count(*) FROM messages m WHERE m.device = d.id AND m.position > d.position
                   AND logged = 0) > 4",
    },
    Invariant {
        problem: "channels with no device",
        sql: without_device!("channels"),
    },
    Invariant {
        problem: "messages with no channel",
        sql: "SELECT device AS id FROM messages m WHERE device > $1 AND device <= $2
              AND NOT EXISTS (SELECT 1 FROM channels c WHERE c.device = m.device AND c.id = m.channel)",
    },
];
