use std::io::{self, IoSlice};
use std::mem;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::http::HeaderMap;
use pushbell_protocol::InputAccount;
use pushbell_store::CreationLimit;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Sleep, sleep};
use tokio_util::either::Either;

use super::admission::ConnectionPermit;
use super::socket::RawStream;

const LINGER: Duration = Duration::from_secs(1);

pub(crate) type TlsStream = super::tls_stream::TlsStream<Stream>;

/// An accepted connection.
pub(crate) struct Stream {
    transport: RawStream,
    lingering: Option<Pin<Box<Sleep>>>,
    pub(super) permit: Arc<ConnectionPermit>,
    /// Counts every byte that is read. The protocol says which it has finished with.
    pub(crate) account: InputAccount,
    is_evicted: bool,
}

impl Stream {
    pub(super) fn new(
        transport: RawStream,
        permit: ConnectionPermit,
        account: InputAccount,
    ) -> Self {
        Self {
            transport,
            lingering: None,
            permit: permit.into(),
            account,
            is_evicted: false,
        }
    }

    /// Fails once the input budget has evicted this connection.
    fn check_budget(&mut self, cx: &Context<'_>) -> io::Result<()> {
        if !self.account.is_evicted(cx.waker()) {
            return Ok(());
        }
        if !mem::replace(&mut self.is_evicted, true) {
            self.reset_on_close();
            tracing::debug!(
                protocol = "tcp",
                refusal = "input_budget",
                detail = "--max-unfinished-bytes",
                "reset a connection"
            );
        }
        Err(io::ErrorKind::ConnectionAborted.into())
    }

    /// A peer that does not read must not be able to put off its eviction.
    fn unless_evicted<T>(
        &mut self,
        cx: &Context<'_>,
        write: Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if write.is_pending() {
            self.check_budget(cx)?;
        }
        write
    }

    pub(super) fn peer(&self) -> Option<SocketAddr> {
        tcp(&self.transport)?.peer_addr().ok()
    }

    /// For protocols that have no headers.
    pub(crate) fn creation_limit(&self) -> Option<CreationLimit> {
        self.permit.creation_limit(&HeaderMap::new())
    }

    pub(crate) fn reset_on_close(&self) {
        reset_on_close(&self.transport);
    }

    /// Lets the kernel detect a dead peer, for protocols in which the server cannot ping.
    pub(crate) fn enable_tcp_keepalive(&self, idle: Duration) {
        // Linux takes whole seconds, up to about nine hours.
        let idle = idle.clamp(Duration::from_secs(1), Duration::from_secs(32_767));
        if let Some(tcp) = tcp(&self.transport) {
            let _ = SockRef::from(tcp).set_tcp_keepalive(&TcpKeepalive::new().with_time(idle));
        }
    }

    pub(crate) fn limit_send_buffer(&self, bytes: usize) {
        if let Some(tcp) = tcp(&self.transport) {
            let _ = SockRef::from(tcp).set_send_buffer_size(bytes);
        }
    }
}

pub(super) fn reset_on_close(transport: &RawStream) {
    if let Some(tcp) = tcp(transport) {
        let _ = tcp.set_zero_linger();
    }
}

fn tcp(transport: &RawStream) -> Option<&TcpStream> {
    match transport {
        Either::Left(tcp) => Some(tcp),
        Either::Right(_) => None,
    }
}

/// A [`Stream`], with TLS or without.
pub(crate) trait AcceptedStream: AsyncRead + AsyncWrite + Unpin + Send + 'static {
    fn socket(&self) -> &Stream;
}

impl AcceptedStream for Stream {
    fn socket(&self) -> &Stream {
        self
    }
}

impl AcceptedStream for TlsStream {
    fn socket(&self) -> &Stream {
        self.get_ref()
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.check_budget(cx)?;
        let before = buf.filled().len();
        ready!(Pin::new(&mut self.transport).poll_read(cx, buf))?;
        self.account.add(buf.filled().len() - before);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let write = Pin::new(&mut self.transport).poll_write(cx, buf);
        self.unless_evicted(cx, write)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let write = Pin::new(&mut self.transport).poll_write_vectored(cx, bufs);
        self.unless_evicted(cx, write)
    }

    fn is_write_vectored(&self) -> bool {
        self.transport.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.transport).poll_flush(cx)
    }

    /// Closes the write half, then discards incoming bytes for up to 1 s (RFC 9112, section 9.6). Closing
    /// with bytes unread would reset the connection, and the peer would never learn why it was refused.
    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.check_budget(cx)?;
        let Self {
            transport,
            lingering,
            ..
        } = &mut *self;
        if lingering.is_none() {
            ready!(Pin::new(&mut *transport).poll_shutdown(cx))?;
        }
        let deadline = lingering.get_or_insert_with(|| Box::pin(sleep(LINGER)));
        let mut discarded = [0; 16 * 1024];
        while deadline.as_mut().poll(cx).is_pending() {
            let mut unread = ReadBuf::new(&mut discarded);
            if ready!(Pin::new(&mut *transport).poll_read(cx, &mut unread)).is_err()
                || unread.filled().is_empty()
            {
                break;
            }
        }
        Poll::Ready(Ok(()))
    }
}
