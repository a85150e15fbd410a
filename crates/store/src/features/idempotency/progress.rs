//! A fan-out with a key. Each slice commits together with the fan-out's progress, so a retry goes on where
//! the first attempt stopped. Attempts that run at once share the slices, and give the same answer.

use pushbell_protocol::{DeviceId, GroupId};
use serde::Serialize;
use serde::de::DeserializeOwned;
use uuid::Uuid;

use super::sql::{self, KeyId, KeyRow};
use super::{IdempotencyKey, RequestDigest};
use crate::db::Connection;
use crate::error::Error;
use crate::mailbox::space::ROW_BYTES;
use crate::mailbox::{BatchState, PushRefusal};
use crate::store::Store;
use crate::writer::{PlainWrite, Write};

#[derive(Clone, Copy)]
pub(crate) enum KeyOwner {
    /// Anyone may create a group, so its keys have a device's quota.
    Group(GroupId),
    /// An app, by its serial. Only the store's bound limits its keys.
    App(i64),
}

/// How far a fan-out has got. Without a key, `state` is only in memory.
pub(crate) struct Progress<S> {
    store: Store,
    key: Option<KeyId>,
    pub(crate) state: S,
}

impl<S> Progress<S>
where
    S: Clone + PartialEq + Serialize + DeserializeOwned + Send + Sync + 'static,
{
    pub(crate) fn without_key(store: &Store, start: S) -> Self {
        Self {
            store: store.clone(),
            key: None,
            state: start,
        }
    }

    /// Starts at `start`, or where an earlier attempt with the same key has got to.
    pub(crate) async fn begin(
        store: &Store,
        owner: KeyOwner,
        key: Option<(IdempotencyKey, RequestDigest)>,
        start: S,
    ) -> Result<Result<Self, PushRefusal>, Error> {
        let mut progress = Self::without_key(store, start);
        let Some((IdempotencyKey(key), request)) = key else {
            return Ok(Ok(progress));
        };
        let (owner, has_quota) = match owner {
            KeyOwner::Group(group) => (group.into(), true),
            KeyOwner::App(serial) => (Uuid::from_u64_pair(0, serial.cast_unsigned()), false),
        };
        let id = KeyId {
            owner,
            generation: 0,
            key,
        };
        let answer = sql::to_json(&progress.state);
        let begin = Begin {
            row: KeyRow {
                id,
                number: 0,
                request,
                answer,
            },
            has_quota,
        };
        Ok(match store.writer().write(begin).await? {
            Ok(row) if row.request == request => {
                (progress.key, progress.state) = (Some(id), row.answer()?);
                Ok(progress)
            }
            Ok(_) => Err(PushRefusal::KeyReused),
            Err(refusal) => Err(refusal),
        })
    }

    /// Commits `write` with the state that `advance` makes of its output, and returns that output.
    ///
    /// Returns `None`, and writes nothing, if another attempt has got further. The state is then that one's.
    pub(crate) async fn commit<W: Write>(
        &mut self,
        write: W,
        advance: impl Fn(&mut S, &W::Output) + Send + Sync + 'static,
    ) -> Result<Option<W::Output>, Error> {
        let Some(id) = self.key else {
            let output = self.store.writer().write(write).await?;
            advance(&mut self.state, &output);
            return Ok(Some(output));
        };
        let step = Step {
            write,
            id,
            from: self.state.clone(),
            advance: Box::new(advance),
        };
        let stepped = self.store.writer().write(step).await?;
        let (state, output) =
            stepped.ok_or_else(|| Error::from_text("the idempotency key is gone"))?;
        self.state = state;
        Ok(output)
    }

    /// False if the sender gave no key. A step that stores nothing then needs no commit.
    pub(crate) fn is_saved(&self) -> bool {
        self.key.is_some()
    }

    /// Forgets the key of a fan-out that has stored nothing and is refused, so that a retry starts afresh.
    pub(crate) async fn abandon(&self) -> Result<(), Error> {
        let Some(id) = self.key else { return Ok(()) };
        self.store
            .writer()
            .write(Abandon(id, sql::to_json(&self.state)))
            .await
    }
}

