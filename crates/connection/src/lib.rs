//! The device side of Pushbell: Web Push's WebSocket at `/` and SimplePush's at `/v1/`.
//!
//! `session` is the protocol, as a state machine with no socket, clock or database. `driver` runs
//! it against real ones.

mod close;
mod driver;
mod session;
mod upgrade;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::routing::get;
use pushbell_protocol::{Dialect, Links};
use pushbell_store::Store;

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
}

impl Default for Timers {
    fn default() -> Self {
        Self {
            retry: Duration::from_secs(60),
            ping: Duration::from_secs(5 * 60),
            patience: Duration::from_secs(10),
        }
    }
}

/// What all sessions share.
struct Context {
    store: Store,
    links: Arc<Links>,
    timers: Timers,
}

/// The routes at which devices connect.
pub fn router(store: Store, links: Arc<Links>, timers: Timers) -> Router {
    let speak = |dialect| {
        get(async move |State(context), request| upgrade::accept(context, dialect, request))
    };
    Router::new()
        .route("/", speak(Dialect::WebPush))
        .route("/v1", speak(Dialect::SimplePush))
        .route("/v1/", speak(Dialect::SimplePush))
        .with_state(Arc::new(Context {
            store,
            links,
            timers,
        }))
}
