//! The accept loop. `axum::serve` would put no bound on connections or on silent peers.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::Router;
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::stream::{Stream, TlsStream};

/// Longer than the store keeps any request waiting.
pub(super) const STOP_TIMEOUT: Duration = Duration::from_secs(5);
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

/// Serves any number of sockets, under one limit on connections.
#[derive(Clone)]
pub(crate) struct Listeners(Arc<Shared>);

struct Shared {
    permits: Arc<Semaphore>,
    patience: Duration,
    stopping: CancellationToken,
    tasks: TaskTracker,
}

impl Listeners {
    /// A peer has `patience` for its TLS handshake, and again for its first request.
    pub(crate) fn new(max_connections: u32, patience: Duration) -> Self {
        // Shells start programs with room for about a thousand sockets.
        if let Err(error) = rlimit::increase_nofile_limit(u64::MAX) {
            tracing::warn!(%error, "cannot raise the limit on open files");
        }
        Self(Arc::new(Shared {
            permits: Semaphore::new(max_connections as usize).into(),
            patience,
            stopping: CancellationToken::new(),
            tasks: TaskTracker::new(),
        }))
    }

    pub(crate) fn serve_plain(&self, socket: TcpListener, routes: Router) {
        self.serve(socket, move |listeners, stream| {
            listeners.serve_http(stream, routes.clone())
        });
    }

    pub(crate) fn serve_tls<F: Future<Output = ()> + Send>(
        &self,
        socket: TcpListener,
        tls: TlsAcceptor,
        converse: impl FnOnce(Self, TlsStream) -> F + Clone + Send + 'static,
    ) {
        self.serve(socket, move |listeners, stream| {
            let (handshake, converse) = (tls.accept(stream), converse.clone());
            async move {
                let stream = match timeout(listeners.patience(), handshake).await {
                    Ok(Ok(stream)) => stream,
                    Ok(Err(error)) => return tracing::debug!(%error, "a TLS handshake failed"),
                    Err(_) => return tracing::debug!("a TLS handshake took too long"),
                };
                converse(listeners, stream).await;
            }
        });
    }

    /// Stops accepting, and lets the requests that have begun finish. Devices are not ours to end.
    pub(crate) async fn stop(&self) {
        self.0.stopping.cancel();
        self.0.tasks.close();
        let _ = timeout(STOP_TIMEOUT, self.0.tasks.wait()).await;
    }

    /// Returns once [`Listeners::stop`] has been called.
    pub(crate) async fn stopping(&self) {
        self.0.stopping.cancelled().await;
    }

    pub(super) fn patience(&self) -> Duration {
        self.0.patience
    }

    fn serve<F: Future<Output = ()> + Send + 'static>(
        &self,
        socket: TcpListener,
        converse: impl Fn(Self, Stream) -> F + Send + 'static,
    ) {
        let accepting = self.clone().accept(socket, converse);
        self.0
            .tasks
            .spawn(self.0.stopping.clone().run_until_cancelled_owned(accepting));
    }

    async fn accept<F: Future<Output = ()> + Send + 'static>(
        self,
        socket: TcpListener,
        converse: impl Fn(Self, Stream) -> F,
    ) {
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
            self.0
                .tasks
                .spawn(converse(self.clone(), Stream::new(stream, permit)));
        }
    }
}
