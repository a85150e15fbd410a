//! Pushes to every member of a group, a slice at a time.

use pushbell_protocol::{ChannelId, DeviceId, Recipient, Subscription};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::writes::GroupEdit;
use super::{Members, SLICE};
use crate::db::Connection;
use crate::error::Error;
use crate::features::idempotency::{IdempotencyKey, KeyOwner, Progress, RequestDigest};
use crate::mailbox::{Accepted, BatchState, Push, PushRefusal};
use crate::store::Store;
use crate::writer::Write;

/// The results of a push to a group.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FanOut {
    /// Members that accepted the push.
    pub notified: u64,
    /// Members that were gone, and have been removed from the group.
    pub dropped: u64,
    /// Members that were skipped but stay in the group, by reason.
    pub skipped: Vec<(PushRefusal, u64)>,
}

impl FanOut {
    fn count(&mut self, refusal: Option<PushRefusal>) {
        match refusal {
            None => self.notified += 1,
            Some(PushRefusal::Gone) => self.dropped += 1,
            Some(refusal) => match self
                .skipped
                .iter_mut()
                .find(|(reason, _)| *reason == refusal)
            {
                Some((_, count)) => *count += 1,
                None => self.skipped.push((refusal, 1)),
            },
        }
    }

    /// A push that reached nobody is refused if no member can carry it, or if the store lacks space.
    fn refusal(&self) -> Option<PushRefusal> {
        let mut reasons = self.skipped.iter().map(|&(reason, _)| reason);
        match self.skipped[..] {
            _ if self.notified > 0 => None,
            [(PushRefusal::CannotCarryPayload, _)] => reasons.next(),
            _ => reasons
                .find(|reason| matches!(reason, PushRefusal::StoreFull | PushRefusal::DiskFull)),
        }
    }
}

/// This is stored with an idempotency key.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct FanOutState {
    /// The device and the generation of the last member that has been served.
    reached: Option<(u128, i64)>,
    is_done: bool,
    tally: FanOut,
}

impl Store {
    /// Pushes to every member, and returns once all pushes are on disk. After an error, some may
    /// have been stored.
    pub async fn fan_out(
        &self,
        members: Members,
        push: impl Fn(Subscription) -> Push,
    ) -> Result<FanOut, Error> {
        let mut progress = Progress::without_key(self, FanOutState::default());
        self.run_fan_out(members, &mut progress, push).await?;
        Ok(progress.state.tally)
    }

    /// Like [`Store::fan_out`]. A repeat with the same key pushes only to the members that earlier attempts
    /// have not served, and returns the counts of all attempts together.
    ///
    /// This is refused if no member can carry the push, or if the store has room for none of them.
    pub async fn fan_out_once(
        &self,
        members: Members,
        key: Option<IdempotencyKey>,
        push: impl Fn(Subscription) -> Push,
    ) -> Result<Result<FanOut, PushRefusal>, Error> {
        let anyone = Subscription::new(DeviceId::FIRST, ChannelId::from(Uuid::nil()), 0, None);
        let key = key.map(|key| (key, RequestDigest::of_push(&push(anyone))));
        let owner = KeyOwner::Group(members.group);
        let mut progress = match Progress::begin(self, owner, key, FanOutState::default()).await? {
            Ok(progress) => progress,
            Err(refusal) => return Ok(Err(refusal)),
        };
        self.run_fan_out(members, &mut progress, push).await?;
        match progress.state.tally.refusal() {
            Some(refusal) => progress.abandon().await.map(|()| Err(refusal)),
            None => Ok(Ok(progress.state.tally)),
        }
    }

    async fn run_fan_out(
        &self,
        mut members: Members,
        progress: &mut Progress<FanOutState>,
        push: impl Fn(Subscription) -> Push,
    ) -> Result<(), Error> {
        while !progress.state.is_done {
            if let Some((device, generation)) = progress.state.reached {
                members.last = Some(Recipient {
                    device: Uuid::from_u128(device).into(),
                    generation,
                });
            }
            let slice = members.next().await?.unwrap_or_default();
            if slice.is_empty() && !progress.is_saved() {
                break;
            }
            let reached = members
                .last
                .map(|to| (Uuid::from(to.device).as_u128(), to.generation));
            let is_done = slice.len() < SLICE as usize;
            let advance = move |state: &mut FanOutState, outcomes: &Outcomes| {
                (state.reached, state.is_done) = (reached, is_done);
                outcomes
                    .iter()
                    .for_each(|outcome| state.tally.count(outcome.err()));
            };
            let admit = |to: &Subscription| {
                self.rates()
                    .admit(to.recipient())
                    .map(|()| push(to.clone()))
            };
            let storing = progress.commit(PushSlice(slice.iter().map(admit).collect()), advance);
            let outcomes = self.run_bulk_slice(storing).await?.unwrap_or_default();

            self.record_skips(slice.iter().map(Subscription::recipient), &outcomes);
            let is_gone =
                |(_, outcome): &(_, Result<_, _>)| matches!(outcome, Err(PushRefusal::Gone));
            let dead = Vec::from_iter(
                slice
                    .into_iter()
                    .zip(outcomes)
                    .filter(is_gone)
                    .map(|(to, _)| to),
            );
            if !dead.is_empty() {
                let removing = self.edit_group(members.group, GroupEdit::Remove(dead));
                let _ = removing.await.map_err(Error::after_partial_work)?;
            }
        }
        Ok(())
    }
}

type Outcomes = Vec<Result<Accepted, PushRefusal>>;

/// One slice's pushes, or the refusals of those that are over their rate.
struct PushSlice(Vec<Result<Push, PushRefusal>>);

impl Write for PushSlice {
    type Output = Outcomes;

    fn devices(&self) -> Vec<DeviceId> {
        self.0.iter().flatten().map(|push| push.to.device).collect()
    }

    fn bytes(&self) -> usize {
        self.0.iter().flatten().map(Push::bytes).sum()
    }

    async fn prepare(
        slices: &mut [&mut Self],
        db: &mut Connection,
        state: &mut BatchState,
    ) -> Result<(), Error> {
        let mut pushes = Vec::from_iter(slices.iter_mut().flat_map(|slice| &mut slice.0).flatten());
        Push::prepare(&mut pushes, db, state).await
    }

    async fn apply(
        slices: &[&Self],
        db: &mut Connection,
        state: &mut BatchState,
    ) -> Result<Vec<Outcomes>, Error> {
        let mut outputs = Vec::new();
        for Self(slice) in slices {
            let admitted = Vec::from_iter(slice.iter().flatten());
            let mut outcomes = Push::apply(&admitted, db, state).await?.into_iter();
            let outcome = |push: &Result<Push, _>| {
                push.as_ref()
                    .map_or_else(|&refusal| Some(Err(refusal)), |_| outcomes.next())
            };
            outputs.push(slice.iter().filter_map(outcome).collect());
        }
        Ok(outputs)
    }
}
