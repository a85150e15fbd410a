//! Watches the store's size, and shrinks SQLite's file once much of it is free.

use std::time::{Duration, Instant};

use http::request::Parts;
use pushbell_protocol::access::TokenDigest;
use tokio::time::sleep;

use super::{Store, expiry};
use crate::db::{Connection, Purpose, Usage};
use crate::error::Error;
use crate::mailbox::{CreationLimit, Space};
use crate::writer::PlainWrite;

const INTERVAL: Duration = Duration::from_secs(1);
/// Without a bound, the figure is only for operators.
const INTERVAL_WITHOUT_BOUND: Duration = Duration::from_secs(30);
/// The pause is at least this many times as long as the measurement took.
const PAUSE_FACTOR: u32 = 20;
const WARNING_INTERVAL: Duration = Duration::from_secs(600);
const FAILURES_BEFORE_WARNING: u64 = 3;
const LEAST_WORTH_RELEASING: u64 = 1_000_000;
/// Rebuilding a file blocks the writer, for well under a second at this size.
const LARGEST_REBUILD: u64 = 32_000_000;

impl Store {
    /// How much the store holds, and may hold. Makes no query.
    pub fn space(&self) -> Space {
        self.writer().space()
    }

    /// The same store, for a client that may create devices and groups only within `limit`.
    pub fn limited_by(&self, limit: Option<&CreationLimit>) -> Self {
        Self {
            handle: self.handle.clone(),
            creation_limit: limit.cloned().unwrap_or_default(),
        }
    }

    /// The same store, with the creation limit and the access token of this request's client.
    pub fn for_client(&self, request: &Parts) -> Self {
        let store = self.limited_by(request.extensions.get());
        store.with_access_token(TokenDigest::offered_in(request))
    }

    /// The same store, for a client that has offered this access token.
    pub fn with_access_token(mut self, token: Option<TokenDigest>) -> Self {
        self.creation_limit.token = token;
        self
    }

    pub(crate) fn creation_limit(&self) -> CreationLimit {
        self.creation_limit.clone()
    }

    /// The writer measures SQLite in each batch too. On Postgres it only adds its own changes.
    pub(crate) async fn measure_space(&self) -> Result<Space, Error> {
        let space = Space::measure(self.usage().await?, self.limits().store_bytes);
        self.writer().set_space(space);
        Ok(space)
    }

    async fn usage(&self) -> Result<Usage, Error> {
        let measure = async |db: &mut Connection| db.usage().await;
        self.database().with_connection(measure).await
    }
}

pub(crate) fn start(store: &Store) {
    store.spawn("space watcher", watch);
    if !store.database().is_shared() {
        store.spawn("file shrinking", |store| async move {
            expiry::repeat(INTERVAL, || shrink_file(&store)).await;
        });
    }
}

async fn watch(store: Store) {
    let (mut warnings, mut failures) = (Warnings::default(), 0_u64);
    loop {
        let start = Instant::now();
        match store.measure_space().await {
            Ok(space) => {
                warnings.check(space);
                failures = 0;
            }
            Err(error) if failures == FAILURES_BEFORE_WARNING => {
                tracing::warn!(%error, "cannot measure the store, so its bound goes by an old figure");
                failures += 1;
            }
            Err(_) => failures += 1,
        }
        let interval = match store.space().bound() {
            Some(_) => INTERVAL,
            None => INTERVAL_WITHOUT_BOUND,
        };
        sleep((start.elapsed() * PAUSE_FACTOR).clamp(interval, INTERVAL_WITHOUT_BOUND)).await;
    }
}

/// Repeats each warning now and then, since a flood keeps the store just at the threshold.
#[derive(Default)]
struct Warnings {
    disk_full: Option<Instant>,
    nearly_full: Option<Instant>,
}

impl Warnings {
    fn check(&mut self, space: Space) {
        let is_due = |last: &mut Option<Instant>| {
            last.take_if(|last| last.elapsed() > WARNING_INTERVAL);
            last.is_none() && last.replace(Instant::now()).is_none()
        };
        if space.is_disk_full() && is_due(&mut self.disk_full) {
            tracing::error!("the disk is full; pushes are refused until there is room");
        } else if space.is_nearly_full() && is_due(&mut self.nearly_full) {
            tracing::warn!(
                used = space.used(),
                bound = space.bound(),
                "the store is nearly full, so devices that hold much are refused more; \
                 free some disk, or raise --max-store-bytes"
            );
        }
    }
}

async fn shrink_file(store: &Store) -> Result<(), Error> {
    let usage = store.usage().await?;
    if usage.unused < (usage.used / 4).max(LEAST_WORTH_RELEASING) {
        return Ok(());
    }
    release_free_pages(store, usage).await?;
    // Any read or write at that moment keeps the log from being emptied.
    while !truncate_log(store).await? {
        sleep(INTERVAL).await;
    }
    Ok(())
}

async fn release_free_pages(store: &Store, usage: Usage) -> Result<(), Error> {
    if store.writer().write(ReleasePages).await? {
        while store.writer().write(ReleasePages).await? {}
        return Ok(());
    }
    if usage.used > LARGEST_REBUILD.min(usage.unused) {
        // Failing makes the pauses between attempts longer.
        return Err(Error::from_text("the file is too large to rebuild"));
    }
    let rebuild = async |db: &mut Connection| db.rebuild_file();
    let database = store.database();
    database.with_connection_for(Purpose::Slow, rebuild).await
}

async fn truncate_log(store: &Store) -> Result<bool, Error> {
    let truncate = async |db: &mut Connection| db.truncate_log();
    let database = store.database();
    database.with_connection_for(Purpose::Slow, truncate).await
}

struct ReleasePages;

impl PlainWrite for ReleasePages {
    type Output = bool;

    async fn run(&self, db: &mut Connection) -> Result<bool, Error> {
        db.release_pages()
    }
}
