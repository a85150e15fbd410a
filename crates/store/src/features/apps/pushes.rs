//! Pushes to device tokens.

use std::time::{Duration, Instant};

use pushbell_protocol::webpush::Urgency;
use pushbell_protocol::{ChannelId, JsonPayload, Recipient, ShortId, Subscription};
use tokio::time::sleep;

use super::App;
use super::push_batch::{PushBatch, PushMode};
use crate::error::Error;
use crate::mailbox::message::{Kind, Push, PushRefusal};
use crate::store::Store;
use crate::writer::op::Op;

/// How long a provider may be held up for connected devices to make room. Each push that is stored
/// earns a little of it back, so a device has to keep up a hundred a second.
const PATIENCE: Duration = Duration::from_secs(1);
const PATIENCE_PER_PUSH: Duration = Duration::from_millis(10);
const ROOM_CHECK: Duration = Duration::from_millis(20);
/// How long it then goes on without waiting, so that one slow device cannot set its pace.
const IMPATIENCE: Duration = Duration::from_secs(30);

/// What an app wants delivered.
#[derive(Clone, Debug)]
pub struct AppPush {
    pub(crate) to: Recipient,
    payload: JsonPayload,
    ttl: Duration,
    urgency: Urgency,
    slot: Option<String>,
    pub(crate) id: ShortId,
}

impl AppPush {
    /// A push that waits for at most `ttl`, like a [`Push::message`].
    pub fn new(to: Recipient, payload: JsonPayload, ttl: Duration) -> Self {
        Self {
            to,
            payload,
            ttl,
            urgency: Urgency::default(),
            slot: None,
            id: ShortId::random(),
        }
    }

    /// Sets the urgency, which is otherwise normal.
    pub fn with_urgency(self, urgency: Urgency) -> Self {
        Self { urgency, ..self }
    }

    /// Replaces the channel's waiting message with the same ID, if there is one.
    pub fn with_collapse_id(self, id: &[u8]) -> Self {
        Self {
            slot: Some(format!("collapse:{}", id.escape_ascii())),
            ..self
        }
    }

    pub(crate) fn addressed(&self, channel: ChannelId) -> Push {
        Push {
            to: Subscription::new(self.to.device, channel, self.to.generation, None),
            kind: Kind::Json {
                ttl: self.ttl,
                id: self.id,
            },
            topic: self.slot.clone(),
            urgency: self.urgency,
            payload: Some(self.payload.clone().into()),
            wants_receipt: false,
        }
    }
}

/// One connection of a provider that is told of nothing but its first failure.
///
/// So a push whose channel is gone is listed as feedback, and one whose channel is full replaces the
/// oldest there. If that device is connected, it first gets a moment to make room.
pub struct Pipeline {
    store: Store,
    patience: Duration,
    patient_from: Instant,
}

impl Store {
    /// Stores a push for a device token. Success means that the commit is on disk.
    pub async fn push_for_app(&self, push: AppPush) -> Result<Result<(), PushRefusal>, Error> {
        if let Err(refusal) = self.rates().admit(push.to) {
            return Ok(Err(refusal));
        }
        let mut outcomes = self.push_run(vec![push], PushMode::Apart).await?;
        outcomes.pop().ok_or(Error::Closed)
    }

    /// Starts a pipeline.
    pub fn pipeline(&self) -> Pipeline {
        Pipeline {
            store: self.clone(),
            patience: PATIENCE,
            patient_from: Instant::now(),
        }
    }

    pub(crate) async fn push_run(
        &self,
        pushes: Vec<AppPush>,
        mode: PushMode,
    ) -> Result<Vec<Result<(), PushRefusal>>, Error> {
        self.writer()
            .write(|reply| Op::Run(PushBatch::new(pushes, mode), reply))
            .await
    }
}

impl Pipeline {
    /// Stores pushes in order, in one commit, up to the first that is refused. Returns how many it
    /// stored. That may be just the first few, though never none unless there is a refusal.
    pub async fn push(
        &mut self,
        app: &App,
        pushes: &[AppPush],
    ) -> Result<(usize, Option<PushRefusal>), Error> {
        loop {
            let is_patient = Instant::now() >= self.patient_from;
            let mode = PushMode::Pipelined {
                app: app.serial,
                is_patient,
            };
            let outcomes = self.store.push_run(pushes.to_vec(), mode).await?;
            let stored = outcomes.iter().flatten().count();
            self.patience = PATIENCE.min(self.patience + PATIENCE_PER_PUSH * stored as u32);
            match outcomes.into_iter().find_map(Result::err) {
                Some(PushRefusal::ChannelFull) if is_patient && stored == 0 => self.wait().await,
                Some(PushRefusal::ChannelFull) if is_patient => return Ok((stored, None)),
                refusal => return Ok((stored, refusal)),
            }
        }
    }

    async fn wait(&mut self) {
        sleep(ROOM_CHECK).await;
        self.patience = self.patience.saturating_sub(ROOM_CHECK);
        if self.patience.is_zero() {
            self.patient_from = Instant::now() + IMPATIENCE;
        }
    }
}
