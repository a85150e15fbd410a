//! The accept loop. `axum::serve` would put no bound on connections or on silent peers.

use std::fmt::Display;
use std::io::ErrorKind;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::ConnectInfo;
use axum::{Extension, Router};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use pushbell_protocol::InputBudget;
use rustls::ServerConfig;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::admission::{Admission, ConnectionLimits, ConnectionPermit};
use super::proxy_protocol;
use super::socket::{RawStream, Socket};
use super::stream::{AcceptedStream, Stream, TlsStream, reset_on_close};
use super::timeouts::{Http, Timeouts, read_within};
use crate::supervisor::Supervisor;

/// Long enough for a request to finish reading its body and committing.
pub(super) const STOP_TIMEOUT: Duration = Duration::from_secs(15);
/// For listeners whose limits give none.
const UNFINISHED_BYTES: usize = 8_000_000;
const ACCEPT_RETRY: Duration = Duration::from_millis(250);
const WARNING_INTERVAL: Duration = Duration::from_secs(10);
const SWEEP_INTERVAL: Duration = Duration::from_secs(5);

type Handler = Arc<dyn Fn(Listeners, Stream) -> BoxFuture<'static, ()> + Send + Sync>;

/// Serves any number of sockets, under one limit on connections. Each `serve_*` method for a [`Socket`]
/// returns its accept loop, for the caller to spawn.
#[derive(Clone)]
pub(crate) struct Listeners(Arc<Shared>);

struct Shared {
    admission: Arc<Admission>,
    input_budget: Arc<InputBudget>,
    timeouts: Timeouts,
    http: Http,
    warnings: RefusalWarnings,
    stopping: CancellationToken,
    tasks: TaskTracker,
}

impl Listeners {
    pub(crate) fn new(
        limits: ConnectionLimits,
        timeouts: Timeouts,
        supervisor: &mut Supervisor,
    ) -> Self {
        let listeners = Self(Arc::new(Shared {
            input_budget: InputBudget::new(limits.unfinished_bytes.unwrap_or(UNFINISHED_BYTES)),
            admission: Admission::new(limits).into(),
            timeouts,
            http: timeouts.http(),
            warnings: RefusalWarnings::default(),
            stopping: CancellationToken::new(),
            tasks: TaskTracker::new(),
        }));
        let admission = listeners.0.admission.clone();
        let sweep = listeners.until_stopped(async move {
            loop {
                sleep(SWEEP_INTERVAL).await;
                admission.forget_idle();
            }
        });
        supervisor.spawn("rate limit cleanup", sweep);
        listeners
    }

