//! The device tokens that an app has pushed to after their channels were gone.

pub(super) mod sql;

use std::sync::Arc;
use std::time::SystemTime;

use pushbell_protocol::DeviceToken;

use self::sql::FeedbackEntry;
use super::App;
use crate::clock;
use crate::db::Connection;
use crate::error::Error;
use crate::store::{Store, expiry};
use crate::writer::PlainWrite;

/// The most entries that one read loads. The rest are left for the next read.
const MAX_ENTRIES: usize = 100_000;
const SLICE: u16 = 1_000;

/// An app's feedback list. Reading it clears nothing.
pub struct Feedback {
    store: Store,
    app: Arc<App>,
    entries: Vec<FeedbackEntry>,
}

impl Store {
    /// Reads an app's feedback list.
    pub async fn feedback(&self, app: Arc<App>) -> Result<Feedback, Error> {
        let mut entries = Vec::<FeedbackEntry>::new();
        while entries.len() < MAX_ENTRIES {
            let (app, after) = (app.serial, entries.last().map(|last| last.to));
            let read = async move |db: &mut _| sql::page(db, app, after, SLICE.into()).await;
            let page = self.database().with_connection(read).await?;
            entries.extend(&page);
            if page.len() < SLICE.into() {
                break;
            }
        }
        Ok(Feedback {
            store: self.clone(),
            app,
            entries,
        })
    }
}

impl Feedback {
    /// Each token, and when a push to it last failed.
    pub fn entries(&self) -> impl Iterator<Item = (DeviceToken, SystemTime)> {
        let entry =
            |listed: &FeedbackEntry| (self.app.key.device_token(listed.to), clock::time(listed.at));
        self.entries.iter().map(entry)
    }

    /// Deletes these entries, except tokens that have failed again since the read.
    pub async fn clear(self) -> Result<(), Error> {
        for slice in self.entries.chunks(SLICE.into()) {
            self.store
                .writer()
                .write(ClearFeedback(slice.to_vec()))
                .await?;
        }
        Ok(())
    }
}

/// Deletes old entries, since not every provider reads its feedback.
pub(crate) async fn expire_feedback(store: Store) {
    let find = || {
        let cutoff = store
            .clock()
            .timeline()
            .cutoff(store.limits().device_expiry);
        store
            .database()
            .with_connection(async move |db| sql::older_than(db, cutoff, expiry::SLICE).await)
    };
    let delete = |old| store.writer().write(ClearFeedback(old));
    expiry::repeat(store.limits().seen_resolution(), || {
        expiry::delete_all(find, delete)
    })
    .await;
}

struct ClearFeedback(Vec<FeedbackEntry>);

impl PlainWrite for ClearFeedback {
    type Output = ();

    fn rows(&self) -> usize {
        self.0.len()
    }

    async fn run(&self, db: &mut Connection) -> Result<(), Error> {
        sql::delete(db, &self.0).await
    }
}
