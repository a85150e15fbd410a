//! The cast of the stories. It speaks JSON and HTTP itself, so that it shares no mistakes with the
//! server.

mod admin;
mod apps;
mod clock;
mod device;
mod disk;
mod flood;
mod link;
mod node;
mod phone;
mod poller;
mod power;
mod process;
mod provider;
mod sender;
mod server;
mod stub;
mod thing;
mod vendors;

use std::time::Duration;

pub(crate) use admin::{ADMIN, Admin};
pub(crate) use apps::{App, AppServer, Tls, connect};
pub(crate) use clock::Clock;
pub(crate) use device::{Device, Notification, Socket};
pub(crate) use disk::Disk;
pub(crate) use flood::Flood;
pub(crate) use link::{Fault, Link, State};
pub(crate) use node::{Node, PUBLIC_URL};
pub(crate) use phone::Phone;
pub(crate) use poller::Poller;
pub(crate) use power::Power;
pub(crate) use process::{Process, pushbell};
pub(crate) use provider::{Frame, Provider, counted};
pub(crate) use pushbell_testkit::{Backend, Port, eventually, on_both_databases};
pub(crate) use sender::{Endpoint, Push, Reply, Signer, get, http_client, unix_time};
pub(crate) use serde_json::{Value, json};
pub(crate) use server::{Server, ready, run_sql};
pub(crate) use stub::Stub;
pub(crate) use thing::Thing;
pub(crate) use vendors::{Behaviour, Vendor};

/// Turns a hang into a failure. No test depends on the length of this wait.
pub(crate) async fn soon<T>(what: &str, work: impl Future<Output = T>) -> T {
    let result = tokio::time::timeout(Duration::from_secs(60), work).await;
    result.unwrap_or_else(|_| panic!("gave up waiting for {what}"))
}

#[track_caller]
pub(crate) fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in {text:?}");
}
