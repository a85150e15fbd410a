//! The bounds on what one connection may hold, and for how long.

use std::time::Duration;

use hyper_util::rt::{TokioExecutor, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use tokio::time::sleep;

const MAX_HEAD: u32 = 16 * 1024;
/// How long a socket is still read once its peer's deadline has passed. After a stall of the process,
/// tokio can fire timers before it learns which sockets are readable.
const READ_GRACE: Duration = Duration::from_millis(50);

pub(super) type Http = Builder<TokioExecutor>;

/// How long a peer may keep a connection without using it.
#[derive(Clone, Copy)]
pub(crate) struct Timeouts {
    /// For each of its PROXY header, its TLS handshake and its first request.
    pub(crate) peer: Duration,
    /// Between two requests.
    pub(crate) http_idle: Duration,
}

impl Default for Timeouts {
    fn default() -> Self {
        Self {
            peer: Duration::from_secs(10),
            // It outlasts the minute for which proxies commonly keep an idle connection, so that they
            // close first and never send into a closing socket.
            http_idle: Duration::from_secs(75),
        }
    }
}

impl Timeouts {
    pub(super) fn http(self) -> Http {
        let mut http = Builder::new(TokioExecutor::new());
        http.http1()
            .timer(TokioTimer::new())
            .header_read_timeout(self.http_idle)
            .max_buf_size(MAX_HEAD as usize);
        http.http2()
            .max_header_list_size(MAX_HEAD)
            .max_concurrent_streams(256);
        http
    }
}

/// Like tokio's `timeout`, but bytes that have arrived by the deadline are read first.
pub(crate) async fn read_within<T>(limit: Duration, read: impl Future<Output = T>) -> Option<T> {
    tokio::select! {
        value = read => Some(value),
        () = sleep_with_grace(limit) => None,
    }
}

/// The grace is a timer of its own, so that it starts only once the process runs again.
pub(super) async fn sleep_with_grace(limit: Duration) {
    sleep(limit).await;
    sleep(READ_GRACE).await;
}
