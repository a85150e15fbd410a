//! Notices a proxy that cuts idle sockets before the next Ping would keep them open.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// A warning needs this many of the last [`MAX_RECENT`] idle times to match, which rarely happens by
/// chance.
const MIN_MATCHES: usize = 5;
const MAX_RECENT: usize = 8;
const TOLERANCE: Duration = Duration::from_millis(500);
/// Shorter idle times are ignored: no proxy times out that soon, and many clients disconnect just after
/// their last frame.
const MIN_IDLE: Duration = Duration::from_millis(1_500);
const WARNING_INTERVAL: Duration = Duration::from_secs(60 * 60);

#[derive(Default)]
pub(crate) struct ProxyTimeoutDetector {
    recent: VecDeque<Duration>,
    warned_at: Option<Instant>,
}

impl ProxyTimeoutDetector {
    /// Notes a socket that ended without a Close frame after being `idle`. Returns whether to warn.
    pub(crate) fn record(&mut self, idle: Duration, now: Instant) -> bool {
        if idle < MIN_IDLE {
            return false;
        }
        self.recent.truncate(MAX_RECENT - 1);
        self.recent.push_front(idle);
        let matches = self
            .recent
            .iter()
            .filter(|other| other.abs_diff(idle) <= TOLERANCE);
        let is_due = self.warned_at.is_none_or(|at| now >= at + WARNING_INTERVAL);
        let warns = is_due && matches.count() >= MIN_MATCHES;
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
        let (mut detector, start) = (ProxyTimeoutDetector::default(), Instant::now());
        let mut warnings = |millis: &[u64], now| {
            let idle = millis.iter().copied().map(Duration::from_millis);
            idle.filter(|&idle| detector.record(idle, now)).count()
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
