use pushbell_protocol::DeviceId;

use super::Write;
use crate::db::Connection;
use crate::error::Error;
use crate::mailbox::BatchState;

/// Tells a device to read its mailbox, after a commit whose outcome is unknown. If that commit
/// succeeded, a sender's retry of a version would change nothing and so notify nobody.
pub(super) struct Announce(pub(super) DeviceId);

impl Write for Announce {
    type Output = ();

    fn devices(&self) -> Vec<DeviceId> {
        vec![self.0]
    }

    async fn apply(
        writes: &[&Self],
        _: &mut Connection,
        state: &mut BatchState,
    ) -> Result<Vec<()>, Error> {
        for &&Self(device) in writes {
            state.announce(device);
        }
        Ok(vec![(); writes.len()])
    }
}
