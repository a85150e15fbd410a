//! Devices whose messages another service carries. A node leases one at a time to ship them.

pub(crate) mod sql;
pub(crate) mod writes;

use std::time::Duration;

use pushbell_protocol::receipt::State;
use pushbell_protocol::vapid::KeyHash;
use pushbell_protocol::{ChannelId, DeviceId, Dialect, MessageRef, Position, Subscription};
use tokio::time::{sleep, timeout};

use self::sql::BridgeLease;
use self::writes::BridgeEdit;
use crate::clock;
use crate::error::Error;
use crate::mailbox::columns::ChannelKey;
use crate::mailbox::message::Message;
use crate::mailbox::{channels, messages};
use crate::store::Store;
use crate::store::mailbox::RegisterRefusal;
use crate::writer::op::{Op, Registration};

/// How often to look for retries, and for what other nodes have stored.
const POLL: Duration = Duration::from_millis(500);
/// Both the time between renewals and the time allowed for one. After a claim that took four seconds
/// to commit, that leaves two of the lease for a skew of clocks.
const RENEWAL: Duration = Duration::from_secs(2);
const MESSAGES_PER_SHIPMENT: i64 = 16;

/// Where a bridged device is reached.
#[derive(Clone)]
pub struct Route {
    pub(crate) service: Dialect,
    pub(crate) app: String,
    pub(crate) token: String,
}

impl Route {
    /// `app` names the credentials with which `service` takes pushes for the device's `token`.
    pub fn new(service: Dialect, app: &str, token: &str) -> Self {
        Self {
            service,
            app: app.to_owned(),
            token: token.to_owned(),
        }
    }
}

/// The sole right to hand on one device's messages, until [`Shipment::end`] or for ten seconds.
pub struct Shipment {
    store: Store,
    claim: BridgeLease,
}

/// How a [`Shipment`] went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Handover {
    /// Each message that it read is finished.
    Done,
    /// It found none.
    Empty,
    /// The service could not take one.
    Retry {
        /// For the next [`Shipment::failures`].
        failures: u32,
        /// The wait before the next attempt.
        pause: Duration,
        /// The wait if a new message would not last that long.
        least: Duration,
    },
    /// The service says that the token is dead.
    DeadToken,
}

impl Shipment {
    /// Whose messages these are.
    pub fn device(&self) -> DeviceId {
        self.claim.device
    }

    /// The device's token at its service.
    pub fn token(&self) -> &str {
        &self.claim.token
    }

    /// How many attempts in a row have failed.
    pub fn failures(&self) -> u32 {
        self.claim.failures.try_into().unwrap_or(u32::MAX)
    }

    /// The first few waiting messages, in order.
    pub async fn messages(&self) -> Result<Vec<Message>, Error> {
        let start = self.reference(Position::default());
        let read = async move |db: &mut _| {
            messages::read_after(db, start, None, start.position, MESSAGES_PER_SHIPMENT).await
        };
        self.store.database().with_connection(read).await
    }

    /// Deletes a message, and gives its receipt this outcome. Like an ack, this only queues.
    pub async fn finish(&self, message: &Message, outcome: State) -> Result<(), Error> {
        let (writer, reference) = (self.store.writer(), self.reference(message.position));
        if message.has_receipt {
            writer.enqueue(Op::Report(reference, State::Sent)).await?;
            writer.enqueue(Op::Report(reference, outcome)).await?;
        }
        writer.enqueue(Op::Ack(vec![reference])).await
    }

    /// Renews the lease, and returns only once another node may take it over.
    pub async fn hold(&self) {
        loop {
            sleep(RENEWAL).await;
            let renewal = BridgeEdit::Renew(self.claim.clone());
            let renewed = timeout(RENEWAL, self.store.edit_bridged(self.device(), renewal)).await;
            if !matches!(renewed, Ok(Ok(true))) {
                return;
            }
        }
    }

    /// Gives up the lease. Whatever still waits is shipped later.
    pub async fn end(self, how: Handover) -> Result<(), Error> {
        self.store
            .edit_bridged(self.device(), BridgeEdit::Release(self.claim.clone(), how))
            .await
            .map(drop)
    }

    fn reference(&self, position: Position) -> MessageRef {
        MessageRef {
            device: self.device(),
            position,
        }
    }
}

impl Store {
    /// Creates a device, with no channel.
    pub async fn add_bridged(&self, route: Route) -> Result<DeviceId, Error> {
        let device = DeviceId::random();
        self.edit_bridged(device, BridgeEdit::Create(route)).await?;
        Ok(device)
    }

    /// Gives a device a new token. Returns whether it is known at that service.
    pub async fn reroute(&self, device: DeviceId, route: Route) -> Result<bool, Error> {
        self.edit_bridged(device, BridgeEdit::Reroute(route)).await
    }

    /// A device's channels, if it is known at that service. This counts as seeing it.
    pub async fn bridged_channels(
        &self,
        device: DeviceId,
        service: Dialect,
    ) -> Result<Option<Vec<ChannelId>>, Error> {
        if !self
            .edit_bridged(device, BridgeEdit::Visit(service))
            .await?
        {
            return Ok(None);
        }
        let list = async move |db: &mut _| channels::of_devices(db, &[device]).await;
        let keys = self.database().with_connection(list).await?;
        Ok(Some(keys.into_iter().map(|key| key.channel).collect()))
    }

    /// Like [`Mailbox::register`](crate::Mailbox::register).
    pub async fn register_bridged(
        &self,
        (device, service): (DeviceId, Dialect),
        channel: &ChannelId,
        key: Option<KeyHash>,
    ) -> Result<Result<Subscription, RegisterRefusal>, Error> {
        let registration = Registration {
            channel: ChannelKey::new(device, channel),
            dialect: service,
            key,
            app: None,
            sealed_with: None,
            min_urgency: None,
        };
        self.writer()
            .write(|reply| Op::Register(registration, reply))
            .await
    }

    /// Like [`Mailbox::unregister`](crate::Mailbox::unregister).
    pub async fn unregister_bridged(
        &self,
        device: DeviceId,
        channel: &ChannelId,
    ) -> Result<(), Error> {
        let key = ChannelKey::new(device, channel);
        self.writer()
            .write(|reply| Op::Unregister(key, reply))
            .await
    }

    /// Deletes a device with all that is its own.
    pub async fn remove_bridged(&self, device: DeviceId) -> Result<(), Error> {
        self.writer()
            .write(|reply| Op::Forget(vec![device], reply))
            .await
    }

    /// Waits until some of an app's devices have messages due, and leases up to `limit` of them.
    pub async fn next_shipments(
        &self,
        service: Dialect,
        app: &str,
        limit: u16,
    ) -> Result<Vec<Shipment>, Error> {
        loop {
            let (stored, app) = (self.connected().shipments_due.notified(), app.to_owned());
            let find = async move |db: &mut _| {
                sql::due(db, (service, &app), clock::now(), limit.into()).await
            };
            let due = self.database().with_connection(find).await?;
            if !due.is_empty() {
                let claims = self.writer().write(|reply| Op::Claim(due, reply)).await?;
                let shipment = |claim| Shipment {
                    store: self.clone(),
                    claim,
                };
                return Ok(claims.into_iter().map(shipment).collect());
            }
            let _ = timeout(POLL, stored).await;
        }
    }

    async fn edit_bridged(&self, device: DeviceId, edit: BridgeEdit) -> Result<bool, Error> {
        self.writer()
            .write(|reply| Op::Bridge(device, Box::new(edit), reply))
            .await
    }
}
