//! What a restore undoes. An operator has to hear of it, since it may let a sender back in.

use std::collections::HashSet;
use std::fs;
use std::sync::Arc;

use anyhow::Result;
use pushbell_protocol::vapid::KeyHash;
use pushbell_store::{AccessToken, App, Location, Store};

use crate::data_dir::DataDir;

const ALWAYS: &str = "\
All is as it was at the backup: keys and access tokens revoked since then work again, blocks lifted since are back, and later blocks are lifted.
Messages acked since are sent again. Messages and subscriptions from after the backup are gone.";

/// Who may send or subscribe, and who may not.
pub(super) struct AccessRules {
    apps: Vec<Arc<App>>,
    tokens: Vec<AccessToken>,
    blocked_keys: HashSet<KeyHash>,
    admin_token: Option<Vec<u8>>,
}

impl AccessRules {
    pub(super) async fn read(location: &Location, folder: &DataDir) -> Result<Self> {
        let store = Store::inspect(location).await?;
        let read = tokio::try_join!(store.apps(), store.blocked_keys());
        let tokens = match store.require_current_schema().await {
            Ok(()) => store.access_tokens().await,
            Err(_) => Ok(Vec::new()),
        };
        store.close().await;
        let (apps, blocked) = read?;
        Ok(Self {
            apps,
            tokens: tokens?,
            blocked_keys: blocked.into_iter().map(|(key, _)| key).collect(),
            admin_token: fs::read(folder.admin_token()).ok(),
        })
    }

    fn app(&self, id: &str) -> Option<&Arc<App>> {
        self.apps.iter().find(|app| app.id() == id)
    }
}

/// `before` is `None` if the replaced data could not be read.
pub(super) fn describe(before: Option<&AccessRules>, after: &AccessRules) -> Vec<String> {
    let mut lines = Vec::from_iter(ALWAYS.lines().map(str::to_owned));
    let Some(before) = before else {
        return lines;
    };
    for app in &after.apps {
        let change = match before.app(app.id()) {
            None => "was not there, and is back with its keys",
            Some(later) if !later.has_credentials_of(app) => {
                "has its earlier keys again; revoke them with `pushbell app rotate`"
            }
            Some(_) => continue,
        };
        lines.push(format!("  The app {} {change}.", app.name()));
    }
    let gone = before
        .apps
        .iter()
        .filter(|app| after.app(app.id()).is_none());
    lines.extend(gone.map(|app| format!("  The app {} is gone.", app.name())));
    for (rules, others, change) in [
        (before, after, "is gone, with its devices"),
        (
            after,
            before,
            "works again; revoke it with `pushbell access revoke`",
        ),
    ] {
        let is_changed = |token: &&AccessToken| {
            others
                .tokens
                .iter()
                .all(|other| other.digest != token.digest)
        };
        let changed = rules.tokens.iter().filter(is_changed);
        lines.extend(changed.map(|token| format!("  The access token {} {change}.", token.name)));
    }
    for (keys, others, change) in [
        (before, after, "is no longer blocked"),
        (after, before, "is blocked again"),
    ] {
        let changed = keys.blocked_keys.difference(&others.blocked_keys);
        lines
            .extend(changed.map(|key| format!("  The VAPID key {} {change}.", hex::encode(key.0))));
    }
    if after.admin_token.is_some() && before.admin_token != after.admin_token {
        lines.push("  The admin token is the backup's.".to_owned());
    }
    lines
}
