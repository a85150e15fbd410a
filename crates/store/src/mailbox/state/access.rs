//! Who may create a device or a group.

use pushbell_protocol::access::TokenDigest;
use pushbell_protocol::{DeviceId, GroupId};

use super::BatchState;
use crate::error::CreationRefusal;
use crate::mailbox::CreationLimit;

/// How many more devices an access token may create, or why it may create nothing.
pub(crate) type DevicesLeft = Result<i64, CreationRefusal>;

impl BatchState {
    /// Asks for the row of the client's token, which [`BatchState::admit_device`] and
    /// [`BatchState::admit_group`] need.
    pub(crate) fn want_token(&mut self, client: &CreationLimit) {
        let unknown = |token| (token, Err(CreationRefusal::UnknownToken));
        self.tokens.extend(client.token.map(unknown));
    }

    pub(crate) fn admit_device(
        &mut self,
        id: DeviceId,
        client: &CreationLimit,
    ) -> Result<(), CreationRefusal> {
        let token = self.check_token(client, 1)?;
        self.admit_owner(client)?;
        if let Some(token) = token {
            self.tokens
                .entry(token)
                .and_modify(|left| *left = left.map(|left| left - 1));
            self.changes.token_devices.push((id, token));
        }
        Ok(())
    }

    pub(crate) fn admit_group(
        &mut self,
        id: GroupId,
        client: &CreationLimit,
    ) -> Result<(), CreationRefusal> {
        let token = self.check_token(client, 0)?;
        self.admit_owner(client)?;
        self.changes
            .token_groups
            .extend(token.map(|token| (id, token)));
        Ok(())
    }

    /// The client's token, if it is good for this many more devices. A public store needs none.
    fn check_token(
        &self,
        client: &CreationLimit,
        devices: i64,
    ) -> Result<Option<TokenDigest>, CreationRefusal> {
        let check = |token| {
            let left = self.tokens.get(&token).copied();
            match left.unwrap_or(Err(CreationRefusal::UnknownToken))? >= devices {
                true => Ok(token),
                false => Err(CreationRefusal::TokenFull),
            }
        };
        let checked = client.token.ok_or(CreationRefusal::NoToken).and_then(check);
        match self.limits.is_private {
            true => checked.map(Some),
            false => Ok(checked.ok()),
        }
    }
}
