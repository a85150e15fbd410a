//! The writes on devices and channels that several callers share.

use pushbell_protocol::receipt::ReceiptState;
use pushbell_protocol::webpush::Urgency;
use pushbell_protocol::{DeviceId, MessageRef, Subscription};

use crate::db::Connection;
use crate::error::Error;
use crate::mailbox::channels::EndReason;
use crate::mailbox::{BatchState, ChannelKey, RegisterRefusal, Registration};
use crate::writer::Write;

/// An estimate of the rows deleted with a channel or a device. If a batch takes too long, it is
/// split.
pub(super) const ROWS_PER_DELETION: usize = 8;

pub(crate) enum Delete {
    /// Messages, and the outcome to record in their receipts.
    Messages(Vec<MessageRef>, ReceiptState),
    Channel(ChannelKey),
    /// Devices, with all their rows.
    Devices(Vec<DeviceId>),
}

impl Write for Delete {
    type Output = ();

    fn devices(&self) -> Vec<DeviceId> {
        match self {
            Self::Messages(messages, _) => messages.iter().map(|message| message.device).collect(),
            Self::Channel(key) => vec![key.device],
            Self::Devices(devices) => devices.clone(),
        }
    }

    fn rows(&self) -> usize {
        match self {
            Self::Messages(messages, _) => messages.len(),
            Self::Channel(_) => ROWS_PER_DELETION,
            Self::Devices(devices) => devices.len() * ROWS_PER_DELETION,
        }
    }

    async fn prepare(
        writes: &mut [&mut Self],
        _: &mut Connection,
        state: &mut BatchState,
    ) -> Result<(), Error> {
        let deletions = &mut state.deletions;
        for write in writes {
            match &**write {
                Self::Messages(messages, reason) => {
                    deletions.messages.push((messages.clone(), *reason))
                }
                Self::Channel(key) => deletions.channels.push(key.clone()),
                Self::Devices(devices) => deletions.devices.extend(devices),
            }
        }
        Ok(())
    }

    async fn apply(
        writes: &[&Self],
        _: &mut Connection,
        _: &mut BatchState,
    ) -> Result<Vec<()>, Error> {
        Ok(vec![(); writes.len()])
    }
}

impl Write for Registration {
    type Output = Result<Subscription, RegisterRefusal>;

    fn devices(&self) -> Vec<DeviceId> {
        vec![self.channel.device]
    }

    async fn prepare(
        writes: &mut [&mut Self],
        _: &mut Connection,
        state: &mut BatchState,
    ) -> Result<(), Error> {
        for request in writes {
            state.want_registration(request);
        }
        Ok(())
    }

    async fn apply(
        writes: &[&Self],
        _: &mut Connection,
        state: &mut BatchState,
    ) -> Result<Vec<Self::Output>, Error> {
        Ok(writes
            .iter()
            .map(|request| state.register(request))
            .collect())
    }
}

/// Ends channels, or with `None` lifts their block. The output says whether any of them exists.
pub(crate) struct EndChannels(pub(crate) Vec<Subscription>, pub(crate) Option<EndReason>);

impl Write for EndChannels {
    type Output = bool;

    fn devices(&self) -> Vec<DeviceId> {
        self.0.iter().map(|to| to.device).collect()
    }

    async fn prepare(
        writes: &mut [&mut Self],
        _: &mut Connection,
        state: &mut BatchState,
    ) -> Result<(), Error> {
        for to in writes.iter().flat_map(|write| &write.0) {
            state.want_channel(ChannelKey::of(to));
        }
        Ok(())
    }

    async fn apply(
        writes: &[&Self],
        _: &mut Connection,
        state: &mut BatchState,
    ) -> Result<Vec<Self::Output>, Error> {
        let end = |Self(channels, reason): &&Self| {
            let existing = channels
                .iter()
                .filter(|to| state.set_end_reason(to, *reason));
            existing.count() > 0
        };
        Ok(writes.iter().map(end).collect())
    }
}

pub(super) struct SetMinUrgency(pub(super) DeviceId, pub(super) Urgency);

impl Write for SetMinUrgency {
    type Output = ();

    fn devices(&self) -> Vec<DeviceId> {
        vec![self.0]
    }

    async fn apply(
        writes: &[&Self],
        _: &mut Connection,
        state: &mut BatchState,
    ) -> Result<Vec<()>, Error> {
        for Self(id, min) in writes {
            state.devices.update(id, |device| device.min_urgency = *min);
        }
        Ok(vec![(); writes.len()])
    }
}
