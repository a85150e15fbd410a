//! The device tokens that an app has pushed to in vain.

pub(crate) mod sql;

use std::sync::Arc;
use std::time::SystemTime;

use pushbell_protocol::DeviceToken;

use self::sql::FeedbackEntry;
use super::App;
use crate::clock;
use crate::error::Error;
use crate::store::Store;
use crate::writer::errands::Errand;

/// Entries held in memory for one reader. Any more wait for the next.
const LONGEST_LIST: usize = 100_000;
const SLICE: u16 = 1_000;

/// An app's feedback list. Reading it clears nothing.
pub struct Feedback {
    store: Store,
    app: Arc<App>,
    failures: Vec<FeedbackEntry>,
}

impl Store {
    /// Reads an app's feedback list.
    pub async fn feedback(&self, app: Arc<App>) -> Result<Feedback, Error> {
        let mut failures = Vec::<FeedbackEntry>::new();
        while failures.len() < LONGEST_LIST {
            let (app, after) = (app.serial, failures.last().map(|last| last.to));
            let read = async move |db: &mut _| sql::page(db, app, after, SLICE.into()).await;
            let page = self.database().with_connection(read).await?;
            failures.extend(&page);
            if page.len() < SLICE.into() {
                break;
            }
        }
        Ok(Feedback {
            store: self.clone(),
            app,
            failures,
        })
    }
}

impl Feedback {
    /// Each token, and when a push to it last failed.
    pub fn entries(&self) -> impl Iterator<Item = (DeviceToken, SystemTime)> {
        let entry = |failure: &FeedbackEntry| {
            (
                self.app.key.device_token(failure.to),
                clock::time(failure.at),
            )
        };
        self.failures.iter().map(entry)
    }

    /// Clears these entries, but none that has been listed since.
    pub async fn clear(self) -> Result<(), Error> {
        for slice in self.failures.chunks(SLICE.into()) {
            self.store
                .run(Errand::ClearFeedback(slice.to_vec()))
                .await?;
        }
        Ok(())
    }
}
