//! What senders were told and what devices saw, and the checks on it.

use std::collections::{HashMap, HashSet};

/// A message: its channel's number, and its own within that channel.
pub(super) type Id = (usize, u64);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Outcome {
    Accepted,
    /// 429, which promises that it was not stored.
    Refused,
    /// 503, or no answer. It may arrive or not, at any time.
    InDoubt,
}

#[derive(Default)]
pub(super) struct History {
    pub(super) sent: HashMap<Id, Outcome>,
    pub(super) accepted: usize,
    /// The channel on which each arrived, and the message that its body named, in order.
    pub(super) deliveries: Vec<(usize, Option<Id>)>,
    /// Answers that made trouble look like "gone": another status, or a new UAID.
    pub(super) false_goodbyes: usize,
}

/// All of these have to be zero.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Breaches {
    pub(super) lost: usize,
    pub(super) invented: usize,
    pub(super) crossed: usize,
    pub(super) out_of_order: usize,
    pub(super) false_goodbyes: usize,
}

impl History {
    pub(super) fn record(&mut self, id: Id, outcome: Outcome) {
        self.sent.insert(id, outcome);
        self.accepted += usize::from(outcome == Outcome::Accepted);
    }

    /// Returns the breaches, and the number of duplicates, which are allowed.
    pub(super) fn check(&self) -> (Breaches, usize) {
        let mut breaches = Breaches {
            false_goodbyes: self.false_goodbyes,
            ..Breaches::default()
        };
        let (mut seen, mut newest, mut duplicates) = (HashSet::new(), HashMap::new(), 0);
        for &(channel, id) in &self.deliveries {
            match id.and_then(|id| Some((id, *self.sent.get(&id)?))) {
                None | Some((_, Outcome::Refused)) => breaches.invented += 1,
                Some(((meant_for, _), _)) if meant_for != channel => breaches.crossed += 1,
                Some((id, _)) if !seen.insert(id) => duplicates += 1,
                // A channel's one sender waits for each answer, so these were stored in order.
                Some(((_, number), Outcome::Accepted)) => {
                    breaches.out_of_order +=
                        usize::from(newest.insert(channel, number) > Some(number));
                }
                Some((_, Outcome::InDoubt)) => {}
            }
        }
        let is_lost =
            |(id, outcome): &(&Id, &Outcome)| **outcome == Outcome::Accepted && !seen.contains(*id);
        breaches.lost = self.sent.iter().filter(is_lost).count();
        (breaches, duplicates)
    }
}

#[test]
fn the_checker_sees_each_kind_of_breach() {
    let mut history = History::default();
    for number in 0..4 {
        history.record((0, number), Outcome::Accepted);
    }
    history.record((0, 4), Outcome::InDoubt);
    history.record((0, 5), Outcome::InDoubt);
    history.record((0, 6), Outcome::Refused);
    let mut check = |deliveries: &[(usize, u64)]| {
        history.deliveries = deliveries
            .iter()
            .map(|&(channel, number)| (channel, Some((0, number))))
            .collect();
        history.check()
    };
    let none = Breaches::default;

    assert_eq!(
        check(&[(0, 4), (0, 0), (0, 1), (0, 0), (0, 2), (0, 3)]),
        (none(), 1)
    );
    assert_eq!(
        check(&[(0, 0), (0, 1), (0, 3)]).0,
        Breaches { lost: 1, ..none() }
    );
    assert_eq!(
        check(&[(0, 0), (0, 2), (0, 1), (0, 3)]).0,
        Breaches {
            out_of_order: 1,
            ..none()
        }
    );
    assert_eq!(
        check(&[(0, 0), (0, 1), (0, 2), (1, 3)]).0,
        Breaches {
            crossed: 1,
            lost: 1,
            ..none()
        }
    );
    assert_eq!(
        check(&[(0, 0), (0, 1), (0, 2), (0, 3), (0, 6), (0, 7)]).0,
        Breaches {
            invented: 2,
            ..none()
        }
    );
}
