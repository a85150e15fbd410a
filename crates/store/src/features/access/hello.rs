//! Who gets a new UAID.

use pushbell_protocol::{ChannelId, DeviceId, Dialect};

use super::sql;
use crate::error::{CreationRefusal, Error};
use crate::store::{IfUnknownChannel, Mailbox, Store};

impl Store {
    /// Answers a hello: resumes the device that it names, as [`Store::resume_unless_gone`] does, or else
    /// opens a new device's mailbox.
    ///
    /// On a private store, a client without a good access token gets [`Error::Refused`] instead of a
    /// new device. Its known device is never reset, since it could not register again.
    pub async fn open_mailbox(
        &self,
        dialect: Dialect,
        named: Option<(DeviceId, Option<Vec<ChannelId>>)>,
        gone: impl Future<Output = ()>,
    ) -> Option<Result<Mailbox, Error>> {
        let open = async {
            if let Some((device, channels)) = named {
                let if_unknown = match channels.is_some() && self.check_token().await?.is_err() {
                    true => IfUnknownChannel::Ignore,
                    false => IfUnknownChannel::Reset,
                };
                let resuming = self.resume_with((device, dialect), channels, if_unknown, gone);
                match resuming.await.transpose()? {
                    Some(None) => {}
                    known_or_gone => return Ok(known_or_gone.flatten()),
                }
            }
            self.check_token().await??;
            let mailbox = self.new_device(dialect);
            mailbox.inbox.set_token(
                self.creation_limit()
                    .token
                    .filter(|_| self.limits().is_private),
            );
            Ok(Some(mailbox))
        };
        open.await.transpose()
    }

    /// Whether the client could create a device now. The write that creates it checks again.
    async fn check_token(&self) -> Result<Result<(), CreationRefusal>, Error> {
        if !self.limits().is_private {
            return Ok(Ok(()));
        }
        let Some(token) = self.creation_limit().token else {
            return Ok(Err(CreationRefusal::NoToken));
        };
        let now = self.clock().now();
        let read = async move |db: &mut _| match sql::find(db, &[token]).await?.first() {
            Some(row) => sql::devices_left(db, row, now).await,
            None => Ok(Err(CreationRefusal::UnknownToken)),
        };
        let left = self.database().with_connection(read).await?;
        Ok(left.and_then(|left| (left > 0).then_some(()).ok_or(CreationRefusal::TokenFull)))
    }
}
