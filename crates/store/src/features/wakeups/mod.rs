//! Devices that have left their socket, to be woken when a message comes.

pub(crate) mod sql;

use std::time::Duration;

use pushbell_protocol::wakeup::Address;
use pushbell_protocol::{DeviceId, Form};
use tokio::time::timeout;

use crate::clock;
use crate::error::Error;
use crate::store::Store;
use crate::store::mailbox::Mailbox;
use crate::writer::op::Op;

/// How often to look for repeats that have come due. A first attempt does not wait for this.
const POLL: Duration = Duration::from_millis(500);
const SLICE: i64 = 64;

impl Mailbox {
    /// Records where to wake the device, until it next connects. Returns `false`, and records
    /// nothing, if a message is waiting.
    pub async fn sleep(&self, address: &Address) -> Result<bool, Error> {
        self.store
            .writer()
            .write(|reply| Op::Sleep(self.device, address.to_string(), reply))
            .await
    }
}

impl Store {
    /// Starts a new series for every sleeper that still has a message waiting.
    pub async fn repeat_wakeups(&self) -> Result<(), Error> {
        let mut after = DeviceId::FIRST;
        loop {
            let find = async move |db: &mut _| sql::with_messages(db, after, SLICE).await;
            let slice = self.database().with_connection(find).await?;
            let Some(&last) = slice.last() else {
                return Ok(());
            };
            after = last;
            self.writer().write(|reply| Op::Wake(slice, reply)).await?;
        }
    }

    /// Waits until some sleeping devices should be woken, and counts that as an attempt.
    ///
    /// A message starts a series of `attempts`, at once and then after 1, 2, 4… seconds, which ends
    /// early when the device connects. It is stored, so it outlasts a restart.
    pub async fn next_wakeups(&self, attempts: u8) -> Result<Vec<Address>, Error> {
        loop {
            let find = async |db: &mut _| sql::due(db, clock::now(), SLICE).await;
            let due = self.database().with_connection(find).await?;
            if !due.is_empty() {
                let claimed = self
                    .writer()
                    .write(|reply| Op::Rouse(due, attempts, reply))
                    .await?;
                let parse = |text: &String| Address::from_form(&Form::parse(text.as_bytes())?).ok();
                return Ok(claimed.iter().filter_map(parse).collect());
            }
            let _ = timeout(POLL, self.connected().wakeups_due.notified()).await;
        }
    }
}
