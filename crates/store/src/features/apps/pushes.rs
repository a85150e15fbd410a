//! Pushes to device tokens.

use std::time::{Duration, Instant, SystemTime};

use pushbell_protocol::webpush::Urgency;
use pushbell_protocol::{ChannelId, DeviceToken, JsonPayload, Recipient, ShortId, Subscription};
use tokio::time::sleep;

use super::{App, PushBatch, PushMode};
use crate::clock;
use crate::error::Error;
use crate::mailbox::{Kind, Push, PushRefusal, RegisterRefusal, WhenFull};
use crate::store::{Mailbox, Store};

/// How long a provider may be delayed while connected devices drain their full channels. Each
/// stored push restores 10 ms of the budget, so a device has to ack 100 pushes a second to keep up.
const WAIT_BUDGET: Duration = Duration::from_secs(1);
const WAIT_EARNED_PER_PUSH: Duration = Duration::from_millis(10);
const FULL_CHANNEL_RETRY: Duration = Duration::from_millis(20);
/// After a provider uses up its budget, its pushes evict without waiting for this long, so that one
/// slow device cannot throttle it.
const NO_WAIT_PERIOD: Duration = Duration::from_secs(30);

/// What an app wants delivered.
#[derive(Clone, Debug)]
pub struct AppPush {
    pub(crate) to: Recipient,
    pub(super) payload: JsonPayload,
    ttl: Duration,
    past_expiry: Option<i64>,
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
            past_expiry: None,
            urgency: Urgency::default(),
            slot: None,
            id: ShortId::random(),
        }
    }

    /// Says that the sender's date for the push's expiry seems to have passed. If the cause may be a
    /// clock that has jumped ahead, the push is stored, and is delivered once that clock is corrected.
    pub fn with_past_expiry(self, time: SystemTime) -> Self {
        let since_epoch = time.duration_since(SystemTime::UNIX_EPOCH).ok();
        Self {
            past_expiry: since_epoch.map(clock::millis),
            ..self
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

    pub(super) fn addressed(&self, channel: ChannelId) -> Push {
        Push {
            to: Subscription::new(self.to.device, channel, self.to.generation, None),
            kind: Kind::Json {
                ttl: self.ttl,
                past_expiry: self.past_expiry,
                id: self.id,
            },
            topic: self.slot.clone(),
            urgency: self.urgency,
            payload: Some(self.payload.clone().into()),
            wants_receipt: false,
        }
    }
}

/// A provider's connection, in a protocol that reports only the first failure.
///
/// To avoid failures, a push whose channel is gone is listed as feedback, and a push to a full
/// channel evicts the oldest message. A connected device first gets up to 1 s to ack.
pub struct Pipeline {
    store: Store,
    wait_budget: Duration,
    may_wait_from: Instant,
}

impl Store {
    /// Stores a push for a device token. Success means that the commit is on disk.
    pub async fn push_for_app(&self, push: AppPush) -> Result<Result<(), PushRefusal>, Error> {
        if let Err(refusal) = self.rates().admit(push.to) {
            return Ok(Err(refusal));
        }
        let mut outcomes = self.push_batch(vec![push], PushMode::Independent).await?;
        outcomes.pop().ok_or(Error::Closed)
    }

    /// Starts a pipeline.
    pub fn pipeline(&self) -> Pipeline {
        Pipeline {
            store: self.clone(),
            wait_budget: WAIT_BUDGET,
            may_wait_from: Instant::now(),
        }
    }

    async fn push_batch(
        &self,
        pushes: Vec<AppPush>,
        mode: PushMode,
    ) -> Result<Vec<Result<(), PushRefusal>>, Error> {
        self.writer().write(PushBatch::new(pushes, mode)).await
    }
}

impl Mailbox {
    /// Like [`Mailbox::register`], but also returns a device token that the app can push to.
    /// Registering again with another app, or with none, ends the old subscription and its token.
    pub async fn register_for_app(
        &self,
        channel: &ChannelId,
        app_id: &str,
    ) -> Result<Result<(Subscription, DeviceToken), RegisterRefusal>, Error> {
        let Some(app) = self.store.app_where(|app| app.id == app_id).await? else {
            return Ok(Err(RegisterRefusal::UnknownApp));
        };
        let registered = self.register_with(channel, None, Some(app.serial)).await?;
        Ok(registered.map(|subscription| {
            let to = Recipient {
                device: self.device,
                generation: subscription.generation,
            };
            (subscription, app.key.device_token(to))
        }))
    }
}

impl Pipeline {
    /// Stores pushes in order, in one commit, until one is refused. Returns how many were stored.
    /// Without a refusal, that is at least one but may be fewer than all.
    pub async fn push(
        &mut self,
        app: &App,
        pushes: &[AppPush],
    ) -> Result<(usize, Option<PushRefusal>), Error> {
        loop {
            let may_wait = Instant::now() >= self.may_wait_from;
            let mode = PushMode::Pipelined {
                app: app.serial,
                when_full: if may_wait {
                    WhenFull::EvictIfAway
                } else {
                    WhenFull::Evict
                },
            };
            let outcomes = self.store.push_batch(pushes.to_vec(), mode).await?;
            let stored = outcomes.iter().flatten().count();
            self.wait_budget =
                WAIT_BUDGET.min(self.wait_budget + WAIT_EARNED_PER_PUSH * stored as u32);
            match outcomes.into_iter().find_map(Result::err) {
                Some(PushRefusal::ChannelFull) if may_wait && stored == 0 => self.wait().await,
                Some(PushRefusal::ChannelFull) if may_wait => return Ok((stored, None)),
                refusal => return Ok((stored, refusal)),
            }
        }
    }

    async fn wait(&mut self) {
        sleep(FULL_CHANNEL_RETRY).await;
        self.wait_budget = self.wait_budget.saturating_sub(FULL_CHANNEL_RETRY);
        if self.wait_budget.is_zero() {
            self.may_wait_from = Instant::now() + NO_WAIT_PERIOD;
        }
    }
}
