//! The part of a batch that takes pushes for device tokens.

use std::collections::HashMap;

use super::feedback::sql::Failure;
use super::pushes::AppPush;
use crate::db::Connection;
use crate::error::Error;
use crate::features::parse::schedule::sql as scheduled;
use crate::features::parse::schedule::sql::Step;
use crate::live::Hub;
use crate::mailbox::columns::ChannelKey;
use crate::mailbox::message::{Push, PushRefusal};
use crate::mailbox::state::Ledger;
use crate::mailbox::state::quota::WhenFull;
use crate::mailbox::{channels, messages};
use crate::writer::op::Op;

/// Pushes that commit together.
pub(crate) struct Run {
    pub(crate) pushes: Vec<AppPush>,
    manner: Manner,
    /// Each of `pushes` with its channel's name, unless that channel is gone.
    pub(crate) addressed: Vec<Option<Push>>,
}

pub(crate) enum Manner {
    /// Each has an outcome of its own.
    Apart,
    /// Likewise, but none is stored if this step has been taken already.
    Scheduled(Step),
    /// As [`Pipeline`](crate::Pipeline) describes.
    Pipelined { app: i64, is_patient: bool },
}

fn runs(ops: &mut [Op]) -> impl Iterator<Item = &mut Run> {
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
    ledger: &mut Ledger,
) -> Result<(), Error> {
    let pipelined = runs(ops).filter(|run| matches!(run.manner, Manner::Pipelined { .. }));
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
        if ledger.may_overflow(&key, count) {
            let oldest = messages::oldest(db, &key, count).await?;
            ledger.oldest.insert(key, oldest.into());
        }
    }
    Ok(())
}

impl Run {
    pub(crate) fn new(pushes: Vec<AppPush>, manner: Manner) -> Self {
        Self {
            pushes,
            manner,
            addressed: Vec::new(),
        }
    }

    /// Returns the outcome of each push that was tried.
    pub(crate) async fn apply(
        &self,
        db: &mut Connection,
        ledger: &mut Ledger,
        hub: &Hub,
    ) -> Result<Vec<Result<(), PushRefusal>>, Error> {
        let (pipelined_for, when_full) = match &self.manner {
            Manner::Scheduled(step) if !scheduled::take(db, step).await? => return Ok(Vec::new()),
            Manner::Apart | Manner::Scheduled(_) => (None, WhenFull::Refuse),
            Manner::Pipelined {
                app,
                is_patient: true,
            } => (Some(*app), WhenFull::EvictIfAway),
            Manner::Pipelined {
                app,
                is_patient: false,
            } => (Some(*app), WhenFull::Evict),
        };
        let mut outcomes = Vec::with_capacity(self.pushes.len());
        for (AppPush { to, .. }, push) in self.pushes.iter().zip(&self.addressed) {
            let push = push.as_ref().ok_or(PushRefusal::Gone);
            match (
                push.and_then(|push| ledger.push(push, when_full, hub)),
                pipelined_for,
            ) {
                (Err(PushRefusal::Gone), Some(app)) => {
                    ledger.failures.push(Failure {
                        app,
                        to: *to,
                        at: ledger.now,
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
