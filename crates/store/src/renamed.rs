//! The earlier names of public items, which programs may still use.

#![allow(missing_docs, reason = "each deprecation names the documented item")]

use std::time::Duration;

use pushbell_protocol::receipt::ReceiptState;
use pushbell_protocol::{Dialect, MessageRef};

use crate::error::{Error, OpenError};
use crate::features::public::{
    BridgeLease, Feed, Keys, LocalKeys, RestoredChannel, SavedInstallation, SentPush,
};
use crate::live::Notice;
use crate::mailbox::{Push, PushRefusal};
use crate::store::{Mailbox, Store};

// A type alias would break `use Handover::*`, and a re-export cannot be deprecated.
#[doc(hidden)]
pub use crate::features::public::{ForwardOutcome as Handover, UnknownDevice as Stranger};

#[deprecated = "renamed to `RestoredChannel`"]
pub type Remembered = RestoredChannel;
#[deprecated = "renamed to `SavedInstallation`"]
pub type Saved = SavedInstallation;
#[deprecated = "renamed to `SentPush`"]
pub type Sent = SentPush;
#[deprecated = "renamed to `BridgeLease`"]
pub type Shipment = BridgeLease;

impl Store {
    #[deprecated = "renamed to `set_node_name`"]
    pub fn introduce(&self, name: String) {
        self.set_node_name(name);
    }

    #[deprecated = "renamed to `run_schedule`"]
    pub async fn keep_schedule(self) {
        self.run_schedule().await;
    }

    #[deprecated = "renamed to `next_bridge_leases`"]
    pub async fn next_shipments(
        &self,
        service: Dialect,
        app: &str,
        limit: u16,
    ) -> Result<Vec<BridgeLease>, Error> {
        self.next_bridge_leases(service, app, limit).await
    }

    #[deprecated = "renamed to `choose_keys`"]
    pub async fn settle_keys(
        &self,
        local: &LocalKeys,
        recovery_window: Duration,
    ) -> Result<Keys, OpenError> {
        self.choose_keys(local, recovery_window).await
    }

    #[deprecated = "renamed to `dry_run`"]
    pub async fn rehearse(&self, push: Push) -> Result<Result<(), PushRefusal>, Error> {
        self.dry_run(push).await
    }

    #[deprecated = "renamed to `message_state`"]
    pub async fn whereabouts(&self, message: MessageRef) -> Result<Option<ReceiptState>, Error> {
        self.message_state(message).await
    }
}

impl BridgeLease {
    #[deprecated = "renamed to `keep_renewing`"]
    pub async fn hold(&self) {
        self.keep_renewing().await;
    }
}

impl Mailbox {
    #[deprecated = "renamed to `closed`"]
    pub async fn ending(&self) -> Notice {
        self.closed().await
    }
}

impl Feed {
    #[deprecated = "renamed to `closed`"]
    pub async fn ending(&self) -> Notice {
        self.closed().await
    }

    #[deprecated = "renamed to `ready`"]
    pub async fn news(&mut self) -> bool {
        self.ready().await
    }
}
