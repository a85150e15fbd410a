//! HTTP/1 or HTTP/2 on one connection, told apart by its first bytes.

use std::future::ready;
use std::pin::pin;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::Router;
use futures_util::future::Either;
use hyper::Request;
use hyper::body::Incoming;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use hyper_util::service::TowerToHyperService;
use pushbell_endpoint::too_many_requests;
use tokio::time::{sleep, timeout};

use super::Accepted;
use super::listener::{Listeners, STOP_TIMEOUT};

const LARGEST_HEAD: u32 = 16 * 1024;
/// How long a connection may go without starting a request. It outlasts the minute for which proxies
/// commonly keep an idle one, so that they close first and never send into a closing socket.
const IDLE_TIMEOUT: Duration = Duration::from_secs(75);
/// For a request that begins just as that ends.
const IDLE_GRACE: Duration = Duration::from_secs(5);

static HTTP: LazyLock<Builder<TokioExecutor>> = LazyLock::new(|| {
    let mut http = Builder::new(TokioExecutor::new());
    http.http1()
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE_TIMEOUT)
        .max_buf_size(LARGEST_HEAD as usize);
    http.http2()
        .max_header_list_size(LARGEST_HEAD)
        .max_concurrent_streams(256);
    http
});

impl Listeners {
    pub(crate) async fn serve_http(self, stream: impl Accepted, routes: Router) {
        let (requested, routes) = (AtomicBool::new(false), TowerToHyperService::new(routes));
        let ticket = stream.socket().ticket.clone();
        let routes = service_fn(|request: Request<Incoming>| {
            requested.store(true, Ordering::Relaxed);
            match ticket.allows(request.headers()) {
                true => Either::Left(routes.call(request)),
                false => Either::Right(ready(Ok(too_many_requests(
                    request.uri(),
                    request.headers(),
                )))),
            }
        });
        // hyper times neither the bytes that tell HTTP/1 from HTTP/2, nor an idle HTTP/2 connection.
        let idle = async {
            sleep(self.patience()).await;
            while requested.swap(false, Ordering::Relaxed) {
                sleep(IDLE_TIMEOUT).await;
            }
        };
        let mut connection =
            pin!(HTTP.serve_connection_with_upgrades(TokioIo::new(stream), routes));
        let grace = tokio::select! {
            _ = &mut connection => return,
            () = idle => IDLE_GRACE,
            () = self.stopping() => STOP_TIMEOUT,
        };
        connection.as_mut().graceful_shutdown();
        let _ = timeout(grace, connection).await;
    }
}
