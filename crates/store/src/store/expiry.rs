//! Deletes what has expired, in slices small enough not to hold up other writes.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use pushbell_protocol::DeviceId;
use pushbell_protocol::receipt::State;
use tokio::time::sleep;

use super::rates::Rates;
use crate::clock;
use crate::db::Database;
use crate::error::Error;
use crate::features::apps::feedback::sql as feedback;
use crate::features::groups::sql as groups;
use crate::features::groups::writes::GroupEdit;
use crate::features::receipts::sql as receipts;
use crate::live::ConnectedDevices;
use crate::mailbox::devices::{self, Device};
use crate::mailbox::messages;
use crate::options::Limits;
use crate::writer::errands::Errand;
use crate::writer::op::Op;
use crate::writer::task::Writer;

/// Reads never return an expired message, so this only sets how soon its room is free again.
const MESSAGE_INTERVAL: Duration = Duration::from_secs(1);
const RECEIPT_INTERVAL: Duration = Duration::from_secs(60);
const SLICE: u16 = 256;
/// Forgetting a device deletes all its rows, so these go a few at a time.
const DEVICES_PER_WRITE: usize = 8;

pub(crate) struct Expiry {
    pub(crate) database: Database,
    pub(crate) connected: Arc<ConnectedDevices>,
    pub(crate) writer: Writer,
    pub(crate) rates: Arc<Rates>,
    pub(crate) limits: Limits,
}

impl Expiry {
    pub(crate) async fn run(self) {
        let messages = async {
            loop {
                sleep(MESSAGE_INTERVAL).await;
                self.rates.forget_idle();
                report(self.expire_messages().await);
                report(self.database.checkpoint().await);
            }
        };
        let devices = async {
            loop {
                report(self.expire_devices().await);
                report(self.expire_groups().await);
                report(self.expire_feedback().await);
                sleep(self.limits.seen_resolution()).await;
            }
        };
        let receipts = async {
            loop {
                report(self.expire_receipts().await);
                sleep(self.limits.receipt_expiry.min(RECEIPT_INTERVAL)).await;
            }
        };
        tokio::join!(messages, devices, receipts);
    }

    async fn expire_messages(&self) -> Result<(), Error> {
        loop {
            let find = async |db: &mut _| messages::expired(db, clock::now(), SLICE.into()).await;
            let expired = self.database.with_connection(find).await?;
            if expired.is_empty() {
                return Ok(());
            }
            self.writer
                .write(|reply| Op::Remove(expired, State::Expired, reply))
                .await?;
        }
    }

    async fn expire_receipts(&self) -> Result<(), Error> {
        let cutoff = clock::now().saturating_sub(clock::millis(self.limits.receipt_expiry));
        loop {
            let find =
                async move |db: &mut _| receipts::ended_before(db, cutoff, SLICE.into()).await;
            let old = self.database.with_connection(find).await?;
            if old.is_empty() {
                return Ok(());
            }
            self.writer
                .write(|reply| Op::Errand(Errand::ForgetReceipts(old), reply))
                .await?;
        }
    }

    /// Anyone may create a group, so empty ones must not pile up.
    async fn expire_groups(&self) -> Result<(), Error> {
        let cutoff = self.cutoff();
        loop {
            let find = async move |db: &mut _| groups::empty_since(db, cutoff, SLICE.into()).await;
            let empty = self.database.with_connection(find).await?;
            if empty.is_empty() {
                return Ok(());
            }
            let delete = |group| {
                self.writer
                    .write(move |reply| Op::Group(group, GroupEdit::DeleteIfEmpty, reply))
            };
            try_join_all(empty.into_iter().map(delete)).await?;
        }
    }

    /// Not every provider reads its feedback.
    async fn expire_feedback(&self) -> Result<(), Error> {
        let cutoff = self.cutoff();
        loop {
            let find = async move |db: &mut _| feedback::older_than(db, cutoff, SLICE.into()).await;
            let old = self.database.with_connection(find).await?;
            if old.is_empty() {
                return Ok(());
            }
            self.writer
                .write(|reply| Op::Errand(Errand::ClearFeedback(old), reply))
                .await?;
        }
    }

    fn cutoff(&self) -> i64 {
        clock::now().saturating_sub(clock::millis(self.limits.device_expiry))
    }

    /// Walks the whole table. An index on `seen_at` would cost every write more than this does.
    async fn expire_devices(&self) -> Result<(), Error> {
        for connected in self.connected.devices().chunks(SLICE.into()) {
            self.writer
                .write(|reply| Op::See(connected.to_vec(), reply))
                .await?;
        }
        let mut after = DeviceId::FIRST;
        loop {
            let scan = async move |db: &mut _| devices::scan(db, after, SLICE.into()).await;
            let slice = self.database.with_connection(scan).await?;
            let Some(&(last, _)) = slice.last() else {
                return Ok(());
            };
            after = last;
            let now = clock::now();
            // A sleeper was told to stay away, so it is called back before its time is up.
            let is_overdue = |device: &Device| {
                now - device.seen_at > clock::millis(self.limits.device_expiry / 20 * 19)
            };
            let sleepers = slice
                .iter()
                .filter(|(_, device)| device.asleep && is_overdue(device));
            let sleepers: Vec<_> = sleepers.map(|&(id, _)| id).collect();
            if !sleepers.is_empty() {
                self.writer.write(|reply| Op::Wake(sleepers, reply)).await?;
            }
            let absent = slice
                .iter()
                .filter(|(_, device)| self.limits.is_absent_too_long(device.seen_at, now));
            let absent: Vec<_> = absent.map(|&(id, _)| id).collect();
            for absent in absent.chunks(DEVICES_PER_WRITE) {
                self.writer
                    .write(|reply| Op::Expire(absent.to_vec(), reply))
                    .await?;
            }
        }
    }
}

fn report(result: Result<(), Error>) {
    if let Err(error) = result {
        // The next round tries again, and requests report an outage loudly enough.
        tracing::debug!(%error, "expiry was put off");
    }
}
