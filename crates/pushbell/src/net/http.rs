//! HTTP/1 or HTTP/2 on one connection, told apart by its first bytes.

use std::future::ready;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::Router;
use futures_util::future::Either;
use hyper::Request;
use hyper::body::Incoming;
use hyper::service::{Service, service_fn};
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use pushbell_endpoint::too_many_requests;
use tokio::time::timeout;

use super::listener::{Listeners, STOP_TIMEOUT};
use super::timeouts::sleep_with_grace;
use super::{AcceptedStream, slashes};

/// For a request that begins just as the idle timeout ends.
const IDLE_GRACE: Duration = Duration::from_secs(5);

impl Listeners {
    pub(crate) async fn serve_http(self, stream: impl AcceptedStream, routes: Router) {
        let (requested, routes) = (AtomicBool::new(false), TowerToHyperService::new(routes));
        let (permit, peer) = (stream.socket().permit.clone(), stream.socket().peer());
        let routes = service_fn(|mut request: Request<Incoming>| {
            if let Some(uri) = slashes::normalize(request.method(), request.uri()) {
                *request.uri_mut() = uri;
            }
            permit.warn_of_untrusted_proxy(request.headers(), peer);
            if let Some(limit) = permit.creation_limit(request.headers()) {
                request.extensions_mut().insert(limit);
            }
            requested.store(true, Ordering::Relaxed);
            match permit.allows(request.headers()) {
                true => Either::Left(routes.call(request)),
                false => Either::Right(ready(Ok(too_many_requests(
                    request.uri(),
                    request.headers(),
                )))),
            }
        });
        // hyper times neither the bytes that tell HTTP/1 from HTTP/2, nor an idle HTTP/2 connection.
        let idle = async {
            sleep_with_grace(self.timeouts().peer).await;
            while requested.swap(false, Ordering::Relaxed) {
                sleep_with_grace(self.timeouts().http_idle).await;
            }
        };
        let mut connection = pin!(
            self.http()
                .serve_connection_with_upgrades(TokioIo::new(stream), routes)
        );
        let grace = tokio::select! {
            _ = &mut connection => return,
            () = idle => IDLE_GRACE,
            () = self.stopping() => STOP_TIMEOUT,
        };
        connection.as_mut().graceful_shutdown();
        let _ = timeout(grace, connection).await;
    }
}
