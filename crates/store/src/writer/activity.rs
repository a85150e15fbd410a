//! The figures that the writer keeps for operators.

use std::time::Duration;

use crate::mailbox::Changes;

/// One node's figures. The counts run from its start.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Activity {
    /// Devices that are connected now.
    pub connections: u64,
    /// Messages and versions that it has stored.
    pub stored: u64,
    /// Those that its devices have acked or, on PPNS, been sent.
    pub acked: u64,
    /// Those that it has deleted because their TTL ran out.
    pub expired: u64,
    /// Batches that it has committed.
    pub commits: u64,
    /// The time that they took.
    pub commit_time: Duration,
    /// Batches that have failed.
    pub failed_commits: u64,
    /// Background tasks that have stopped and been restarted. Each is a bug.
    pub task_restarts: u64,
    /// Writes that wait for a batch now.
    pub queued_writes: u64,
    /// Devices whose writes are held back now, because another transaction has locked their rows.
    pub blocked_devices: u64,
    /// Database connections that are in use now, the writer's included.
    pub pool_in_use: u64,
    /// The most that can be.
    pub pool_size: u64,
}

impl Activity {
    pub(super) fn count_commit(&mut self, changes: &Changes, time: Duration) {
        self.stored += changes.arrivals.len() as u64;
        self.acked += changes.acked.len() as u64;
        self.expired += changes.expired as u64;
        self.commits += 1;
        self.commit_time += time;
    }
}
