//! Stores pushes to device tokens.

use std::collections::HashMap;

use pushbell_protocol::DeviceId;

use super::feedback::sql as feedback;
use super::feedback::sql::FeedbackEntry;
use super::{AppPush, sql};
use crate::db::Connection;
use crate::error::Error;
use crate::mailbox::{BatchState, Push, PushRefusal, WhenFull};
use crate::writer::Write;

/// Pushes that commit together. The output has the outcome of each push that was tried.
pub(crate) struct PushBatch {
    pushes: Vec<AppPush>,
    mode: PushMode,
    /// Each of `pushes` with its channel ID resolved, or `None` if the channel is gone.
    addressed: Vec<Option<Push>>,
}

#[derive(Clone, Copy)]
pub(crate) enum PushMode {
    /// Each push has an outcome of its own.
    Independent,
    /// As [`Pipeline`](super::Pipeline) describes.
    Pipelined { app: i64, when_full: WhenFull },
}

impl Write for PushBatch {
    type Output = Vec<Result<(), PushRefusal>>;

    fn devices(&self) -> Vec<DeviceId> {
        self.pushes.iter().map(|push| push.to.device).collect()
    }

    fn bytes(&self) -> usize {
        self.pushes
            .iter()
            .map(|push| push.payload.as_bytes().len())
            .sum()
    }

    async fn prepare(
        writes: &mut [&mut Self],
        db: &mut Connection,
        state: &mut BatchState,
    ) -> Result<(), Error> {
        let pushes = writes.iter().flat_map(|batch| &batch.pushes);
        let recipients = Vec::from_iter(pushes.map(|push| push.to));
        let channels = HashMap::<_, _>::from_iter(sql::channels_of(db, &recipients).await?);
        for batch in writes {
            let address = |push: &AppPush| Some(push.addressed(channels.get(&push.to)?.clone()));
            batch.addressed = batch.pushes.iter().map(address).collect();
            for push in batch.addressed.iter().flatten() {
                state.want_push(push, batch.when_full());
            }
        }
        Ok(())
    }

    async fn apply(
        writes: &[&Self],
        db: &mut Connection,
        state: &mut BatchState,
    ) -> Result<Vec<Self::Output>, Error> {
        let mut gone = Vec::new();
        let outcomes = writes
            .iter()
            .map(|batch| batch.store(state, &mut gone))
            .collect();
        feedback::save(db, gone).await?;
        Ok(outcomes)
    }
}

impl PushBatch {
    pub(crate) fn new(pushes: Vec<AppPush>, mode: PushMode) -> Self {
        Self {
            pushes,
            mode,
            addressed: Vec::new(),
        }
    }

    fn when_full(&self) -> WhenFull {
        match self.mode {
            PushMode::Independent => WhenFull::Refuse,
            PushMode::Pipelined { when_full, .. } => when_full,
        }
    }

    fn store(
        &self,
        state: &mut BatchState,
        gone: &mut Vec<FeedbackEntry>,
    ) -> Vec<Result<(), PushRefusal>> {
        let mut outcomes = Vec::with_capacity(self.pushes.len());
        for (&AppPush { to, .. }, push) in self.pushes.iter().zip(&self.addressed) {
            let push = push.as_ref().ok_or(PushRefusal::Gone);
            match (
                push.and_then(|push| state.push(push, self.when_full())),
                self.mode,
            ) {
                (Err(PushRefusal::Gone), PushMode::Pipelined { app, .. }) => {
                    gone.push(FeedbackEntry {
                        app,
                        to,
                        at: state.now,
                    });
                    outcomes.push(Ok(()));
                }
                (Err(refusal), PushMode::Pipelined { .. }) => {
                    outcomes.push(Err(refusal));
                    break;
                }
                (outcome, _) => outcomes.push(outcome.map(drop)),
            }
        }
        outcomes
    }
}
