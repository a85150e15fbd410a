//! Sends a Parse push to every installation that it targets.

use std::sync::Arc;
use std::time::Duration;

use pushbell_protocol::parse::{Expiry, PushRequest};
use pushbell_protocol::{DeviceId, ShortId, ppns};

use super::Audience;
use super::schedule::sql::{ScheduleCursor, Scheduled};
use crate::clock;
use crate::error::Error;
use crate::features::apps::{App, AppPush, PushMode};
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
                _ => new(expiry.ttl(now)?.min(self.max_ttl)),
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
        let excess = ppns::line_length(request.data()).saturating_sub(self.limits().ppns_line);
        if excess > 0 {
            return Ok(Err(ParsePushRefusal::TooLarge(excess)));
        }
        let now = self.clock().wall();
        let due_at = request.first_round().unwrap_or(now);
        let round = Round {
            id: ShortId::random(),
            request,
            due_at,
            max_ttl,
        };
        if due_at > now + FURTHEST_PUSH_TIME {
            Ok(Err(ParsePushRefusal::TooFarAhead))
        } else if due_at > now || request.round_after(due_at).is_some() {
            self.schedule(&app, round).await
        } else {
            self.send_now(app, round).await
        }
    }

    async fn schedule(
        &self,
        app: &App,
        round: Round<'_>,
    ) -> Result<Result<SentPush, ParsePushRefusal>, Error> {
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
        let fits = self.add_to_schedule(push).await?;
        Ok(fits
            .then_some(SentPush {
                id: round.id,
                skipped: 0,
            })
            .ok_or(ParsePushRefusal::ScheduleFull))
    }

    async fn send_now(
        &self,
        app: Arc<App>,
        round: Round<'_>,
    ) -> Result<Result<SentPush, ParsePushRefusal>, Error> {
        let mut audience = self.audience(app, round.request.query().clone());
        let (mut stored, mut skipped) = (0, 0);
        while !audience.is_over {
            let mut pushes = round.next(&mut audience).await?;
            for push in pushes.extract_if(.., |push| self.rates().admit(push.to).is_err()) {
                self.record_skip(push.to, PushRefusal::TooFast);
                skipped += 1;
            }
            let recipients = Vec::from_iter(pushes.iter().map(|push| push.to));
            let outcomes = match pushes.len() {
                0 => continue,
                // A push to a few devices is the common case. It skips the bulk lock, to share a
                // commit.
                1..=16 if stored == 0 => self.push_batch(pushes, PushMode::Independent).await?,
                _ => {
                    self.run_bulk_slice(self.push_batch(pushes, PushMode::Independent))
                        .await?
                }
            };
            stored += outcomes.iter().flatten().count();
            skipped += count_skipped(&outcomes);
            self.record_skips(recipients, &outcomes);
        }
        Ok(match stored == 0 && skipped > 0 {
            true => Err(ParsePushRefusal::AllFull),
            false => Ok(SentPush {
                id: round.id,
                skipped,
            }),
        })
    }
}

/// Counts refused pushes, except those to installations that have just been deleted.
pub(super) fn count_skipped(outcomes: &[Result<(), PushRefusal>]) -> u64 {
    let was_skipped = |outcome: &&Result<_, _>| !matches!(outcome, Ok(()) | Err(PushRefusal::Gone));
    outcomes.iter().filter(was_skipped).count() as u64
}
