//! Sends a Parse push to every installation that it targets.

use std::sync::Arc;
use std::time::Duration;

use pushbell_protocol::parse::{Expiry, PushRequest};
use pushbell_protocol::{DeviceId, ShortId, ppns};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::Audience;
use super::schedule::AddToSchedule;
use super::schedule::sql::{ScheduleCursor, Scheduled};
use crate::clock;
use crate::db::corrupt;
use crate::error::{CreationRefusal, Error};
use crate::features::apps::{App, AppPush, PushBatch, PushMode};
use crate::features::history::Refusal;
use crate::features::idempotency::{IdempotencyKey, KeyOwner, Progress, RequestDigest};
use crate::mailbox::PushRefusal;
use crate::store::Store;

/// As far ahead as Parse allowed: two weeks.
const FURTHEST_PUSH_TIME: i64 = 14 * 24 * 60 * 60 * 1000;

/// A Parse push that is on disk, in its devices' mailboxes or in the schedule.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct SentPush {
    /// The `push_id` that its devices see.
    pub id: ShortId,
    /// Installations that were skipped because of a quota or the rate limit.
    pub skipped: u64,
}

/// Why a Parse push was refused. It has not been sent to any device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each message documents its variant")]
pub enum ParsePushRefusal {
    #[error("`data` is {0} bytes too large for the line that PPNS devices can read")]
    TooLarge(usize),
    #[error("`push_time` may be at most two weeks ahead")]
    TooFarAhead,
    #[error("this app has too many pushes scheduled; retry later")]
    ScheduleFull,
    #[error(
        "too much is waiting for each of these installations, or has been sent too fast; retry later"
    )]
    AllFull,
    #[error("this X-Parse-Request-Id has been used for another push; give each push its own")]
    KeyReused,
}

/// How far a push has got. This is stored with an idempotency key.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct PushState {
    id: String,
    due_at: i64,
    is_scheduled: bool,
    /// The last device that has been served.
    reached: u128,
    is_done: bool,
    /// The pushes that are in mailboxes, or 1 for a push that is in the schedule.
    stored: u64,
    skipped: u64,
}

/// One pass of a push over its audience. A push in the devices' local time needs several.
pub(super) struct Round<'a> {
    pub(super) id: ShortId,
    pub(super) request: &'a PushRequest,
    pub(super) due_at: i64,
    pub(super) max_ttl: Duration,
}

impl Round<'_> {
    /// The pushes for the next slice of its audience.
    pub(super) async fn next(&self, audience: &mut Audience) -> Result<Vec<AppPush>, Error> {
        let slice = audience.advance().await?;
        let clock = audience.store.clock();
        let (now, timeline) = (clock.wall(), clock.timeline());
        let pushes = slice.iter().filter_map(|(to, installation)| {
            let expiry = self.request.expiry_for(installation, self.due_at)?;
            let new = |ttl| AppPush::new(*to, self.request.data().clone(), ttl);
            let mut push = match expiry {
                Expiry::At(time) if timeline.may_be_ahead_of(time) && time < now => {
                    new(self.max_ttl).with_past_expiry(clock::time(time))
                }
                _ => match expiry.ttl(now) {
                    Some(ttl) => new(ttl.min(self.max_ttl)),
                    None => {
                        let refusal = Refusal::new(None, "expired", "its expiry had passed");
                        audience.store.record_refusal(*to, refusal);
                        return None;
                    }
                },
            };
            push.id = self.id;
            Some(push)
        });
        Ok(pushes.collect())
    }
}

impl Store {
    /// Schedules a push, or stores it for each installation now. After an error, some may have it.
    pub async fn parse_push(
        &self,
        app: Arc<App>,
        request: &PushRequest,
        max_ttl: Duration,
    ) -> Result<Result<SentPush, ParsePushRefusal>, Error> {
        self.parse_push_once(app, request, max_ttl, None).await
    }

