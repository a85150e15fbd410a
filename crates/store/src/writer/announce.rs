use pushbell_protocol::DeviceId;

use super::Write;
use crate::db::Connection;
use crate::error::Error;
use crate::mailbox::BatchState;

/// Tells devices to read their mailboxes, after a commit whose outcome is unknown. If that commit
/// succeeded, a sender's retry of a version would change nothing and so notify nobody.
pub(super) struct Announce(pub(super) Vec<DeviceId>);

impl Write for Announce {
    type Output = ();

    fn devices(&self) -> Vec<DeviceId> {
        self.0.clone()
    }

    async fn apply(
        writes: &[&Self],
        _: &mut Connection,
        state: &mut BatchState,
    ) -> Result<Vec<()>, Error> {
        for &device in writes.iter().flat_map(|write| &write.0) {
            state.announce(device);
        }
        Ok(vec![(); writes.len()])
    }
}
