//! The import itself, a page of users at a time.

use std::collections::{BTreeMap, HashSet};
use std::time::SystemTime;

use pushbell_protocol::{ChannelId, DeviceId, Dialect, autopush};
use pushbell_store::{Imported, ImportedMessage, Store};
use serde::Serialize;

use crate::source::{Source, User};
use crate::{Error, rows};

const MESSAGES_PER_READ: usize = 256;
const MAX_BRIDGES_LISTED: usize = 100;

/// What an import has found.
#[derive(Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// autopush's users.
    pub devices: Counts,
    /// The users' subscriptions.
    pub channels: Counts,
    /// The users' waiting messages.
    pub messages: Counts,
    /// Messages that autopush would not deliver either: acked, expired, or for an ended subscription.
    pub finished_messages: u64,
    /// Messages whose IDs none of the crypto keys decrypts. If this is every message, the keys are
    /// wrong.
    pub messages_of_other_keys: u64,
    /// The number of devices that need each bridge, such as `fcm/firefox`.
    pub bridges: BTreeMap<String, u64>,
}

/// The counts for one kind of row.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Counts {
    /// Rows that are readable and still live.
    pub found: u64,
    /// Found rows that were new to the store.
    pub imported: u64,
    /// Rows from an earlier import that autopush no longer has.
    pub removed: u64,
    /// Rows that could not be read.
    pub unreadable: u64,
}

/// Receives an import's progress.
pub trait Progress {
    /// Reports that `done` of `total` users have been processed.
    fn advance(&mut self, done: u64, total: u64);
    /// Reports a row that is skipped because it cannot be read.
    fn unreadable(&mut self, row: String, reason: &str);
}

/// Imports everything in `source`. Without a `store`, only reads and checks it.
pub async fn run(
    source: Source,
    store: Option<&Store>,
    keys: &autopush::Keys,
    progress: &mut impl Progress,
) -> Result<Report, Error> {
    let mut importer = Importer {
        source,
        store,
        keys,
        progress,
        report: Report::default(),
    };
    let (mut done, total) = (0, importer.source.count().await?);
    while let Some(users) = importer.source.users().await? {
        importer.page(&users).await?;
        done += users.len() as u64;
        importer.progress.advance(done, total.max(done));
    }
    if let Some(store) = store {
        store.end_import().await?;
    }
    Ok(importer.report)
}

struct Importer<'a, P> {
    source: Source,
    store: Option<&'a Store>,
    keys: &'a autopush::Keys,
    progress: &'a mut P,
    report: Report,
}

/// What autopush holds for some users.
#[derive(Default)]
struct UserPage<'a> {
    items: Vec<(DeviceId, Imported)>,
    /// Devices whose rows were all readable. Only these are pruned, because for any other an
    /// unreadable row would look like a deleted one.
    fully_read: HashSet<DeviceId>,
    channels: HashSet<(DeviceId, ChannelId)>,
    to_read: Vec<(DeviceId, &'a str, &'a str)>,
    message_ids: HashSet<String>,
}

