//! Sends scheduled pushes when they are due.
//!
//! Each slice commits together with the push's progress. So neither a crash nor a second node
//! repeats or skips a device, and nodes need no leases.

pub(super) mod sql;

use std::time::Duration;

use pushbell_protocol::DeviceId;
use pushbell_protocol::parse::{Body, PushRequest};
use tokio::time::sleep;

use self::sql::{ProgressUpdate, ScheduleCursor, Scheduled};
use super::push::{Round, count_skipped};
use crate::db::{Connection, corrupt};
use crate::error::Error;
use crate::features::apps::{AppPush, PushBatch, PushMode};
use crate::mailbox::{BatchState, PushRefusal};
use crate::store::Store;
use crate::writer::{PlainWrite, Write};

const INTERVAL: Duration = Duration::from_secs(1);
const PAGE: i64 = 64;

impl Store {
    /// Sends scheduled pushes for as long as it is polled.
    pub async fn run_schedule(self) {
        loop {
            match self.send_due().await {
                Ok(true) => continue,
                Ok(false) => {}
                Err(error) => tracing::debug!(%error, "scheduled pushes were put off"),
            }
            sleep(INTERVAL).await;
        }
    }

    pub(crate) async fn cancel_scheduled_pushes(&self, app: i64) -> Result<(), Error> {
        self.writer().write(CancelAll { app }).await
    }

    /// Sends one slice of each due push, so that a large or broken push cannot delay the rest.
    /// Returns whether any push made progress.
    async fn send_due(&self) -> Result<bool, Error> {
        let (now, mut after, mut has_progressed) = (self.clock().wall(), None, false);
        loop {
            let find = async move |db: &mut _| sql::due(db, now, after, PAGE).await;
            let page = self.database().with_connection(find).await?;
            let Some(last) = page.last() else {
                return Ok(has_progressed);
            };
            after = Some((last.progress.round, last.id));
            for push in page {
                match self.send_slice(push).await {
                    Ok(is_sent) => has_progressed |= is_sent,
                    Err(error) if error.is_caused_by_a_row() || error.is_timeout() => {
                        tracing::error!(%error, "cannot send a scheduled push")
                    }
                    Err(error) => return Err(error),
                }
            }
        }
    }

    /// Returns false if the push is held back.
    async fn send_slice(&self, push: Scheduled) -> Result<bool, Error> {
        let (id, from) = (push.id, push.progress);
        let Some(app) = self.app_where(|app| app.serial == push.app).await? else {
            let end = ScheduledSlice::new(Vec::new(), ProgressUpdate { id, from, to: None });
            return self.writer().write(end).await.map(|_| true);
        };
        // A relative time counts from the due time, so that every slice and every node sees the same query.
        let request = Body::parse(push.request.as_bytes())
            .and_then(|body| PushRequest::parse_at(&body, from.round));
        let request = &request.map_err(|_| corrupt("scheduled push"))?;
        // Sending an expired push deletes it. If it may have expired only because of a gap in the timeline,
        // hold it back, since the clock may be wrong.
        if let Some(expiry) = request.last_expiry()
            && self.clock().timeline().may_be_ahead_of(expiry)
        {
            return Ok(false);
        }
        let max_ttl = Duration::from_millis(push.max_ttl.unsigned_abs());
        let round = Round {
            id,
            request,
            due_at: from.round,
            max_ttl,
        };

        let mut audience = self.audience(app.clone(), request.query().clone());
        audience.reached = from.reached;
        let pushes = round.next(&mut audience).await?;
        let to = match audience.is_over {
            true => request.round_after(from.round).map(|round| ScheduleCursor {
                round,
                reached: DeviceId::FIRST,
            }),
            false => Some(ScheduleCursor {
                reached: audience.reached,
                ..from
            }),
        };
        let recipients = Vec::from_iter(pushes.iter().map(|push| push.to));
        let storing = self
            .writer()
            .write(ScheduledSlice::new(pushes, ProgressUpdate { id, from, to }));
        let outcomes = self.run_bulk_slice(storing).await?;
        self.record_skips(recipients, &outcomes);
        let skipped = count_skipped(&outcomes);
        if skipped > 0 {
            tracing::warn!(
                app = app.name,
                skipped,
                "a scheduled push passed over installations that could not take it"
            );
        }
        Ok(true)
    }
}

/// The output is false if the app has reached its limit of scheduled pushes.
pub(super) struct AddToSchedule {
    pub(super) push: Scheduled,
    pub(super) per_app: i64,
}

impl PlainWrite for AddToSchedule {
    type Output = bool;

    async fn run(&self, db: &mut Connection) -> Result<bool, Error> {
        sql::insert(db, &self.push, self.per_app).await
    }
}

struct CancelAll {
    app: i64,
}

impl PlainWrite for CancelAll {
    type Output = ();

    async fn run(&self, db: &mut Connection) -> Result<(), Error> {
        sql::delete_of_app(db, self.app).await
    }
}

/// Stores a slice's pushes, unless another node has made this progress already.
struct ScheduledSlice {
    pushes: PushBatch,
    progress: ProgressUpdate,
}

impl ScheduledSlice {
    fn new(pushes: Vec<AppPush>, progress: ProgressUpdate) -> Self {
        Self {
            pushes: PushBatch::new(pushes, PushMode::Independent),
            progress,
        }
    }
}

impl Write for ScheduledSlice {
    type Output = Vec<Result<(), PushRefusal>>;

    fn devices(&self) -> Vec<DeviceId> {
        self.pushes.devices()
    }

    fn bytes(&self) -> usize {
        self.pushes.bytes()
    }

    async fn prepare(
        writes: &mut [&mut Self],
        db: &mut Connection,
        state: &mut BatchState,
    ) -> Result<(), Error> {
        let mut batches = Vec::from_iter(writes.iter_mut().map(|slice| &mut slice.pushes));
        PushBatch::prepare(&mut batches, db, state).await?;
        Ok(())
    }

    async fn apply(
        writes: &[&Self],
        db: &mut Connection,
        state: &mut BatchState,
    ) -> Result<Vec<Self::Output>, Error> {
        let mut outcomes = Vec::new();
        for slice in writes {
            if sql::advance(db, &slice.progress).await? {
                outcomes.extend(PushBatch::apply(&[&slice.pushes], db, state).await?);
            } else {
                outcomes.push(Vec::new());
            }
        }
        Ok(outcomes)
    }
}