    /// Like [`Store::parse_push`]. A repeat with the same key serves only the installations that earlier
    /// attempts have not, and gets the same answer.
    pub async fn parse_push_once(
        &self,
        app: Arc<App>,
        request: &PushRequest,
        max_ttl: Duration,
        key: Option<IdempotencyKey>,
    ) -> Result<Result<SentPush, ParsePushRefusal>, Error> {
        let excess = ppns::line_length(request.data()).saturating_sub(self.limits().ppns_line);
        if excess > 0 {
            return Ok(Err(ParsePushRefusal::TooLarge(excess)));
        }
        let now = self.clock().wall();
        let due_at = request.first_round().unwrap_or(now);
        if due_at > now + FURTHEST_PUSH_TIME {
            return Ok(Err(ParsePushRefusal::TooFarAhead));
        }
        let start = PushState {
            id: ShortId::random().as_str().to_owned(),
            due_at,
            is_scheduled: due_at > now || request.round_after(due_at).is_some(),
            reached: 0,
            is_done: false,
            stored: 0,
            skipped: 0,
        };
        let key = key.map(|key| (key, RequestDigest::of_text(request.as_json())));
        let mut progress =
            match Progress::begin(self, KeyOwner::App(app.serial), key, start).await? {
                Ok(progress) => progress,
                Err(PushRefusal::KeyReused) => return Ok(Err(ParsePushRefusal::KeyReused)),
                Err(_) => return Err(CreationRefusal::StoreFull.into()),
            };
        while !progress.state.is_done {
            let round = Round {
                id: progress.state.id()?,
                request,
                due_at: progress.state.due_at,
                max_ttl,
            };
            match progress.state.is_scheduled {
                true => self.schedule(&app, round, &mut progress).await?,
                false => self.send_now(&app, round, &mut progress).await?,
            }
        }
        let refusal = match progress.state {
            PushState {
                stored: 0,
                is_scheduled: true,
                ..
            } => ParsePushRefusal::ScheduleFull,
            PushState {
                stored: 0,
                skipped: 1..,
                ..
            } => ParsePushRefusal::AllFull,
            PushState { skipped, .. } => {
                return Ok(Ok(SentPush {
                    id: progress.state.id()?,
                    skipped,
                }));
            }
        };
        progress.abandon().await.map(|()| Err(refusal))
    }

    async fn schedule(
        &self,
        app: &App,
        round: Round<'_>,
        progress: &mut Progress<PushState>,
    ) -> Result<(), Error> {
        let push = Scheduled {
            id: round.id,
            app: app.serial,
            progress: ScheduleCursor {
                round: round.due_at,
                reached: DeviceId::FIRST,
            },
            max_ttl: clock::millis(round.max_ttl),
            request: round.request.as_json().to_owned(),
        };
        let per_app = self.limits().scheduled_per_app.into();
        let advance = |state: &mut PushState, &fits: &bool| {
            (state.is_done, state.stored) = (true, fits.into())
        };
        progress
            .commit(AddToSchedule { push, per_app }, advance)
            .await
            .map(drop)
    }

    /// Returns at the end of the audience, or as soon as another attempt has got further.
    async fn send_now(
        &self,
        app: &Arc<App>,
        round: Round<'_>,
        progress: &mut Progress<PushState>,
    ) -> Result<(), Error> {
        let mut audience = self.audience(app.clone(), round.request.query().clone());
        audience.reached = Uuid::from_u128(progress.state.reached).into();
        while !audience.is_over {
            let mut pushes = round.next(&mut audience).await?;
            if pushes.is_empty() && !audience.is_over {
                continue;
            }
            let mut too_fast = 0;
            for push in pushes.extract_if(.., |push| self.rates().admit(push.to).is_err()) {
                self.record_skip(push.to, PushRefusal::TooFast);
                too_fast += 1;
            }
            let (reached, is_done) = (Uuid::from(audience.reached).as_u128(), audience.is_over);
            let advance = move |state: &mut PushState, outcomes: &Vec<Result<(), PushRefusal>>| {
                (state.reached, state.is_done) = (reached, is_done);
                state.stored += outcomes.iter().flatten().count() as u64;
                state.skipped += too_fast + count_skipped(outcomes);
            };
            if pushes.is_empty() && !progress.is_saved() {
                advance(&mut progress.state, &Vec::new());
                continue;
            }
            let recipients = Vec::from_iter(pushes.iter().map(|push| push.to));
            // A push to a few devices is the common case. It skips the bulk lock, to share a commit.
            let is_small = pushes.len() <= 16 && progress.state.stored == 0;
            let storing = progress.commit(PushBatch::new(pushes, PushMode::Independent), advance);
            let outcomes = match is_small {
                true => storing.await?,
                false => self.run_bulk_slice(storing).await?,
            };
            let Some(outcomes) = outcomes else { break };
            self.record_skips(recipients, &outcomes);
        }
        Ok(())
    }
}

impl PushState {
    fn id(&self) -> Result<ShortId, Error> {
        ShortId::parse(&self.id).ok_or_else(|| corrupt("push ID"))
    }
}

/// Counts refused pushes, except those to installations that have just been deleted.
pub(super) fn count_skipped(outcomes: &[Result<(), PushRefusal>]) -> u64 {
    let was_skipped = |outcome: &&Result<_, _>| !matches!(outcome, Ok(()) | Err(PushRefusal::Gone));
    outcomes.iter().filter(was_skipped).count() as u64
}
