//! Parse's PPNS: a handshake, then pushes one way and pings the other.

use std::convert::Infallible;
use std::io;
use std::time::Duration;

use bytes::BytesMut;
use pushbell_protocol::JsonPayload;
use pushbell_protocol::ppns::{self, ClientLine, LineError};
use pushbell_store::{Feed, Message, Store};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::driver::SEND_TIMEOUT;
use crate::{READ_GRACE, Timers};

/// Android reconnects without delay, so a refusal that came at once would make it spin.
const REFUSAL_DELAY: Duration = Duration::from_secs(1);

/// Why a session ends. It is only logged: a device would take any line for a push.
#[derive(Debug, thiserror::Error)]
enum End {
    #[error(transparent)]
    BadLine(#[from] LineError),
    #[error("the handshake must come first, and only once")]
    OutOfTurn,
    #[error("a line did not arrive in time")]
    Slow,
    #[error("no app has that oauth_key")]
    UnknownApp,
    #[error("the installation cannot be created")]
    Unusable,
    #[error("the store failed: {0}")]
    Store(#[from] pushbell_store::Error),
    #[error("a newer connection has taken over, or the server is stopping")]
    Evicted,
    #[error("the device has left: {0}")]
    Left(#[from] io::Error),
}

/// Serves a PPNS device, until it has to go. The caller should then reset the connection, since
/// the Unix SDK hangs on a clean close.
pub async fn serve_ppns(
    store: &Store,
    stream: impl AsyncRead + AsyncWrite + Unpin,
    timers: Timers,
) {
    let mut wire = Wire {
        stream,
        buffer: BytesMut::new(),
        patience: timers.patience,
        line_due: Some(Instant::now() + timers.patience),
        is_in_grace: false,
    };
    // Boxed, so that idle sessions do not carry room for it.
    match Box::pin(greet(store, &mut wire)).await {
        Ok(feed) => {
            let Err(reason) = converse(feed, &mut wire).await;
            tracing::debug!(%reason, "closing a PPNS connection");
        }
        Err(reason) => {
            let refusal = match reason {
                End::Store(_) => Some("unavailable"),
                End::UnknownApp => Some("unknown_app"),
                End::Left(_) | End::Evicted => None,
                _ => Some("hello"),
            };
            tracing::debug!(protocol = "ppns", refusal, detail = %reason, "refused a PPNS device");
            if !matches!(reason, End::Left(_) | End::Slow) {
                sleep(REFUSAL_DELAY).await;
            }
        }
    }
}

async fn greet(
    store: &Store,
    wire: &mut Wire<impl AsyncRead + AsyncWrite + Unpin>,
) -> Result<Feed, End> {
    let ClientLine::Handshake(handshake) = wire.read().await? else {
        return Err(End::OutOfTurn);
    };
    let app = store.app_where(|app| app.id() == handshake.app_id).await?;
    let feed = store
        .open_feed(app.ok_or(End::UnknownApp)?, &handshake)
        .await?;
    feed.ok_or(End::Unusable)
}

async fn converse(
    mut feed: Feed,
    wire: &mut Wire<impl AsyncRead + AsyncWrite + Unpin>,
) -> Result<Infallible, End> {
    loop {
        let is_pinged = tokio::select! {
            line = wire.read() => match line? {
                ClientLine::Ping => true,
                _ => return Err(End::OutOfTurn),
            },
            is_open = feed.news() => is_open.then_some(false).ok_or(End::Evicted)?,
        };
        Box::pin(answer(&mut feed, wire, is_pinged)).await?;
    }
}

/// A pong follows every push that was stored before its ping.
async fn answer(
    feed: &mut Feed,
    wire: &mut Wire<impl AsyncRead + AsyncWrite + Unpin>,
    is_pinged: bool,
) -> Result<(), End> {
    let goal = feed.newest();
    while let Some(pushes) = feed.next_up_to(goal).await {
        for line in pushes.iter().filter_map(line) {
            wire.write(&line, feed).await?;
        }
        feed.sent(&pushes).await?;
    }
    if is_pinged {
        wire.write(ppns::PONG, feed).await?;
        if feed.is_orphaned().await {
            return Err(End::UnknownApp);
        }
    }
    Ok(())
}

/// The store takes nothing for a PPNS device that lacks these.
fn line(push: &Message) -> Option<Vec<u8>> {
    let data = JsonPayload::of(push.payload.as_ref()?)?;
    Some(ppns::push_line(&data, push.push_id?, push.position))
}

struct Wire<S> {
    stream: S,
    buffer: BytesMut,
    patience: Duration,
    /// Set while a line is owed: the handshake, or one that has been begun.
    line_due: Option<Instant>,
    /// Whether `line_due` has passed once, and has been moved by [`READ_GRACE`].
    is_in_grace: bool,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Wire<S> {
    /// Cancel-safe.
    async fn read(&mut self) -> Result<ClientLine, End> {
        loop {
            if let Some(line) = ClientLine::decode(&mut self.buffer)? {
                (self.line_due, self.is_in_grace) = (None, false);
                return Ok(line);
            }
            if !self.buffer.is_empty() {
                self.line_due.get_or_insert(Instant::now() + self.patience);
            }
            let more = self.stream.read_buf(&mut self.buffer);
            let count = match self.line_due {
                Some(due) => match timeout_at(due, more).await {
                    Ok(count) => count?,
                    Err(_) if self.is_in_grace => return Err(End::Slow),
                    Err(_) => {
                        (self.line_due, self.is_in_grace) =
                            (Some(Instant::now() + READ_GRACE), true);
                        continue;
                    }
                },
                None => more.await?,
            };
            if count == 0 {
                return Err(End::Left(io::ErrorKind::UnexpectedEof.into()));
            }
        }
    }

    /// Flushing makes each line a TLS record of its own. The Unix SDK handles one line per read.
    async fn write(&mut self, line: &[u8], feed: &Feed) -> Result<(), End> {
        let write = async {
            self.stream.write_all(line).await?;
            self.stream.flush().await
        };
        tokio::select! {
            biased;
            _ = feed.ending() => Err(End::Evicted),
            written = timeout(SEND_TIMEOUT, write) => Ok(written.map_err(io::Error::from)??),
        }
    }
}
