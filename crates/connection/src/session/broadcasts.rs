//! The broadcasts that a device has subscribed to, and the version that it has of each.

use pushbell_protocol::broadcast::{ERRORS, Versions};
use serde_json::{Map, Value};

/// Firefox subscribes to one broadcast. Subscriptions beyond this limit are ignored.
const MAX_SUBSCRIPTIONS: usize = 32;

#[derive(Default)]
pub(super) struct BroadcastSubscriptions {
    subscriptions: Vec<BroadcastSubscription>,
    /// The UAID, while the reply to its hello waits for the versions.
    pub(super) pending_hello: Option<String>,
}

struct BroadcastSubscription {
    id: String,
    known_version: String,
    is_answered: bool,
}

impl BroadcastSubscriptions {
    pub(super) fn subscribe(&mut self, wanted: Vec<(String, String)>) {
        for (id, known_version) in wanted {
            self.subscriptions.retain(|older| older.id != id);
            if self.subscriptions.len() < MAX_SUBSCRIPTIONS {
                self.subscriptions.push(BroadcastSubscription {
                    id,
                    known_version,
                    is_answered: false,
                });
            }
        }
        self.subscriptions.shrink_to_fit();
    }

    /// The versions that the device has not been sent yet. An unknown ID is reported as an error once and
    /// stays subscribed, since a feed may add it later. A server with no broadcasts at all reports no
    /// errors.
    pub(super) fn changes(&mut self, current: &Versions) -> Map<String, Value> {
        let (mut changes, mut errors) = (Map::new(), Map::new());
        for BroadcastSubscription {
            id,
            known_version,
            is_answered,
        } in &mut self.subscriptions
        {
            match current.get(id) {
                Some(version) if version != known_version => {
                    known_version.clone_from(version);
                    changes.insert(id.clone(), version.as_str().into());
                }
                None if !*is_answered && !current.is_empty() => {
                    errors.insert(id.clone(), "Broadcast not found".into());
                }
                _ => {}
            }
            *is_answered = true;
        }
        if !errors.is_empty() {
            changes.insert(ERRORS.to_owned(), errors.into());
        }
        changes
    }
}
