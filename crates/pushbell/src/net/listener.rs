//! The accept loop. `axum::serve` would put no bound on connections or on silent peers.

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::Context;
use axum::Router;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::stream::Stream;

const LARGEST_HEAD: u32 = 16 * 1024;
/// How long a connection may go without starting a request. It outlasts the minute for which proxies
/// commonly keep an idle one, so that they close first and never send into a closing socket.
const IDLE_TIMEOUT: Duration = Duration::from_secs(75);
/// Longer than the store keeps any request waiting.
const STOP_TIMEOUT: Duration = Duration::from_secs(5);
const ACCEPT_RETRY: Duration = Duration::from_millis(250);

/// Returns the socket and its address, which tells the port if `address` left that open.
pub(crate) fn bind(address: SocketAddr, flag: &str) -> anyhow::Result<(TcpListener, SocketAddr)> {
    let bound =
        listen(address).and_then(|socket| socket.local_addr().map(|address| (socket, address)));
    bound.with_context(|| format!("cannot listen on {address}; choose another address with {flag}"))
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() {
        TcpSocket::new_v4()?
    } else {
        TcpSocket::new_v6()?
    };
    // On Windows this would let two servers share the port.
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    // After a restart, every device comes back at once.
    socket.listen(4096)
}

/// Serves one set of routes on any number of sockets.
#[derive(Clone)]
pub(crate) struct Listeners(Arc<Shared>);

struct Shared {
    routes: TowerToHyperService<Router>,
    http: Builder<TokioExecutor>,
    permits: Arc<Semaphore>,
    handshake_timeout: Duration,
    stopping: CancellationToken,
    tasks: TaskTracker,
}

impl Listeners {
    pub(crate) fn new(routes: Router, max_connections: u32, handshake_timeout: Duration) -> Self {
        // Shells start programs with room for about a thousand sockets.
        if let Err(error) = rlimit::increase_nofile_limit(u64::MAX) {
            tracing::warn!(%error, "cannot raise the limit on open files");
        }
        let mut http = Builder::new(TokioExecutor::new());
        http.http1()
            .timer(TokioTimer::new())
            .header_read_timeout(IDLE_TIMEOUT)
            .max_buf_size(LARGEST_HEAD as usize);
        http.http2()
            .max_header_list_size(LARGEST_HEAD)
            .max_concurrent_streams(256);
        Self(Arc::new(Shared {
            routes: TowerToHyperService::new(routes),
            http,
            permits: Semaphore::new(max_connections as usize).into(),
            handshake_timeout,
            stopping: CancellationToken::new(),
            tasks: TaskTracker::new(),
        }))
    }

    pub(crate) fn serve(&self, socket: TcpListener, tls: Option<TlsAcceptor>) {
        let accepting = self.clone().accept(socket, tls);
        self.0
            .tasks
            .spawn(self.0.stopping.clone().run_until_cancelled_owned(accepting));
    }

    /// Stops accepting, and lets the requests that have begun finish. WebSockets are not ours to end.
    pub(crate) async fn stop(&self) {
        self.0.stopping.cancel();
        self.0.tasks.close();
        let _ = timeout(STOP_TIMEOUT, self.0.tasks.wait()).await;
    }

    async fn accept(self, socket: TcpListener, tls: Option<TlsAcceptor>) {
        loop {
            let stream = match socket.accept().await {
                Ok((stream, _)) => stream,
                Err(error) => {
                    // Usually a lack of file descriptors, which passes as connections end.
                    tracing::error!(%error, "cannot accept a connection");
                    sleep(ACCEPT_RETRY).await;
                    continue;
                }
            };
            let Ok(permit) = self.0.permits.clone().acquire_owned().await else {
                return;
            };
            let _ = stream.set_nodelay(true);
            let stream = Stream::new(stream, permit);
            match &tls {
                Some(tls) => self
                    .0
                    .tasks
                    .spawn(self.clone().serve_tls(tls.clone(), stream)),
                None => self.0.tasks.spawn(self.clone().serve_http(stream)),
            };
        }
    }

    async fn serve_tls(self, tls: TlsAcceptor, stream: Stream) {
        match timeout(self.0.handshake_timeout, tls.accept(stream)).await {
            Ok(Ok(stream)) => self.serve_http(stream).await,
            Ok(Err(error)) => tracing::debug!(%error, "a TLS handshake failed"),
            Err(_) => tracing::debug!("a TLS handshake took too long"),
        }
    }

    async fn serve_http(self, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) {
        let requested = AtomicBool::new(false);
        let routes = service_fn(|request| {
            requested.store(true, Ordering::Relaxed);
            self.0.routes.call(request)
        });
        // hyper times neither the bytes that tell HTTP/1 from HTTP/2, nor an idle HTTP/2 connection.
        let idle = async {
            sleep(self.0.handshake_timeout).await;
            while requested.swap(false, Ordering::Relaxed) {
                sleep(IDLE_TIMEOUT).await;
            }
        };
        let mut connection = pin!(
            self.0
                .http
                .serve_connection_with_upgrades(TokioIo::new(stream), routes)
        );
        tokio::select! {
            _ = &mut connection => return,
            () = idle => {}
            () = self.0.stopping.cancelled() => {}
        }
        connection.as_mut().graceful_shutdown();
        let _ = timeout(STOP_TIMEOUT, connection).await;
    }
}
