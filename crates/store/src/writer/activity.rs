//! The figures that the writer keeps for operators.

use std::time::Duration;

use pushbell_protocol::Position;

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

/// A batch that has just been committed.
pub struct Commit<'a> {
    pub(super) time: Duration,
    pub(super) now: i64,
    pub(super) writes: usize,
    pub(super) acked: &'a [Position],
}

impl Commit<'_> {
    /// How long it took, from the start of its transaction.
    pub fn time(&self) -> Duration {
        self.time
    }

    /// How many pushes, hellos and other writes it held. A device's acks count as one.
    pub fn writes(&self) -> usize {
        self.writes
    }

    /// For each message whose ack it saved, the time since that message was accepted.
    pub fn ack_delays(&self) -> impl Iterator<Item = Duration> {
        // A position is the millisecond at which its message was stored, or a little later.
        let now = self.now;
        let delay = move |position: &Position| (now - position.0).try_into().unwrap_or(0);
        self.acked.iter().map(delay).map(Duration::from_millis)
    }
}

pub(crate) type Observer = Box<dyn Fn(&Commit<'_>) + Send>;
