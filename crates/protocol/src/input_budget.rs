//! One bound on the unfinished input that all peers together can make a server hold.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::task::Waker;

/// A connection counts in whole units, so that the usual small request or frame never touches the total,
/// which all threads share.
const UNIT: usize = 1_024;

/// Beyond its limit, it evicts the connections that hold the most.
pub struct InputBudget {
    limit: usize,
    total: AtomicUsize,
    /// Keyed by each account's memory address.
    accounts: Mutex<HashMap<usize, Weak<Account>>>,
}

/// What one connection holds. The transport reports every byte that it reads, and the protocol reports
/// how much of that is still unfinished. The default counts nothing.
#[derive(Clone, Default)]
pub struct InputAccount(Option<Arc<Account>>);

/// What one request holds, on a connection that may carry many. Dropping it releases that.
pub struct InputShare {
    account: InputAccount,
    bytes: usize,
}

struct Account {
    budget: Arc<InputBudget>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Bytes that belong to no share.
    loose: usize,
    in_shares: usize,
    is_evicted: bool,
    waker: Option<Waker>,
}

impl InputBudget {
    /// A budget of `limit` bytes.
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self {
            limit,
            total: AtomicUsize::new(0),
            accounts: Mutex::default(),
        })
    }

    /// An account for a new connection.
    pub fn open_account(self: &Arc<Self>) -> InputAccount {
        let account = Arc::new(Account {
            budget: self.clone(),
            state: Mutex::default(),
        });
        lock(&self.accounts).insert(Arc::as_ptr(&account).addr(), Arc::downgrade(&account));
        InputAccount(Some(account))
    }

    /// Frees an eighth more than it must, so that the next byte does not cause another scan.
    fn evict_largest(&self) {
        // The lock is released first, since dropping an account takes it.
        let mut accounts = Vec::from_iter(lock(&self.accounts).values().filter_map(Weak::upgrade));
        accounts.sort_by_cached_key(|account| Reverse(lock(&account.state).held()));
        for account in accounts {
            if self.total.load(Ordering::Relaxed) <= self.limit / 8 * 7 {
                return;
            }
            account.change(|state| {
                state.is_evicted |= state.held() > 0;
                state.waker.iter().for_each(Waker::wake_by_ref);
            });
        }
    }
}

impl InputAccount {
    /// Counts bytes that the transport has read.
    pub fn add(&self, bytes: usize) {
        self.change(|state| state.loose += bytes);
    }

    /// Reports how much the protocol still holds, apart from its shares.
    pub fn set(&self, bytes: usize) {
        self.change(|state| state.loose = bytes);
    }

    /// A share that starts empty.
    pub fn share(&self) -> InputShare {
        InputShare {
            account: self.clone(),
            bytes: 0,
        }
    }

    /// Whether the connection has to be closed. If not yet, `waker` is woken when it has to be.
    pub fn is_evicted(&self, waker: &Waker) -> bool {
        self.0.as_ref().is_some_and(|account| {
            let mut state = lock(&account.state);
            state
                .waker
                .get_or_insert_with(|| waker.clone())
                .clone_from(waker);
            state.is_evicted
        })
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        if let Some(account) = &self.0
            && account.change(change) > account.budget.limit
        {
            account.budget.evict_largest();
        }
    }
}

impl InputShare {
    /// Adds `bytes` to this request's share. They replace the bytes that the transport has counted for the
    /// connection so far.
    pub fn add(&mut self, bytes: usize) {
        self.bytes += bytes;
        self.account.change(|state| {
            state.loose = 0;
            state.in_shares += bytes;
        });
    }
}

impl Drop for InputShare {
    fn drop(&mut self) {
        self.account.change(|state| state.in_shares -= self.bytes);
    }
}

impl Account {
    /// Returns the budget's total if the change has raised it, or else 0.
    fn change(&self, change: impl FnOnce(&mut State)) -> usize {
        let (mut state, total) = (lock(&self.state), &self.budget.total);
        let before = state.held();
        change(&mut state);
        match state.held() {
            after if after > before => {
                total.fetch_add(after - before, Ordering::Relaxed) + after - before
            }
            after if after == before => 0,
            after => {
                total.fetch_sub(before - after, Ordering::Relaxed);
                0
            }
        }
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.change(|state| state.is_evicted = true);
        lock(&self.budget.accounts).remove(&std::ptr::from_ref(self).addr());
    }
}

impl State {
    /// An evicted connection counts for nothing, or others would be evicted while it closes.
    fn held(&self) -> usize {
        match self.is_evicted {
            true => 0,
            false => (self.loose + self.in_shares) / UNIT * UNIT,
        }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn those_who_hold_the_most_are_evicted_first() {
        let budget = InputBudget::new(800 * UNIT);
        let accounts = [(); 4].map(|()| budget.open_account());
        let evicted = || {
            accounts
                .each_ref()
                .map(|account| account.is_evicted(Waker::noop()))
        };
        accounts[0].add(500 * UNIT);
        accounts[0].set(10 * UNIT);
        let mut request = accounts[1].share();
        request.add(450 * UNIT);
        accounts[1].set(0);
        accounts[2].add(340 * UNIT);
        assert_eq!(evicted(), [false; 4]);

        accounts[3].add(UNIT);
        assert_eq!(evicted(), [false, true, false, false]);

        drop((request, accounts));
        assert_eq!(budget.total.load(Ordering::Relaxed), 0);
        assert!(lock(&budget.accounts).is_empty());
    }
}
