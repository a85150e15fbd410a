//! Parse's PPNS: a handshake, then pushes one way and pings the other.

use std::convert::Infallible;
use std::future::pending;
use std::io;
use std::time::Duration;

use bytes::BytesMut;
use pushbell_protocol::ppns::{self, ClientLine, LineError};
use pushbell_protocol::{InputAccount, JsonPayload};
use pushbell_store::{CreationRefusal, Feed, Message, Store};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::driver::SEND_TIMEOUT;
use crate::{READ_GRACE, Timers};

/// Android reconnects without delay, so an immediate refusal would put it in a tight loop.
const REFUSAL_DELAY: Duration = Duration::from_secs(1);
/// How far past a handshake to look for the end of the stream.
const MAX_LOOKAHEAD: usize = 1_024;

/// Why a session ends. It is only logged: a device would take any line for a push.
#[derive(Debug, thiserror::Error)]
enum CloseReason {
    #[error(transparent)]
    BadLine(#[from] LineError),
    #[error("the handshake must come first, and only once")]
    UnexpectedLine,
    #[error("a line did not arrive in time")]
    Timeout,
    #[error("no app has that oauth_key")]
    UnknownApp,
    #[error("the installation cannot be created")]
    BadInstallation,
    #[error("this server is private, so an installation must first be saved through the REST API")]
    Unregistered,
    #[error("the store failed: {0}")]
    Store(#[from] pushbell_store::Error),
    #[error("a newer connection has taken over, or the server is stopping")]
    Evicted,
    #[error("the device has left: {0}")]
    Disconnected(#[from] io::Error),
}

/// Serves a PPNS device, until it has to go. The caller should then reset the connection, since
/// the Unix SDK hangs on a clean close.
pub async fn serve_ppns(
    store: &Store,
    stream: impl AsyncRead + AsyncWrite + Unpin,
    timers: Timers,
) {
    serve_ppns_with_account(store, stream, timers, InputAccount::default()).await;
}

/// Like [`serve_ppns`], and reports to `account` how much of a line it holds.
pub async fn serve_ppns_with_account(
    store: &Store,
    stream: impl AsyncRead + AsyncWrite + Unpin,
    timers: Timers,
    account: InputAccount,
) {
    let mut lines = LineStream {
        stream,
        account,
        buffer: BytesMut::new(),
        line_timeout: timers.patience,
        line_due: Some(Instant::now() + timers.patience),
        is_in_grace: false,
    };
    // Boxed, to keep the future of an idle session small.
    match Box::pin(accept_handshake(store, &mut lines)).await {
        Ok(feed) => {
            let Err(reason) = serve(feed, &mut lines).await;
            tracing::debug!(%reason, "closing a PPNS connection");
        }
        Err(reason) => {
            let refusal = match reason {
                CloseReason::Unregistered => Some("access_token"),
                CloseReason::Store(pushbell_store::Error::Refused(_)) => Some("too_many"),
                CloseReason::Store(_) => Some("unavailable"),
                CloseReason::UnknownApp => Some("unknown_app"),
                CloseReason::Disconnected(_) | CloseReason::Evicted => None,
                _ => Some("hello"),
            };
            tracing::debug!(protocol = "ppns", refusal, detail = %reason, "refused a PPNS device");
            if !matches!(reason, CloseReason::Disconnected(_) | CloseReason::Timeout) {
                sleep(REFUSAL_DELAY).await;
            }
        }
    }
}

async fn accept_handshake(
    store: &Store,
    lines: &mut LineStream<impl AsyncRead + AsyncWrite + Unpin>,
) -> Result<Feed, CloseReason> {
    let ClientLine::Handshake(handshake) = lines.read().await? else {
        return Err(CloseReason::UnexpectedLine);
    };
    let app = store.app_where(|app| app.id() == handshake.app_id).await?;
    // A handshake that its device has given up on must not evict the device's newer connection.
    let gone = || CloseReason::Disconnected(io::ErrorKind::UnexpectedEof.into());
    if timeout(READ_GRACE, lines.closed()).await.is_ok() {
        return Err(gone());
    }
    let app = app.ok_or(CloseReason::UnknownApp)?;
    let opening = store.open_feed_unless_gone(app, &handshake, lines.closed());
    match opening.await.ok_or_else(gone)? {
        Err(pushbell_store::Error::Refused(CreationRefusal::NoToken)) => {
            Err(CloseReason::Unregistered)
        }
        feed => feed?.ok_or(CloseReason::BadInstallation),
    }
}

async fn serve(
    mut feed: Feed,
    lines: &mut LineStream<impl AsyncRead + AsyncWrite + Unpin>,
) -> Result<Infallible, CloseReason> {
    loop {
        let is_pinged = tokio::select! {
            line = lines.read() => match line? {
                ClientLine::Ping => true,
                _ => return Err(CloseReason::UnexpectedLine),
            },
            is_open = feed.ready() => is_open.then_some(false).ok_or(CloseReason::Evicted)?,
        };
        Box::pin(send_pending(&mut feed, lines, is_pinged)).await?;
    }
}

/// A pong follows every push that was stored before its ping.
async fn send_pending(
    feed: &mut Feed,
    lines: &mut LineStream<impl AsyncRead + AsyncWrite + Unpin>,
    is_pinged: bool,
) -> Result<(), CloseReason> {
    let newest = feed.newest();
    while let Some(pushes) = feed.next_up_to(newest).await {
        for line in pushes.iter().filter_map(line) {
            lines.write(&line, feed).await?;
        }
        feed.sent(&pushes).await?;
    }
    if is_pinged {
        lines.write(ppns::PONG, feed).await?;
        if feed.is_orphaned().await {
            return Err(CloseReason::UnknownApp);
        }
    }
    Ok(())
}

/// Never `None` in practice: the store refuses a push for a PPNS device without a JSON payload and a push
/// ID.
fn line(push: &Message) -> Option<Vec<u8>> {
    let data = JsonPayload::of(push.payload.as_ref()?)?;
    Some(ppns::push_line(&data, push.push_id?, push.position))
}

struct LineStream<S> {
    stream: S,
    account: InputAccount,
    buffer: BytesMut,
    line_timeout: Duration,
    /// The deadline for the handshake, or for the rest of a partly received line.
    line_due: Option<Instant>,
    /// Whether `line_due` has passed once, and has been moved by [`READ_GRACE`].
    is_in_grace: bool,
}

impl<S: AsyncRead + AsyncWrite + Unpin> LineStream<S> {
    /// Cancel-safe.
    async fn read(&mut self) -> Result<ClientLine, CloseReason> {
        loop {
            if let Some(line) = ClientLine::decode(&mut self.buffer)? {
                (self.line_due, self.is_in_grace) = (None, false);
                return Ok(line);
            }
            self.account.set(self.buffer.len());
            if self.buffer.is_empty() {
                // A long line must not leave a large buffer.
                self.buffer = BytesMut::new();
            } else {
                self.line_due
                    .get_or_insert(Instant::now() + self.line_timeout);
            }
            let more = self.stream.read_buf(&mut self.buffer);
            let count = match self.line_due {
                Some(due) => match timeout_at(due, more).await {
                    Ok(count) => count?,
                    Err(_) if self.is_in_grace => return Err(CloseReason::Timeout),
                    Err(_) => {
                        (self.line_due, self.is_in_grace) =
                            (Some(Instant::now() + READ_GRACE), true);
                        continue;
                    }
                },
                None => more.await?,
            };
            if count == 0 {
                return Err(CloseReason::Disconnected(
                    io::ErrorKind::UnexpectedEof.into(),
                ));
            }
        }
    }

    /// Returns once the stream has ended, unless much input comes first.
    async fn closed(&mut self) {
        while self.buffer.len() < MAX_LOOKAHEAD {
            if let Ok(0) | Err(_) = self.stream.read_buf(&mut self.buffer).await {
                return;
            }
        }
        pending().await
    }

    /// Flushing makes each line a TLS record of its own. The Unix SDK handles one line per read.
    async fn write(&mut self, line: &[u8], feed: &Feed) -> Result<(), CloseReason> {
        let write = async {
            self.stream.write_all(line).await?;
            self.stream.flush().await
        };
        tokio::select! {
            biased;
            _ = feed.closed() => Err(CloseReason::Evicted),
            written = timeout(SEND_TIMEOUT, write) => Ok(written.map_err(io::Error::from)??),
        }
    }
}
