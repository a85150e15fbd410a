//! Sleeping devices ("sleepers"), which have disconnected and are woken when a message arrives.

mod sql;
mod writes;

use std::time::Duration;

use futures_util::future::BoxFuture;
use pushbell_protocol::wakeup::Address;
use pushbell_protocol::{DeviceId, Form};
use tokio::sync::Notify;
use tokio::time::timeout;

use self::writes::{ClaimAttempts, Sleep, StartWaking};
use crate::db::Connection;
use crate::error::Error;
use crate::mailbox::invariants::{Invariant, without_device};
use crate::mailbox::{BatchState, Changes};
use crate::store::{Mailbox, Store, expiry};
use crate::writer::Feature;

/// How often to poll for due retries. A first attempt does not wait for the poll.
const POLL_INTERVAL: Duration = Duration::from_millis(500);
const SLICE: i64 = 64;

#[derive(Default)]
pub(super) struct Wakeups {
    /// Signaled when a series of wake-up attempts begins.
    due: Notify,
}

impl Feature for Wakeups {
    fn device_tables(&self) -> &'static [&'static str] {
        &["sleepers"]
    }

    fn save<'a>(
        &'a self,
        db: &'a mut Connection,
        state: &'a mut BatchState,
    ) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async {
            let mut awake = state.changes.resumed.clone();
            awake.retain(|id| state.devices.get(id).is_some_and(|device| device.asleep));
            for id in &awake {
                state.devices.update(id, |device| device.asleep = false);
            }
            sql::delete(db, &awake).await?;
            if state.changes.is_clock_set_back {
                sql::make_all_due_by(db, state.now).await?;
            }
            let to_wake = Vec::from_iter(sleeping_recipients(&state.changes));
            sql::start_waking(db, &to_wake).await
        })
    }

    fn committed(&self, changes: &Changes) {
        if sleeping_recipients(changes).next().is_some() {
            self.due.notify_one();
        }
    }

    fn invariants(&self) -> &'static [Invariant] {
        &[
            Invariant {
                problem: "wake-up addresses with no device",
                sql: without_device!("sleepers"),
            },
            Invariant {
                problem: "devices that are asleep with no wake-up address, or awake with one",
                sql: "SELECT id FROM devices d WHERE id > $1 AND id <= $2
                      AND asleep <> (SELECT count(*) FROM sleepers WHERE device = d.id)",
            },
        ]
    }
}

fn sleeping_recipients(changes: &Changes) -> impl Iterator<Item = DeviceId> {
    let arrivals = changes
        .arrivals
        .iter()
        .filter(|arrival| arrival.recipient.asleep);
    arrivals.map(|arrival| arrival.new.device)
}

/// Wakes sleepers in the last 5% of `device_expiry`. The server asked them to disconnect, so they
/// must get a chance to reconnect before they expire.
pub(super) async fn wake_before_expiry(store: Store) {
    let limits = store.limits();
    let pass = || {
        let seen_before = store
            .clock()
            .timeline()
            .cutoff(limits.device_expiry / 20 * 19);
        store.wake_all(Sleepers::SeenBefore(seen_before))
    };
    expiry::repeat(limits.seen_resolution(), pass).await;
}

impl Mailbox {
    /// Records where to wake the device, until it next connects. Returns `false`, and records
    /// nothing, if a message is waiting.
    pub async fn sleep(&self, address: &Address) -> Result<bool, Error> {
        self.store
            .writer()
            .write(Sleep(self.device, address.to_string()))
            .await
    }
}

impl Store {
    /// Starts a new series of wake-ups for every sleeping device that still has a message waiting.
    pub async fn repeat_wakeups(&self) -> Result<(), Error> {
        self.wake_all(Sleepers::WithMessages).await
    }

    /// Waits until wake-ups are due, records an attempt for each, and returns the addresses.
    ///
    /// A message starts a series of `attempts`: at once, and then after 1, 2, 4… seconds. The
    /// series ends early when the device connects. It is stored, so it survives a restart.
    pub async fn next_wakeups(&self, attempts: u8) -> Result<Vec<Address>, Error> {
        loop {
            let now = self.clock().now();
            let find = async move |db: &mut _| sql::due(db, now, SLICE).await;
            let mut due = self.database().with_connection(find).await?;
            due.retain(|&device| !self.writer().is_blocked(device));
            if !due.is_empty() {
                let claimed = self
                    .writer()
                    .write(ClaimAttempts {
                        devices: due,
                        attempts,
                    })
                    .await?;
                let parse = |text: &String| Address::from_form(&Form::parse(text.as_bytes())?).ok();
                return Ok(claimed.iter().filter_map(parse).collect());
            }
            let _ = timeout(POLL_INTERVAL, self.feature::<Wakeups>().due.notified()).await;
        }
    }

    async fn wake_all(&self, which: Sleepers) -> Result<(), Error> {
        let mut after = DeviceId::FIRST;
        loop {
            let find = async move |db: &mut _| sql::scan(db, after, SLICE).await;
            let mut slice = self.database().with_connection(find).await?;
            let Some(last) = slice.last() else {
                return Ok(());
            };
            after = last.device;
            slice.retain(|sleeper| match which {
                Sleepers::WithMessages => sleeper.has_messages,
                Sleepers::SeenBefore(time) => sleeper.seen_at < time,
            });
            slice.retain(|sleeper| !self.writer().is_blocked(sleeper.device));
            if !slice.is_empty() {
                let devices = slice.iter().map(|sleeper| sleeper.device).collect();
                self.writer().write(StartWaking(devices)).await?;
                self.feature::<Wakeups>().due.notify_one();
            }
        }
    }
}

#[derive(Clone, Copy)]
enum Sleepers {
    WithMessages,
    SeenBefore(i64),
}
