use std::collections::HashMap;

use pushbell_protocol::DeviceId;

use super::sql;
use crate::db::Connection;
use crate::error::Error;
use crate::mailbox::BatchState;
use crate::writer::Write;

/// Puts a device to sleep, to be woken at this address. The output is false if a message is already
/// waiting, because only new messages trigger a wake-up.
pub(super) struct Sleep(pub(super) DeviceId, pub(super) String);

impl Write for Sleep {
    type Output = bool;

    fn devices(&self) -> Vec<DeviceId> {
        vec![self.0]
    }

    async fn apply(
        writes: &[&Self],
        db: &mut Connection,
        state: &mut BatchState,
    ) -> Result<Vec<Self::Output>, Error> {
        let (mut addresses, mut may_sleep) = (HashMap::new(), Vec::new());
        for Self(id, address) in writes {
            let device = state.devices.get(id);
            // A device with no row has no channels, so no message will come.
            may_sleep.push(device.is_none_or(|device| device.waiting_bytes == 0));
            if device.is_some_and(|device| device.waiting_bytes == 0) {
                state.devices.update(id, |device| device.asleep = true);
                // An earlier hello in this batch must not count as waking up.
                state.changes.resumed.retain(|resumed| resumed != id);
                addresses.insert(*id, address.clone());
            }
        }
        sql::save(db, &Vec::from_iter(addresses)).await?;
        Ok(may_sleep)
    }
}

/// Starts a series of wake-ups for each of these sleepers.
pub(super) struct StartWaking(pub(super) Vec<DeviceId>);

impl Write for StartWaking {
    type Output = ();

    fn devices(&self) -> Vec<DeviceId> {
        self.0.clone()
    }

    async fn apply(
        writes: &[&Self],
        db: &mut Connection,
        _: &mut BatchState,
    ) -> Result<Vec<()>, Error> {
        for Self(devices) in writes {
            sql::start_waking(db, devices).await?;
        }
        Ok(vec![(); writes.len()])
    }
}

/// Counts an attempt for each of these devices that is still due. The output has their addresses.
pub(super) struct ClaimAttempts {
    pub(super) devices: Vec<DeviceId>,
    /// The length of a series.
    pub(super) attempts: u8,
}

impl Write for ClaimAttempts {
    type Output = Vec<String>;

    fn devices(&self) -> Vec<DeviceId> {
        self.devices.clone()
    }

    async fn apply(
        writes: &[&Self],
        db: &mut Connection,
        state: &mut BatchState,
    ) -> Result<Vec<Self::Output>, Error> {
        let mut addresses = Vec::new();
        for claim in writes {
            addresses.push(sql::claim(db, &claim.devices, state.now, claim.attempts).await?);
        }
        Ok(addresses)
    }
}
