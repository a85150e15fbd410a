//! Notices a proxy that cuts idle sockets before the next Ping would keep them open.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// So many of the last [`REMEMBERED`] cuts have to agree, which chance hardly ever brings about.
const ALIKE: usize = 5;
const REMEMBERED: usize = 8;
const TOLERANCE: Duration = Duration::from_millis(500);
/// No proxy's timeout is shorter, while many clients leave just after their last frame.
const SHORTEST: Duration = Duration::from_millis(1_500);
const WARNING_INTERVAL: Duration = Duration::from_secs(60 * 60);

#[derive(Default)]
pub(crate) struct IdleCuts {
    recent: VecDeque<Duration>,
    warned_at: Option<Instant>,
}

impl IdleCuts {
    /// Notes a socket that ended without a Close frame after being `idle`. Returns whether to warn.
    pub(crate) fn note(&mut self, idle: Duration, now: Instant) -> bool {
        if idle < SHORTEST {
            return false;
        }
        self.recent.truncate(REMEMBERED - 1);
        self.recent.push_front(idle);
        let alike = self
            .recent
            .iter()
            .filter(|other| other.abs_diff(idle) <= TOLERANCE);
        let is_due = self.warned_at.is_none_or(|at| now >= at + WARNING_INTERVAL);
        let warns = is_due && alike.count() >= ALIKE;
        if warns {
            self.warned_at = Some(now);
        }
        warns
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_cuts_at_one_age_bring_a_warning_and_only_one_an_hour() {
        let (mut cuts, start) = (IdleCuts::default(), Instant::now());
        let mut warnings = |millis: &[u64], now| {
            let idle = millis.iter().copied().map(Duration::from_millis);
            idle.filter(|&idle| cuts.note(idle, now)).count()
        };
        assert_eq!(warnings(&[10; 20], start), 0);
        assert_eq!(
            warnings(&Vec::from_iter((2_000..300_000).step_by(1_000)), start),
            0
        );
        assert_eq!(warnings(&[60_000, 60_020, 7_000, 59_990, 60_100], start), 0);
        assert_eq!(warnings(&[60_000; 20], start), 1);
        assert_eq!(warnings(&[60_000; 20], start + WARNING_INTERVAL), 1);
    }
}
