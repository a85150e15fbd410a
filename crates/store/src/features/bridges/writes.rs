//! Changes to bridged devices, under their locks. So a message never arrives unseen by a lease's end.

use std::time::Duration;

use pushbell_protocol::{DeviceId, Dialect};

use super::sql::{self, BridgeLease, NextAttempt};
use super::{Handover, Route};
use crate::clock;
use crate::db::Connection;
use crate::error::Error;
use crate::mailbox::columns::random_i64;
use crate::mailbox::devices::Device;
use crate::mailbox::state::BatchState;

/// How long a node that has died holds up its devices.
const LEASE_MILLIS: i64 = 10_000;
/// Expired messages count as waiting until the next sweep.
const SWEEP: Duration = Duration::from_secs(1);

pub(crate) enum BridgeEdit {
    Create(Route),
    Reroute(Route),
    Visit(Dialect),
    Renew(BridgeLease),
    Release(BridgeLease, Handover),
}

impl BridgeEdit {
    /// Whether it ends its device. A token that has been replaced meanwhile does not.
    pub(crate) async fn is_fatal(&self, db: &mut Connection) -> Result<bool, Error> {
        match self {
            Self::Release(claim, Handover::DeadToken) => sql::has_token(db, claim).await,
            _ => Ok(false),
        }
    }

    /// Returns whether the device, or for a renewal its lease, was there.
    pub(crate) async fn apply(
        &self,
        db: &mut Connection,
        id: DeviceId,
        state: &mut BatchState,
    ) -> Result<bool, Error> {
        match self {
            Self::Create(route) => {
                state.devices.put(id, Device::new(route.service, state.now));
                sql::save(db, id, route).await?;
            }
            Self::Reroute(route) if state.known(id, route.service).is_some() => {
                state.mark_seen(id);
                state.after_commit.shipments_due = true;
                sql::save(db, id, route).await?;
            }
            Self::Visit(service) if state.known(id, *service).is_some() => state.mark_seen(id),
            Self::Reroute(_) | Self::Visit(_) => return Ok(false),
            Self::Renew(claim) => {
                return sql::renew(db, claim, state.now + LEASE_MILLIS).await;
            }
            Self::Release(claim, how) => release(db, claim, *how, state).await?,
        }
        Ok(true)
    }
}

pub(crate) async fn claim(
    db: &mut Connection,
    devices: &[DeviceId],
    now: i64,
) -> Result<Vec<BridgeLease>, Error> {
    sql::claim(db, devices, random_i64(), now, now + LEASE_MILLIS).await
}

async fn release(
    db: &mut Connection,
    claim: &BridgeLease,
    how: Handover,
    state: &mut BatchState,
) -> Result<(), Error> {
    let after = |pause| Some(state.now.saturating_add(clock::millis(pause)));
    let mut plan = match how {
        Handover::Retry {
            failures,
            pause,
            least,
        } if sql::has_token(db, claim).await? => NextAttempt {
            failures: failures.into(),
            due_at: after(pause),
            floor_at: after(least),
        },
        Handover::Empty => NextAttempt {
            due_at: after(SWEEP),
            ..NextAttempt::default()
        },
        _ => NextAttempt {
            due_at: Some(state.now),
            ..NextAttempt::default()
        },
    };
    if how == Handover::Done {
        state.mark_seen(claim.device);
    }
    let has_messages = state
        .devices
        .get(&claim.device)
        .is_some_and(|device| device.waiting_bytes > 0);
    plan.due_at = plan.due_at.filter(|_| has_messages);
    state.after_commit.shipments_due |= plan.due_at == Some(state.now);
    sql::release(db, claim, &plan).await
}
