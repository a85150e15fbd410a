//! The part of a batch that takes pushes for device tokens.

use std::collections::HashMap;

use super::feedback::sql::FeedbackEntry;
use super::pushes::AppPush;
use crate::db::Connection;
use crate::error::Error;
use crate::features::parse::schedule::sql as scheduled;
use crate::features::parse::schedule::sql::ProgressUpdate;
use crate::live::ConnectedDevices;
use crate::mailbox::columns::ChannelKey;
use crate::mailbox::message::{Push, PushRefusal};
use crate::mailbox::state::BatchState;
use crate::mailbox::state::quota::WhenFull;
use crate::mailbox::{channels, messages};
use crate::writer::op::Op;

/// Pushes that commit together.
pub(crate) struct PushBatch {
    pub(crate) pushes: Vec<AppPush>,
    mode: PushMode,
    /// Each of `pushes` with its channel's name, unless that channel is gone.
    pub(crate) addressed: Vec<Option<Push>>,
}

pub(crate) enum PushMode {
    /// Each has an outcome of its own.
    Apart,
    /// Likewise, but none is stored if this step has been taken already.
    Scheduled(ProgressUpdate),
    /// As [`Pipeline`](crate::Pipeline) describes.
    Pipelined { app: i64, is_patient: bool },
}

fn runs(ops: &mut [Op]) -> impl Iterator<Item = &mut PushBatch> {
    ops.iter_mut().filter_map(|op| match op {
        Op::Run(run, _) => Some(run),
        _ => None,
    })
}

/// Finds each token's channel.
pub(crate) async fn address(db: &mut Connection, ops: &mut [Op]) -> Result<(), Error> {
    let recipients: Vec<_> = runs(ops)
        .flat_map(|run| &run.pushes)
        .map(|push| push.to)
        .collect();
    let names: HashMap<_, _> = channels::of_recipients(db, &recipients)
        .await?
        .into_iter()
        .collect();
    for run in runs(ops) {
        let addressed = |push: &AppPush| Some(push.addressed(names.get(&push.to)?.clone()));
        run.addressed = run.pushes.iter().map(addressed).collect();
    }
    Ok(())
}

/// Gives the ledger the messages that pipelined pushes may have to replace.
pub(crate) async fn load_oldest(
    db: &mut Connection,
    ops: &mut [Op],
    state: &mut BatchState,
) -> Result<(), Error> {
    let pipelined = runs(ops).filter(|run| matches!(run.mode, PushMode::Pipelined { .. }));
    let keys = pipelined
        .flat_map(|run| run.addressed.iter().flatten())
        .map(|push| ChannelKey::of(&push.to));
    let mut arriving: HashMap<_, i64> = keys.map(|key| (key, 0)).collect();
    if arriving.is_empty() {
        return Ok(());
    }
    for push in ops.iter().flat_map(Op::pushes) {
        arriving
            .entry(ChannelKey::of(&push.to))
            .and_modify(|count| *count += 1);
    }
    for (key, count) in arriving {
        if state.may_overflow(&key, count) {
            let oldest = messages::oldest(db, &key, count).await?;
            state.oldest.insert(key, oldest.into());
        }
    }
    Ok(())
}

impl PushBatch {
    pub(crate) fn new(pushes: Vec<AppPush>, mode: PushMode) -> Self {
        Self {
            pushes,
            mode,
            addressed: Vec::new(),
        }
    }

    /// Returns the outcome of each push that was tried.
    pub(crate) async fn apply(
        &self,
        db: &mut Connection,
        state: &mut BatchState,
        connected: &ConnectedDevices,
    ) -> Result<Vec<Result<(), PushRefusal>>, Error> {
        let (pipelined_for, when_full) = match &self.mode {
            PushMode::Scheduled(step) if !scheduled::take(db, step).await? => return Ok(Vec::new()),
            PushMode::Apart | PushMode::Scheduled(_) => (None, WhenFull::Refuse),
            PushMode::Pipelined {
                app,
                is_patient: true,
            } => (Some(*app), WhenFull::EvictIfAway),
            PushMode::Pipelined {
                app,
                is_patient: false,
            } => (Some(*app), WhenFull::Evict),
        };
        let mut outcomes = Vec::with_capacity(self.pushes.len());
        for (AppPush { to, .. }, push) in self.pushes.iter().zip(&self.addressed) {
            let push = push.as_ref().ok_or(PushRefusal::Gone);
            match (
                push.and_then(|push| state.push(push, when_full, connected)),
                pipelined_for,
            ) {
                (Err(PushRefusal::Gone), Some(app)) => {
                    state.failures.push(FeedbackEntry {
                        app,
                        to: *to,
                        at: state.now,
                    });
                    outcomes.push(Ok(()));
                }
                (Err(refusal), Some(_)) => {
                    outcomes.push(Err(refusal));
                    break;
                }
                (outcome, _) => outcomes.push(outcome.map(drop)),
            }
        }
        Ok(outcomes)
    }
}