    pub(crate) fn serve_plain(&self, socket: Socket, routes: Router) -> BoxFuture<'static, ()> {
        self.serve(socket, move |listeners, stream| {
            listeners.serve_http(stream, routes.clone())
        })
    }

    /// Like [`Listeners::serve_plain`], and gives the routes the peer's address as `ConnectInfo`.
    pub(crate) fn serve_plain_with_peer(
        &self,
        socket: Socket,
        routes: Router,
    ) -> BoxFuture<'static, ()> {
        self.serve(socket, move |listeners, stream| {
            let routes = match stream.peer() {
                Some(peer) => routes.clone().layer(Extension(ConnectInfo(peer))),
                None => routes.clone(),
            };
            listeners.serve_http(stream, routes)
        })
    }

    pub(crate) fn serve_tls<F: Future<Output = ()> + Send>(
        &self,
        socket: Socket,
        tls: Arc<ServerConfig>,
        handler: impl FnOnce(Self, TlsStream) -> F + Clone + Send + Sync + 'static,
    ) -> BoxFuture<'static, ()> {
        self.serve(socket, move |listeners, stream| {
            let (handshake, handler) = (TlsStream::accept(tls.clone(), stream), handler.clone());
            Box::pin(async move {
                let stream = match read_within(listeners.timeouts().peer, handshake).await {
                    Some(Ok(stream)) => stream,
                    Some(Err(error)) => return tracing::debug!(%error, "a TLS handshake failed"),
                    None => return tracing::debug!("a TLS handshake took too long"),
                };
                stream.socket().account.set(0);
                handler(listeners, stream).await;
            })
        })
    }

    /// Stops accepting, and lets the requests that have begun finish. Devices' sessions are closed by the
    /// store's drain instead.
    pub(crate) async fn stop(&self) {
        self.0.stopping.cancel();
        self.0.tasks.close();
        let _ = timeout(STOP_TIMEOUT, self.0.tasks.wait()).await;
    }

    /// Returns once [`Listeners::stop`] has been called.
    pub(crate) async fn stopping(&self) {
        self.0.stopping.cancelled().await;
    }

    pub(super) fn timeouts(&self) -> Timeouts {
        self.0.timeouts
    }

    pub(super) fn http(&self) -> &Http {
        &self.0.http
    }

    fn serve(
        &self,
        socket: Socket,
        handler: impl Fn(Self, Stream) -> BoxFuture<'static, ()> + Send + Sync + 'static,
    ) -> BoxFuture<'static, ()> {
        self.until_stopped(self.clone().accept(socket, Arc::new(handler)))
    }

    /// Wraps `work` so that [`Listeners::stop`] cancels it, and waits until it has been dropped.
    pub(crate) fn until_stopped(
        &self,
        work: impl Future<Output = ()> + Send + 'static,
    ) -> BoxFuture<'static, ()> {
        let work = self.0.stopping.clone().run_until_cancelled_owned(work);
        self.0.tasks.track_future(work).map(drop).boxed()
    }

    async fn accept(self, socket: Socket, handler: Handler) {
        loop {
            let (transport, peer) = match socket.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    // Usually a lack of file descriptors, which passes as connections end.
                    self.0.warnings.warn(error);
                    sleep(ACCEPT_RETRY).await;
                    continue;
                }
            };
            let connection = match self.0.admission.admit(peer) {
                Ok(permit) if permit.expects_proxy_header() => {
                    let (listeners, handler) = (self.clone(), handler.clone());
                    Box::pin(async move {
                        if let Some(stream) = listeners.read_proxy_header(transport, permit).await {
                            handler(listeners, stream).await;
                        }
                    })
                }
                Ok(permit) => handler(self.clone(), self.stream(transport, permit)),
                Err(limit) => {
                    self.refuse(&transport, limit);
                    continue;
                }
            };
            self.0.tasks.spawn(connection);
        }
    }

    /// The header is never optional, or a client behind a proxy that sends none could write its own.
    async fn read_proxy_header(
        &self,
        mut transport: RawStream,
        mut permit: ConnectionPermit,
    ) -> Option<Stream> {
        let header = read_within(
            self.timeouts().peer,
            proxy_protocol::read_client(&mut transport),
        );
        let client = self.0.stopping.run_until_cancelled(header).await??;
        let client = client.inspect_err(|error| {
            if error.kind() == ErrorKind::InvalidData {
                self.0.warnings.warn(
                    "a --trusted-proxy sent no valid PROXY header, which --proxy-protocol requires",
                );
            }
        });
        if let Some(Err(limit)) = client.ok()?.map(|client| permit.assign(client)) {
            self.refuse(&transport, limit);
            return None;
        }
        Some(self.stream(transport, permit))
    }

    fn stream(&self, transport: RawStream, permit: ConnectionPermit) -> Stream {
        Stream::new(transport, permit, self.0.input_budget.open_account())
    }

    fn refuse(&self, transport: &RawStream, limit: &str) {
        reset_on_close(transport);
        tracing::debug!(
            protocol = "tcp",
            refusal = "connection_limit",
            detail = limit,
            "reset a connection"
        );
        self.0
            .warnings
            .warn(format_args!("{limit} has been reached"));
    }
}

/// Logs why connections are refused, at most once every 10 s.
#[derive(Default)]
struct RefusalWarnings {
    last: Mutex<Option<Instant>>,
}

impl RefusalWarnings {
    fn warn(&self, reason: impl Display) {
        let mut last = self.last.lock();
        if last.is_none_or(|last| last.elapsed() > WARNING_INTERVAL) {
            *last = Some(Instant::now());
            tracing::warn!("refusing connections: {reason}");
        }
    }
}
