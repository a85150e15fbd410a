//! Imports from an autopush server. Each item is imported once, however often the import is rerun.

mod sql;
mod writes;

use std::collections::HashSet;
use std::time::{Duration, SystemTime};

use aws_lc_rs::digest::{SHA256, digest};
use futures_util::future::try_join_all;
use pushbell_protocol::receipt::ReceiptState;
use pushbell_protocol::webpush::{Payload, Topic};
use pushbell_protocol::{ChannelId, DeviceId, Dialect, Subscription, autopush, base64url};
use tokio::time::sleep;

use self::writes::{DeleteMarks, Import};
use crate::clock;
use crate::cluster::rescan;
use crate::db::{Connection, settings};
use crate::error::Error;
use crate::features::bridges::Route;
use crate::mailbox::{ChannelKey, Push};
use crate::store::{Delete, Store};

/// The setting that says when an import last ended.
const ENDED_AT: &str = "import_ended_at";
const POLL_INTERVAL: Duration = Duration::from_millis(750);
const SLICE: usize = 256;

/// One item to import for a device.
#[derive(Clone)]
#[non_exhaustive]
pub enum Imported {
    /// The device itself, which has to come first.
    Device(Dialect),
    /// A bridged device's route.
    Route(Route),
    /// A channel, which has to come before its messages.
    Channel(ChannelId),
    /// A waiting message. Quotas do not apply.
    Message(Box<ImportedMessage>),
}

/// A message that autopush accepted.
#[derive(Clone)]
pub struct ImportedMessage {
    push: Push,
    id: String,
    sent_at: i64,
    expires_at: i64,
}

impl ImportedMessage {
    /// `id` is the message's autopush `version`, and `life` runs from its send time to its expiry.
    pub fn new(
        (device, channel): (DeviceId, ChannelId),
        id: String,
        life: std::ops::Range<SystemTime>,
        topic: Option<&Topic>,
        payload: Option<Payload>,
    ) -> Self {
        let generation = autopush::generation(device, &channel);
        let mut push = Push::message(
            Subscription::new(device, channel, generation, None),
            Duration::ZERO,
        );
        push.payload = payload;
        let millis = |time: SystemTime| {
            clock::millis(
                time.duration_since(SystemTime::UNIX_EPOCH)
                    .unwrap_or_default(),
            )
        };
        Self {
            push: topic.into_iter().fold(push, Push::with_topic),
            id,
            sent_at: millis(life.start),
            expires_at: millis(life.end),
        }
    }
}

impl Imported {
    /// The digest that is stored to record that this item has been imported.
    fn mark(&self) -> String {
        match self {
            Self::Device(_) => mark("device", ""),
            Self::Route(route) => mark("route", &format!("{} {}", route.app, route.token)),
            Self::Channel(channel) => mark("channel", channel.as_str()),
            Self::Message(message) => mark("message", &message.id),
        }
    }
}

fn mark(kind: &str, name: &str) -> String {
    base64url::encode(&digest(&SHA256, format!("{kind} {name}").as_bytes()).as_ref()[..12])
}

impl Store {
    /// Returns whether each item was imported. An item is skipped if an earlier import included it,
    /// or if its device or channel has since been deleted here.
    pub async fn import(&self, items: &[(DeviceId, Imported)]) -> Result<Vec<bool>, Error> {
        let mut taken = Vec::new();
        for slice in items.chunks(SLICE) {
            taken.extend(self.writer().write(Import(slice.to_vec())).await?);
        }
        Ok(taken)
    }

    /// Deletes these devices' imported channels and messages that autopush no longer has: all
    /// except `kept_channels` and `kept_messages`. Returns how many of each were deleted.
    pub async fn prune_imports(
        &self,
        devices: Vec<DeviceId>,
        kept_channels: &HashSet<(DeviceId, ChannelId)>,
        kept_messages: &HashSet<String>,
    ) -> Result<(usize, usize), Error> {
        let find = async move |db: &mut Connection| {
            Ok((
                sql::subscriptions_of(db, &devices).await?,
                sql::imported_messages(db, &devices).await?,
            ))
        };
        let (mut channels, mut messages) = self.database().with_connection(find).await?;
        channels.retain(|to| {
            to.generation == autopush::generation(to.device, &to.channel)
                && !kept_channels.contains(&(to.device, to.channel.clone()))
        });
        messages.retain(|(_, id)| !kept_messages.contains(id));
        // Delete the marks too, so that if the source was a stale copy, a rerun can restore the
        // items.
        let of_channels = channels
            .iter()
            .map(|to| (to.device, mark("channel", to.channel.as_str())));
        let of_messages = messages
            .iter()
            .map(|(message, id)| (message.device, mark("message", id)));
        for marks in Vec::from_iter(of_channels.chain(of_messages)).chunks(SLICE) {
            self.writer().write(DeleteMarks(marks.to_vec())).await?;
        }
        for slice in messages.chunks(SLICE) {
            let gone = slice.iter().map(|&(message, _)| message).collect();
            self.writer()
                .write(Delete::Messages(gone, ReceiptState::Withdrawn))
                .await?;
        }
        for slice in channels.chunks(SLICE) {
            let unregister = |to| self.writer().write(Delete::Channel(ChannelKey::of(to)));
            try_join_all(slice.iter().map(unregister)).await?;
        }
        Ok((channels.len(), messages.len()))
    }

    /// Makes running servers rescan their connected devices' mailboxes.
    pub async fn end_import(&self) -> Result<(), Error> {
        let note = async |db: &mut Connection| {
            settings::set(db, ENDED_AT, &clock::system_now().to_string()).await
        };
        self.database().with_connection(note).await
    }

    /// Like [`Store::withdraw`], by the ID that autopush gave.
    pub async fn withdraw_imported(&self, device: DeviceId, id: &str) -> Result<(), Error> {
        let find = async move |db: &mut _| sql::imported_messages(db, &[device]).await;
        let (waiting, id) = (
            self.database().with_connection(find).await?,
            autopush::unpadded(id),
        );
        match waiting
            .iter()
            .find(|(_, known)| autopush::unpadded(known) == id)
        {
            Some(&(message, _)) => self.withdraw(message).await,
            None => Ok(()),
        }
    }
}

/// Rescans after each import, because imports run in another process and notify no device.
pub(super) async fn watch(store: Store) {
    let (database, connected) = (store.database(), store.connected());
    let mut last_ended_at = None;
    loop {
        sleep(POLL_INTERVAL).await;
        let ended_at = database
            .with_connection(async |db| settings::get(db, ENDED_AT).await)
            .await;
        if let Ok(ended_at) = ended_at
            && ended_at != last_ended_at
        {
            last_ended_at = ended_at;
            rescan(database, connected).await;
        }
    }
}
