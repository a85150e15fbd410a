//! Writes that concern no mailbox, and so are simply run in turn.

use std::sync::Arc;

use pushbell_protocol::vapid::KeyHash;
use pushbell_protocol::{MessageRef, SecretKey};

use crate::clock;
use crate::db::{Connection, settings};
use crate::error::Error;
use crate::features::apps::feedback::sql as feedback;
use crate::features::apps::feedback::sql::FeedbackEntry;
use crate::features::apps::{App, StoredCredentials, sql as apps};
use crate::features::blocklist::sql as blocked_keys;
use crate::features::broadcasts::sql as broadcasts;
use crate::features::import::sql as imported;
use crate::features::parse::schedule::sql as scheduled;
use crate::features::parse::schedule::sql::Scheduled;
use crate::features::receipts::sql as receipts;
use crate::options::Limits;

pub(crate) enum Errand {
    CreateApp(Box<App>, SecretKey),
    RotateApp(Arc<App>, Box<StoredCredentials>),
    RemoveApp(i64),
    Schedule(Scheduled),
    ClearFeedback(Vec<FeedbackEntry>),
    ForgetReceipts(Vec<MessageRef>),
    BlockKey(KeyHash),
    UnblockKey(KeyHash),
    /// An ID and its version.
    Broadcast(String, String),
    EndBroadcast(String),
    Unmark(Vec<imported::Mark>),
    Probe,
}

impl Errand {
    /// Returns whether it was within the limits, or for a broadcast's end, whether there was one.
    pub(crate) async fn run(&self, db: &mut Connection, limits: Limits) -> Result<bool, Error> {
        match self {
            Self::CreateApp(app, secret) => {
                apps::insert(db, app, secret).await?;
                apps::update(db, app, &app.proofs).await?;
            }
            Self::RotateApp(app, proofs) => apps::update(db, app, proofs).await?,
            Self::RemoveApp(app) => apps::delete(db, *app).await?,
            Self::Schedule(push) => {
                return scheduled::insert(db, push, limits.scheduled_per_app.into()).await;
            }
            Self::ForgetReceipts(messages) => receipts::delete(db, messages).await?,
            Self::BlockKey(key) => {
                let blocked = blocked_keys::all(db).await?;
                if blocked.len() >= crate::features::blocklist::CAPACITY {
                    return Ok(blocked.iter().any(|(other, _)| other == key));
                }
                blocked_keys::insert(db, *key, clock::now()).await?;
            }
            Self::UnblockKey(key) => blocked_keys::delete(db, *key).await?,
            Self::Broadcast(id, version) => {
                let known = broadcasts::all(db).await?;
                if known.len() >= crate::features::broadcasts::CAPACITY && !known.contains_key(id) {
                    return Ok(false);
                }
                broadcasts::set(db, id, version).await?;
            }
            Self::EndBroadcast(id) => return broadcasts::delete(db, id).await,
            Self::Unmark(marks) => imported::delete(db, marks).await?,
            Self::Probe => settings::try_writing(db).await?,
            Self::ClearFeedback(failures) => feedback::delete(db, failures).await?,
        }
        Ok(true)
    }
}
