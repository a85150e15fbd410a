//! All apps, kept in memory so that authenticating a request takes no query.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Mutex;
use tokio::time::timeout;

use super::{App, sql};
use crate::db::Database;
use crate::error::Error;
use crate::store::Store;
use crate::writer::Feature;

/// How long a credential goes on working after it has been replaced or removed.
const MAX_AGE: Duration = Duration::from_millis(500);
const TIMEOUT: Duration = Duration::from_secs(3);

type Apps = Arc<[Arc<App>]>;

/// The apps, and when their query began. One caller refreshes a stale cache while the others wait.
#[derive(Default)]
pub(crate) struct AppCache(Mutex<Option<(Apps, Instant)>>);

impl Feature for AppCache {}

impl AppCache {
    async fn no_older_than(
        &self,
        asked: Instant,
        age: Duration,
        database: &Database,
    ) -> Result<Apps, Error> {
        let mut known = self.0.lock().await;
        if let Some((apps, _)) = known.as_ref().filter(|(_, read)| *read + age >= asked) {
            return Ok(apps.clone());
        }
        let began = Instant::now();
        let apps = database
            .with_connection(async |db| sql::all(db).await)
            .await?;
        let apps: Apps = apps.into_iter().map(Arc::new).collect();
        *known = Some((apps.clone(), began));
        Ok(apps)
    }
}

impl Store {
    /// Every app, sorted by name.
    pub async fn apps(&self) -> Result<Vec<Arc<App>>, Error> {
        Ok(self
            .apps_as_of(Instant::now(), Duration::ZERO)
            .await?
            .to_vec())
    }

    /// The first app for which `pick` returns `Some`, with that value. A cache miss is checked
    /// against the database, so that a new app or credential works at once.
    pub async fn find_app<T>(
        &self,
        pick: impl Fn(&App) -> Option<T>,
    ) -> Result<Option<(Arc<App>, T)>, Error> {
        let asked = Instant::now();
        for age in [MAX_AGE, Duration::ZERO] {
            let apps = self.apps_as_of(asked, age).await?;
            if let Some(found) = apps
                .iter()
                .find_map(|app| pick(app).map(|picked| (app.clone(), picked)))
            {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    /// Like [`Store::find_app`], with a predicate.
    pub async fn app_where(&self, test: impl Fn(&App) -> bool) -> Result<Option<Arc<App>>, Error> {
        let found = self.find_app(|app| test(app).then_some(())).await?;
        Ok(found.map(|(app, ())| app))
    }

    async fn apps_as_of(&self, asked: Instant, age: Duration) -> Result<Apps, Error> {
        timeout(
            TIMEOUT,
            self.feature::<AppCache>()
                .no_older_than(asked, age, self.database()),
        )
        .await?
    }
}
