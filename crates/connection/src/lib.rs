//! The device side of Pushbell: Web Push's WebSocket at `/`, SimplePush's at `/v1/`,
//! SimplePush's REST API beside it, and Parse's PPNS.
//!
//! `session` is the WebSocket protocol, as a state machine with no socket, clock or database. `driver` runs
//! it against real ones.

mod close;
mod driver;
mod ppns;
mod proxy_timeout;
mod rest;
mod session;
mod socket;
mod upgrade;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::routing::get;
use parking_lot::Mutex;
use pushbell_protocol::{Dialect, Links};
use pushbell_store::Store;
use pushbell_wakeup::Carriers;

pub use crate::ppns::{serve_ppns, serve_ppns_with_account};
use crate::proxy_timeout::ProxyTimeoutDetector;

/// How long a socket is still read once its peer's deadline has passed. One poll would not do: after a
/// stall of the process, tokio can fire timers before it learns which sockets are readable.
const READ_GRACE: Duration = Duration::from_millis(50);

/// The timers of a session.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Timers {
    /// How long a message may go unacked before it is sent again.
    pub retry: Duration,
    /// The time between Ping frames.
    pub ping: Duration,
    /// How long a device may take to say hello, or to answer a Ping frame.
    pub patience: Duration,
    /// How long a device that can be woken may be idle before it is sent to sleep.
    pub idle: Duration,
}

impl Default for Timers {
    fn default() -> Self {
        Self {
            retry: Duration::from_secs(60),
            ping: Duration::from_secs(5 * 60),
            patience: Duration::from_secs(10),
            idle: Duration::from_secs(10),
        }
    }
}

/// How devices are served.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Settings {
    /// The timers of each session.
    pub timers: Timers,
    /// The mobile carriers whose relays can wake devices.
    pub carriers: Carriers,
    /// Further path prefixes for the REST API. Each is one plain segment that no other route uses.
    pub networks: BTreeSet<String>,
}

/// What all sessions share.
struct Context {
    store: Store,
    links: Arc<Links>,
    settings: Settings,
    proxy_timeout_detector: Mutex<ProxyTimeoutDetector>,
}

/// The routes at which devices connect.
pub fn router(store: Store, links: Arc<Links>, settings: Settings) -> Router {
    let websocket = |dialect| {
        get(async move |State(context), request| upgrade::accept(context, dialect, request))
    };
    Router::new()
        .route("/", websocket(Dialect::WebPush))
        .route("/v1", websocket(Dialect::SimplePush))
        .route("/v1/", websocket(Dialect::SimplePush))
        .merge(rest::routes(&settings.networks))
        .with_state(Arc::new(Context {
            store,
            links,
            settings,
            proxy_timeout_detector: Mutex::default(),
        }))
}