/// Inserts a key's row unless there is one, and returns the row that is there.
struct Begin {
    row: KeyRow,
    has_quota: bool,
}

impl Write for Begin {
    type Output = Result<KeyRow, PushRefusal>;

    fn devices(&self) -> Vec<DeviceId> {
        Vec::new()
    }

    async fn apply(
        writes: &[&Self],
        db: &mut Connection,
        state: &mut BatchState,
    ) -> Result<Vec<Self::Output>, Error> {
        let mut outputs = Vec::new();
        for write in writes {
            outputs.push(write.run(db, state).await?);
        }
        Ok(outputs)
    }
}

impl Begin {
    async fn run(
        &self,
        db: &mut Connection,
        state: &mut BatchState,
    ) -> Result<Result<KeyRow, PushRefusal>, Error> {
        let id = self.row.id;
        if let Some(row) = sql::find(db, &[id]).await?.pop() {
            return Ok(Ok(row));
        }
        let numbers = sql::numbers(db, &[id.owner])
            .await?
            .remove(&id.owner)
            .unwrap_or_default();
        let held = if self.has_quota {
            (numbers.end - numbers.start) * ROW_BYTES
        } else {
            0
        };
        if state.space.is_disk_full() {
            return Ok(Err(PushRefusal::DiskFull));
        } else if (held + ROW_BYTES).cast_unsigned() > state.limits.bytes_per_device {
            return Ok(Err(PushRefusal::TooManyKeys));
        } else if state.admit_rows(held, ROW_BYTES).is_err() {
            return Ok(Err(PushRefusal::StoreFull));
        }
        let row = KeyRow {
            number: numbers.end,
            ..self.row.clone()
        };
        sql::insert(db, std::slice::from_ref(&row), state.now).await?;
        // Another node may have inserted it meanwhile.
        Ok(Ok(sql::find(db, &[id]).await?.pop().unwrap_or(row)))
    }
}

type Advance<S, Output> = Box<dyn Fn(&mut S, &Output) + Send + Sync>;

/// Applies `write` only if the key's state is still `from`.
struct Step<W: Write, S> {
    write: W,
    id: KeyId,
    from: S,
    advance: Advance<S, W::Output>,
}

impl<W: Write, S> Write for Step<W, S>
where
    S: PartialEq + Serialize + DeserializeOwned + Send + Sync + 'static,
{
    /// The key's state now, with the write's output if it was applied. `None` if the key is gone.
    type Output = Option<(S, Option<W::Output>)>;

    fn devices(&self) -> Vec<DeviceId> {
        self.write.devices()
    }

    fn bytes(&self) -> usize {
        self.write.bytes()
    }

    async fn prepare(
        steps: &mut [&mut Self],
        db: &mut Connection,
        state: &mut BatchState,
    ) -> Result<(), Error> {
        let mut writes = Vec::from_iter(steps.iter_mut().map(|step| &mut step.write));
        W::prepare(&mut writes, db, state).await
    }

    async fn apply(
        steps: &[&Self],
        db: &mut Connection,
        state: &mut BatchState,
    ) -> Result<Vec<Self::Output>, Error> {
        let mut outputs = Vec::new();
        for step in steps {
            let Some(row) = sql::lock(db, step.id).await? else {
                outputs.push(None);
                continue;
            };
            let (mut current, mut output) = (row.answer::<S>()?, None);
            if current == step.from {
                let written = output.insert(W::apply(&[&step.write], db, state).await?.remove(0));
                (step.advance)(&mut current, written);
                sql::set_answer(db, step.id, &sql::to_json(&current)).await?;
            }
            outputs.push(Some((current, output)));
        }
        Ok(outputs)
    }
}

struct Abandon(KeyId, String);

impl PlainWrite for Abandon {
    type Output = ();

    async fn run(&self, db: &mut Connection) -> Result<(), Error> {
        sql::delete(db, self.0, &self.1).await
    }
}
