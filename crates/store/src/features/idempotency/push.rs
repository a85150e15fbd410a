//! A single push with a key. The device's lock keeps two nodes from storing it at once.

use std::collections::HashMap;
use std::time::Duration;

use pushbell_protocol::{DeviceId, Dialect, MessageRef, Position};
use serde::{Deserialize, Serialize};

use super::sql::{self, KeyId, KeyRow};
use super::{IdempotencyKey, RequestDigest};
use crate::db::{Connection, corrupt};
use crate::error::Error;
use crate::mailbox::space::ROW_BYTES;
use crate::mailbox::{Accepted, BatchState, Push, PushRefusal, size_with};
use crate::store::Store;
use crate::writer::Write;

type Outcome = Result<Accepted, PushRefusal>;

impl Store {
    /// Like [`Store::push`]. If a push to this subscription has been accepted with the same key, this stores
    /// nothing and returns that push's answer. A refusal is not remembered.
    pub async fn push_once(
        &self,
        push: Push,
        key: Option<IdempotencyKey>,
    ) -> Result<Outcome, Error> {
        let Some(IdempotencyKey(key)) = key else {
            return self.push(push).await;
        };
        if let Err(refusal) = self.admit(&push) {
            return Ok(Err(refusal));
        }
        let id = KeyId {
            owner: push.to.device.into(),
            generation: push.to.generation,
            key,
        };
        let request = RequestDigest::of_push(&push);
        // Boxed, to keep the future of a push without a key small.
        Box::pin(self.writer().write(KeyedPush { push, id, request })).await
    }
}

/// An [`Accepted`], as a key's row holds it.
#[derive(Serialize, Deserialize)]
struct Answer {
    position: i64,
    dialect: String,
    ttl: Option<u64>,
    receipt: bool,
}

struct KeyedPush {
    push: Push,
    id: KeyId,
    request: RequestDigest,
}

impl Write for KeyedPush {
    type Output = Outcome;

    fn devices(&self) -> Vec<DeviceId> {
        self.push.devices()
    }

    fn bytes(&self) -> usize {
        self.push.bytes()
    }

    async fn prepare(
        writes: &mut [&mut Self],
        db: &mut Connection,
        state: &mut BatchState,
    ) -> Result<(), Error> {
        let mut pushes = Vec::from_iter(writes.iter_mut().map(|write| &mut write.push));
        Push::prepare(&mut pushes, db, state).await
    }

    async fn apply(
        writes: &[&Self],
        db: &mut Connection,
        state: &mut BatchState,
    ) -> Result<Vec<Outcome>, Error> {
        let ids = Vec::from_iter(writes.iter().map(|write| write.id));
        let known = sql::find(db, &ids).await?.into_iter();
        let mut known = HashMap::<_, _>::from_iter(known.map(|row| (row.id, row)));
        let mut numbers = sql::numbers(db, &Vec::from_iter(ids.iter().map(|id| id.owner))).await?;
        let (mut outcomes, mut new) = (Vec::new(), Vec::new());
        for write in writes {
            if let Some(row) = known.get(&write.id) {
                outcomes.push(write.repeat(row)?);
                continue;
            }
            let numbers = numbers.entry(write.id.owner).or_default();
            let outcome = match write
                .check_quota(numbers.end - numbers.start, db, state)
                .await?
            {
                Ok(()) => Push::apply(&[&write.push], db, state).await?.remove(0),
                Err(refusal) => Err(refusal),
            };
            if let Ok(accepted) = outcome {
                let row = write.row(numbers.end, accepted);
                numbers.end += 1;
                state.space.add(ROW_BYTES);
                known.insert(row.id, row.clone());
                new.push(row);
            }
            outcomes.push(outcome);
        }
        sql::insert(db, &new, state.now).await?;
        Ok(outcomes)
    }
}

impl KeyedPush {
    /// Counts the device's `keys` with its waiting messages, against its quota and the store's bound.
    /// A channel that has ended and a full disk are left to the mailbox.
    async fn check_quota(
        &self,
        keys: i64,
        db: &mut Connection,
        state: &BatchState,
    ) -> Result<Result<(), PushRefusal>, Error> {
        let Some(target) = state
            .target_of(&self.push)
            .filter(|target| target.channel.ended.is_none() && !state.space.is_disk_full())
        else {
            return Ok(Ok(()));
        };
        let quota = i64::try_from(state.limits.bytes_per_device).unwrap_or(i64::MAX);
        let (waiting, key_bytes) = (target.device.waiting_bytes, (keys + 1) * ROW_BYTES);
        let replaced = target.slot.as_ref().and_then(|slot| state.slots.get(slot));
        let growth = size_with(self.push.payload.as_ref()) - replaced.map_or(0, |old| old.size);
        let free = quota - waiting - growth;
        // One busy sender must not use up the keys of the device's other channels.
        let share = state.limits.messages_per_channel.into();
        let is_over_share =
            key_bytes > quota / 2 && sql::count_of_subscription(db, self.id, share).await? >= share;
        Ok(match free {
            ..0 => Err(PushRefusal::DeviceFull),
            _ if is_over_share || key_bytes > free => Err(PushRefusal::TooManyKeys),
            _ => state.admit_holder(&target, waiting + keys * ROW_BYTES),
        })
    }

    fn row(&self, number: i64, accepted: Accepted) -> KeyRow {
        let answer = Answer {
            position: accepted.message.position.0,
            dialect: accepted.dialect.name().to_owned(),
            ttl: accepted.ttl.map(|ttl| ttl.as_secs()),
            receipt: accepted.has_receipt,
        };
        KeyRow {
            id: self.id,
            number,
            request: self.request,
            answer: sql::to_json(&answer),
        }
    }

    fn repeat(&self, first: &KeyRow) -> Result<Outcome, Error> {
        if first.request != self.request {
            return Ok(Err(PushRefusal::KeyReused));
        }
        let answer: Answer = first.answer()?;
        Ok(Ok(Accepted {
            message: MessageRef {
                device: self.push.to.device,
                position: Position(answer.position),
            },
            dialect: Dialect::named(&answer.dialect).ok_or_else(|| corrupt("dialect"))?,
            ttl: answer.ttl.map(Duration::from_secs),
            has_receipt: answer.receipt,
        }))
    }
}