impl<P: Progress> Importer<'_, P> {
    async fn page(&mut self, users: &[User]) -> Result<(), Error> {
        let mut page = UserPage::default();
        for user in users {
            if let Err(reason) = self.user(user, &mut page) {
                self.report.devices.unreadable += 1;
                self.progress
                    .unreadable(format!("user {}", user.uaid), &reason);
            }
        }
        self.save(&mut page).await?;
        for wanted in std::mem::take(&mut page.to_read).chunks(MESSAGES_PER_READ) {
            self.messages(wanted, &mut page).await?;
            self.save(&mut page).await?;
        }
        if let Some(store) = self.store {
            let (channels, messages) = store
                .prune_imports(
                    Vec::from_iter(page.fully_read),
                    &page.channels,
                    &page.message_ids,
                )
                .await?;
            self.report.channels.removed += channels as u64;
            self.report.messages.removed += messages as u64;
        }
        Ok(())
    }

    fn user<'u>(&mut self, user: &'u User, page: &mut UserPage<'u>) -> Result<(), String> {
        let device = DeviceId::parse(&user.uaid)
            .filter(|&id| id != DeviceId::FIRST)
            .ok_or("its UAID is not a UUID")?;
        match rows::route(user.fields.as_ref()?)? {
            Some((service, app, route)) => {
                page.items.extend(
                    [Imported::Device(service), Imported::Route(route)].map(|item| (device, item)),
                );
                let (bridges, name) = (
                    &mut self.report.bridges,
                    format!("{}/{app}", service.name()),
                );
                if bridges.len() < MAX_BRIDGES_LISTED || bridges.contains_key(&name) {
                    *bridges.entry(name).or_default() += 1;
                }
            }
            None => page
                .items
                .push((device, Imported::Device(Dialect::WebPush))),
        }
        page.fully_read.insert(device);
        for (kind, reason) in &user.unreadable_keys {
            let counts = if kind == "channels" {
                &mut self.report.channels
            } else {
                &mut self.report.messages
            };
            counts.unreadable += 1;
            page.fully_read.remove(&device);
            self.progress
                .unreadable(format!("{kind} of {}", user.uaid), reason);
        }
        for id in &user.channels {
            match rows::channel(id) {
                Ok(channel) if page.channels.insert((device, channel.clone())) => {
                    page.items.push((device, Imported::Channel(channel)))
                }
                Ok(_) => {}
                Err(reason) => {
                    self.report.channels.unreadable += 1;
                    page.fully_read.remove(&device);
                    self.progress
                        .unreadable(format!("channel {id} of {}", user.uaid), &reason);
                }
            }
        }
        for (key, is_acked) in &user.messages {
            self.report.finished_messages += u64::from(*is_acked);
            page.to_read
                .extend((!is_acked).then_some((device, user.uaid.as_str(), key.as_str())));
        }
        Ok(())
    }

    async fn messages(
        &mut self,
        wanted: &[(DeviceId, &str, &str)],
        page: &mut UserPage<'_>,
    ) -> Result<(), Error> {
        let keys = Vec::from_iter(wanted.iter().map(|&(_, uaid, key)| (uaid, key)));
        let (mut deliverable, now) = (Vec::new(), SystemTime::now());
        for (&(device, uaid, key), fields) in wanted.iter().zip(self.source.messages(&keys).await?)
        {
            match fields.map(|fields| rows::message(&fields?)) {
                Some(Ok(message))
                    if message.lifetime.end > now
                        && page.channels.contains(&(device, message.channel.clone())) =>
                {
                    deliverable.push((device, message));
                }
                // The clock may be wrong, so an earlier import's copy is left to the store's expiry.
                Some(Ok(message)) if message.lifetime.end <= now => {
                    page.message_ids.insert(message.id);
                    self.report.finished_messages += 1;
                }
                Some(Err(reason)) => {
                    self.report.messages.unreadable += 1;
                    page.fully_read.remove(&device);
                    self.progress
                        .unreadable(format!("message {key} of {uaid}"), &reason);
                }
                _ => self.report.finished_messages += 1,
            }
        }
        // Redis orders messages only to the second.
        deliverable.sort_by_key(|(device, message)| (*device, message.lifetime.start));
        for (
            device,
            rows::AutopushMessage {
                channel,
                id,
                lifetime,
                topic,
                payload,
            },
        ) in deliverable
        {
            self.report.messages_of_other_keys += u64::from(self.keys.open_message(&id).is_none());
            page.message_ids.insert(id.clone());
            let message =
                ImportedMessage::new((device, channel), id, lifetime, topic.as_ref(), payload);
            page.items.push((device, Imported::Message(message.into())));
        }
        Ok(())
    }

    async fn save(&mut self, page: &mut UserPage<'_>) -> Result<(), Error> {
        let inserted = match self.store {
            Some(store) => store.import(&page.items).await?,
            None => vec![false; page.items.len()],
        };
        for ((_, item), is_inserted) in page.items.drain(..).zip(inserted) {
            let counts = match item {
                Imported::Device(_) => &mut self.report.devices,
                Imported::Channel(_) => &mut self.report.channels,
                Imported::Message(_) => &mut self.report.messages,
                _ => continue,
            };
            counts.found += 1;
            counts.imported += u64::from(is_inserted);
        }
        Ok(())
    }
}
