//! What senders were told and what devices saw, and the checks on it.

use std::collections::{HashMap, HashSet};
use std::hash::BuildHasher;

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

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum ReceiptState {
    /// `stored` or `sent`.
    Open,
    Delivered,
    /// Another outcome, or no such receipt. Nothing in the workload gives cause for either.
    Other,
}

#[derive(Default)]
pub(super) struct History {
    pub(super) sent: HashMap<Id, Outcome>,
    pub(super) accepted: usize,
    /// The channel on which each arrived, and the message that its body named, in order.
    deliveries: Vec<(usize, Option<Id>)>,
    pub(super) arrived: HashSet<Id>,
    /// Each message with a hash of each `version` under which it arrived. A repeated delivery keeps its
    /// version, and a second copy in the store has another.
    copies: HashSet<(Id, u64)>,
    /// Attempts that repeated one whose outcome was in doubt.
    pub(super) retries: usize,
    /// Those that a clock which was ahead may have hidden while later ones arrived.
    pub(super) may_be_late: HashSet<Id>,
    /// The accepted messages that asked for a receipt, each with its URL.
    pub(super) receipts: Vec<(Id, String)>,
    /// What each read of a receipt said, and whether its message had arrived by then, in order.
    receipt_reads: Vec<(Id, ReceiptState, bool)>,
    /// Answers that made trouble look like "gone": another status, or a new UAID.
    pub(super) false_goodbyes: usize,
}

/// All of these have to be zero.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Breaches {
    pub(super) lost: usize,
    pub(super) invented: usize,
    pub(super) crossed: usize,
    pub(super) stored_twice: usize,
    pub(super) out_of_order: usize,
    pub(super) false_goodbyes: usize,
    /// Reads that said `delivered` before the arrival, took an outcome back, or gave any other outcome.
    pub(super) false_receipts: usize,
    /// Receipts that never had an outcome.
    pub(super) open_receipts: usize,
}

impl History {
    pub(super) fn record(&mut self, id: Id, outcome: Outcome) {
        self.sent.insert(id, outcome);
        self.accepted += usize::from(outcome == Outcome::Accepted);
    }

    pub(super) fn record_delivery(&mut self, channel: usize, id: Option<Id>, version: &str) {
        self.deliveries.push((channel, id));
        self.arrived.extend(id);
        let version = self.copies.hasher().hash_one(version);
        self.copies.extend(id.map(|id| (id, version)));
    }

    pub(super) fn has_arrived(&self, id: Id) -> bool {
        self.arrived.contains(&id)
    }

    pub(super) fn record_receipt(&mut self, id: Id, state: ReceiptState) {
        self.receipt_reads.push((id, state, self.has_arrived(id)));
    }

    /// The reads of a receipt whose message had not arrived. Only those can catch an early `delivered`.
    pub(super) fn early_receipt_reads(&self) -> usize {
        let reads = self.receipt_reads.iter();
        reads.filter(|(_, _, had_arrived)| !had_arrived).count()
    }

    /// Returns the breaches, and the number of duplicates, which are allowed.
    pub(super) fn check(&self) -> (Breaches, usize) {
        let mut breaches = Breaches {
            false_goodbyes: self.false_goodbyes,
            stored_twice: self.copies.len() - self.arrived.len(),
            ..self.check_receipts()
        };
        let (mut seen, mut newest, mut duplicates) = (HashSet::new(), HashMap::new(), 0);
        for &(channel, id) in &self.deliveries {
            match id.and_then(|id| Some((id, *self.sent.get(&id)?))) {
                None | Some((_, Outcome::Refused)) => breaches.invented += 1,
                Some(((meant_for, _), _)) if meant_for != channel => breaches.crossed += 1,
                Some((id, _)) if !seen.insert(id) => duplicates += 1,
                Some((id, _)) if self.may_be_late.contains(&id) => {}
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

    fn check_receipts(&self) -> Breaches {
        let (mut ended, mut false_receipts) = (HashSet::new(), 0);
        for &(id, state, had_arrived) in &self.receipt_reads {
            let is_true = match state {
                ReceiptState::Open => !ended.contains(&id),
                ReceiptState::Delivered => had_arrived,
                ReceiptState::Other => false,
            };
            false_receipts += usize::from(!is_true);
            if state != ReceiptState::Open {
                ended.insert(id);
            }
        }
        let open = self.receipts.iter().filter(|(id, _)| !ended.contains(id));
        Breaches {
            false_receipts,
            open_receipts: open.count(),
            ..Breaches::default()
        }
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

#[test]
fn the_checker_sees_each_kind_of_wrong_receipt() {
    use ReceiptState::{Delivered, Open, Other};
    // Takes the reads before and after the arrival, and counts the false and the open receipts.
    let check = |before: &[ReceiptState], after: &[ReceiptState]| {
        let (mut history, id) = (History::default(), (0, 0));
        history.record(id, Outcome::Accepted);
        history.receipts.push((id, String::new()));
        before.iter().for_each(|&s| history.record_receipt(id, s));
        history.record_delivery(0, Some(id), "version");
        after.iter().for_each(|&s| history.record_receipt(id, s));
        let (breaches, _) = history.check();
        (breaches.false_receipts, breaches.open_receipts)
    };

    assert_eq!(check(&[Open], &[Open, Delivered, Delivered]), (0, 0));
    assert_eq!(check(&[Delivered], &[Delivered]), (1, 0));
    assert_eq!(check(&[], &[Delivered, Open, Delivered]), (1, 0));
    assert_eq!(check(&[Open], &[Other]), (1, 0));
    assert_eq!(check(&[Open], &[Open]), (0, 1));
}
