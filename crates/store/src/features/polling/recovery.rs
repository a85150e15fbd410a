//! Turning recovery mode on and off, and restoring the polling devices that were lost.

use std::time::{Duration, SystemTime};

use pushbell_protocol::{DeviceId, Dialect, Subscription};

use crate::db::Connection;
use crate::error::{CreationRefusal, Error};
use crate::mailbox::channels::Channel;
use crate::mailbox::devices::Device;
use crate::mailbox::space::ROW_BYTES;
use crate::mailbox::{BatchState, ChannelKey, CreationLimit, Push, WhenFull, data_loss};
use crate::store::Store;
use crate::writer::Write;

/// A channel as its device remembers it.
#[derive(Clone, Debug)]
pub struct RestoredChannel {
    subscription: Subscription,
    sealed_with: i64,
    version: Option<String>,
}

impl RestoredChannel {
    /// Takes the subscription and the key's ID from an endpoint token that has been opened.
    pub fn new(subscription: Subscription, sealed_with: i64, version: Option<String>) -> Self {
        Self {
            subscription,
            sealed_with,
            version,
        }
    }
}

/// Why a device was not restored. Nothing has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each message documents its variant")]
pub enum RestoreRefusal {
    #[error("the server is not in recovery mode")]
    NotRecovering,
    #[error("the server already has this UAID")]
    Known,
    #[error("at least one endpoint is needed, to show that the UAID is yours")]
    NoProof,
    #[error("an endpoint was not issued for this UAID and channel")]
    NotYours,
    #[error("a channel is listed twice")]
    Duplicate,
    #[error("there are more channels than a device may have")]
    TooManyChannels,
}

impl Store {
    /// When recovery mode ends, if it is on.
    pub async fn recovery(&self) -> Result<Option<SystemTime>, Error> {
        let timeline = self.clock().timeline();
        self.database()
            .with_connection(async move |db| data_loss::until(db, &timeline).await)
            .await
    }

    /// Turns recovery mode on for `window`, and returns its end. If already on, it is not extended.
    pub async fn start_recovery(&self, window: Duration) -> Result<SystemTime, Error> {
        let timeline = self.clock().timeline();
        self.database()
            .with_connection(async move |db| data_loss::start(db, &timeline, window).await)
            .await
    }

    /// Turns recovery mode off.
    pub async fn stop_recovery(&self) -> Result<(), Error> {
        self.database()
            .with_connection(async |db| data_loss::stop(db).await)
            .await
    }

    /// Recreates a lost REST device, so that its old endpoint URLs work again.
    pub async fn restore(
        &self,
        device: DeviceId,
        channels: Vec<RestoredChannel>,
    ) -> Result<Result<(), RestoreRefusal>, Error> {
        let mut ids: Vec<_> = channels
            .iter()
            .map(|channel| &channel.subscription.channel)
            .collect();
        ids.sort_unstable();
        if channels.is_empty() {
            Ok(Err(RestoreRefusal::NoProof))
        } else if channels
            .iter()
            .any(|channel| channel.subscription.device != device)
        {
            Ok(Err(RestoreRefusal::NotYours))
        } else if ids.windows(2).any(|pair| pair[0] == pair[1]) {
            Ok(Err(RestoreRefusal::Duplicate))
        } else {
            let client = self.creation_limit();
            let restore = Restore {
                device,
                channels,
                client,
            };
            Ok(self.writer().write(restore).await??)
        }
    }
}

struct Restore {
    device: DeviceId,
    channels: Vec<RestoredChannel>,
    client: CreationLimit,
}

impl Write for Restore {
    type Output = Result<Result<(), RestoreRefusal>, CreationRefusal>;

    fn devices(&self) -> Vec<DeviceId> {
        vec![self.device]
    }

    fn rows(&self) -> usize {
        self.channels.len()
    }

    async fn prepare(
        writes: &mut [&mut Self],
        _: &mut Connection,
        state: &mut BatchState,
    ) -> Result<(), Error> {
        writes
            .iter()
            .for_each(|write| state.want_token(&write.client));
        Ok(())
    }

    async fn apply(
        writes: &[&Self],
        db: &mut Connection,
        state: &mut BatchState,
    ) -> Result<Vec<Self::Output>, Error> {
        let is_recovering = data_loss::since(db, &state.timeline).await?.is_some();
        let restore = |request: &&Self| {
            let size = request.channels.len() as i64 * ROW_BYTES;
            if is_recovering && state.devices.get(&request.device).is_none() {
                // Without this, a device whose token was revoked could restore itself.
                state.admit_device(request.device, &request.client)?;
                state.admit_rows(size, size)?;
            }
            Ok(request.restore(state, is_recovering))
        };
        Ok(writes.iter().map(restore).collect())
    }
}

impl Restore {
    fn restore(&self, state: &mut BatchState, is_recovering: bool) -> Result<(), RestoreRefusal> {
        if state.devices.get(&self.device).is_some() {
            return Err(RestoreRefusal::Known);
        }
        if !is_recovering {
            return Err(RestoreRefusal::NotRecovering);
        }
        let count = u32::try_from(self.channels.len()).ok();
        let count = count.filter(|&count| count <= state.limits.channels_per_device);
        let channels = count.ok_or(RestoreRefusal::TooManyChannels)?.into();
        state.devices.put(
            self.device,
            Device {
                channels,
                ..Device::new(Dialect::Rest, state.now)
            },
        );
        for RestoredChannel {
            subscription: to,
            sealed_with,
            version,
        } in &self.channels
        {
            let channel = Channel {
                generation: to.generation,
                key: to.key,
                sealed_with: Some(*sealed_with),
                ..Channel::default()
            };
            state.channels.put(ChannelKey::of(to), channel);
            let push = Push::version(to.clone(), version.as_ref());
            if let Some(target) = state.target_of(&push).filter(|_| version.is_some()) {
                // A version for a live REST channel is never refused.
                let _ = state.accept(&push, target, WhenFull::Refuse);
            }
        }
        Ok(())
    }
}
