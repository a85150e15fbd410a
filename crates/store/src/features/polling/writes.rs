use pushbell_protocol::{DeviceId, Dialect, Position};

use super::UnknownDevice;
use crate::db::Connection;
use crate::error::Error;
use crate::mailbox::{BatchState, data_loss};
use crate::writer::Write;

/// Marks a polling device as seen. The output is its mailbox's last position.
pub(super) struct MarkPolled(pub(super) DeviceId);

impl Write for MarkPolled {
    type Output = Result<Position, UnknownDevice>;

    fn devices(&self) -> Vec<DeviceId> {
        vec![self.0]
    }

    async fn apply(
        writes: &[&Self],
        db: &mut Connection,
        state: &mut BatchState,
    ) -> Result<Vec<Self::Output>, Error> {
        let has_unknown = writes
            .iter()
            .any(|poll| state.known(poll.0, Dialect::Rest).is_none());
        let if_unknown = match has_unknown && data_loss::since(db, &state.timeline).await?.is_some()
        {
            true => UnknownDevice::MayBeLost,
            false => UnknownDevice::Unknown,
        };
        let poll = |&&Self(id): &&Self| {
            let device = state.known(id, Dialect::Rest).ok_or(if_unknown)?;
            state.mark_seen(id);
            Ok(device.position)
        };
        Ok(writes.iter().map(poll).collect())
    }
}

/// The output is the start of the current second. No later change to the device gets an earlier
/// position, even if the clock steps back.
pub(super) struct RaisePositionToNow(pub(super) DeviceId);

impl Write for RaisePositionToNow {
    type Output = Position;

    fn devices(&self) -> Vec<DeviceId> {
        vec![self.0]
    }

    async fn apply(
        writes: &[&Self],
        _: &mut Connection,
        state: &mut BatchState,
    ) -> Result<Vec<Self::Output>, Error> {
        let second = state.now - state.now % 1000;
        for Self(id) in writes {
            state.raise_position(*id, Position(second - 1));
        }
        Ok(vec![Position(second); writes.len()])
    }
}
