//! APNs's binary interface. A provider treats no reply as success, so a frame that is not stored
//! has to be reported in the connection's one error packet.

use std::pin::pin;
use std::time::Duration;

use bytes::BytesMut;
use futures_util::FutureExt;
use futures_util::future::{Fuse, FusedFuture};
use pushbell_protocol::apns::{Notification, Rejection, Status};
use pushbell_store::{Error, Pipeline, PushRefusal, Refusal};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, timeout};

use super::{ApnsProvider, expiring_push};
use crate::grace::sleep_with_grace;

const FRAMES_PER_COMMIT: usize = 1_024;
/// Reading pauses while this many bytes are buffered, so that TCP slows down a provider that sends
/// too fast.
const READ_AHEAD: usize = 512 * 1024;
/// The same, until a stored frame has shown that the peer is a provider.
const FIRST_READ_AHEAD: usize = 128 * 1024;
const READ_SIZE: usize = 16 * 1024;
/// How long a stopping server keeps storing frames that have already arrived. Their provider may
/// have disconnected, and would never learn that they were discarded.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(3);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

struct BinarySession<S> {
    provider: ApnsProvider,
    pipeline: Pipeline,
    stream: S,
    buffer: BytesMut,
    is_eof: bool,
    last_stored: Option<u32>,
}

pub(super) async fn serve(
    provider: ApnsProvider,
    stream: impl AsyncRead + AsyncWrite + Unpin,
    frame_timeout: Duration,
    stop: impl Future<Output = ()>,
) {
    let mut session = BinarySession {
        pipeline: provider.store.pipeline(),
        provider,
        stream,
        buffer: BytesMut::new(),
        is_eof: false,
        last_stored: None,
    };
    let outcome = session.run(frame_timeout, stop).await;
    let close = async {
        if let Err(rejection) = outcome {
            tracing::debug!(protocol = "apns", refusal = ?rejection.status, status = rejection.status as u8, detail = %rejection.status, "closing an APNs connection");
            session.stream.write_all(&rejection.encode()).await?;
        }
        session.stream.shutdown().await
    };
    let _ = timeout(CLOSE_TIMEOUT, close).await;
}

impl<S: AsyncRead + Unpin> BinarySession<S> {
    async fn run(
        &mut self,
        frame_timeout: Duration,
        stop: impl Future<Output = ()>,
    ) -> Result<(), Rejection> {
        let mut stop = pin!(stop.map(|()| Instant::now() + DRAIN_TIMEOUT).fuse());
        let mut drain_deadline = None;
        // One timer for the whole frame, so that a trickle of bytes cannot renew its grace.
        let mut frame_timer = pin!(Fuse::terminated());
        loop {
            drain_deadline = drain_deadline.or((&mut stop).now_or_never());
            let read_ahead = self.last_stored.map_or(FIRST_READ_AHEAD, |_| READ_AHEAD);
            while self.buffer.len() < read_ahead
                && !self.is_eof
                && self.read().now_or_never().is_some()
            {
                // Whole frames that wait for a commit do not count, or a busy provider would be evicted.
                self.provider.account.set(0);
            }
            let (notifications, fault) = self.decode();
            let is_waiting_for_peer = notifications.is_empty();
            self.provider.account.set(if is_waiting_for_peer {
                self.buffer.len()
            } else {
                0
            });
            self.store(&notifications).await?;
            fault?;

            if !notifications.is_empty() {
                if drain_deadline.is_some_and(|deadline| Instant::now() > deadline) {
                    tracing::warn!(
                        "stopping before an APNs provider has finished; it has to send the rest again"
                    );
                    return Err(self.shutdown());
                }
                frame_timer.set(Fuse::terminated());
                continue;
            }
            if self.is_eof {
                return if self.buffer.is_empty() {
                    Ok(())
                } else {
                    Err(Rejection::of_unfinished(&self.buffer))
                };
            }
            if drain_deadline.is_some() {
                return Err(self.shutdown());
            }
            if self.buffer.is_empty() {
                // A burst must not leave a large buffer.
                self.buffer = BytesMut::new();
            } else if frame_timer.is_terminated() {
                frame_timer.set(sleep_with_grace(frame_timeout).fuse());
            }
            tokio::select! {
                biased;
                deadline = &mut stop => drain_deadline = Some(deadline),
                () = self.read() => {}
                () = &mut frame_timer => return Err(Rejection::of_unfinished(&self.buffer)),
            }
        }
    }

    /// Cancel-safe. A read error counts as the end of input: many providers write and disconnect at
    /// once, and their frames must still be stored.
    async fn read(&mut self) {
        self.buffer.reserve(READ_SIZE);
        self.is_eof = !matches!(self.stream.read_buf(&mut self.buffer).await, Ok(1..));
    }

    /// Decodes up to 1,024 buffered frames. The second value is the rejection if an invalid frame
    /// follows them.
    fn decode(&mut self) -> (Vec<Notification>, Result<(), Rejection>) {
        let mut notifications = Vec::new();
        while notifications.len() < FRAMES_PER_COMMIT {
            match Notification::decode(&mut self.buffer, self.provider.limits.apns_binary_payload) {
                Ok(Some(notification)) => notifications.push(notification),
                Ok(None) => break,
                Err(rejection) => return (notifications, Err(rejection)),
            }
        }
        (notifications, Ok(()))
    }

    /// Returns once every notification is committed, or every one before the first that is
    /// rejected.
    async fn store(&mut self, mut notifications: &[Notification]) -> Result<(), Rejection> {
        while !notifications.is_empty() {
            // A store error is status 1, not 10 (shutdown). Status 10 names the last stored
            // identifier, which may be from before the provider restarted its numbering, as
            // pushjack does. The provider would then treat all frames before that number as
            // delivered.
            let (stored, refusal) = self
                .store_some(notifications)
                .await
                .unwrap_or((0, Some(Status::ProcessingError)));
            let (done, rest) = notifications.split_at(stored);
            self.last_stored = done.last().map(|last| last.identifier).or(self.last_stored);
            if let Some((status, refused)) = refusal.zip(rest.first()) {
                return Err(Rejection {
                    status,
                    identifier: refused.identifier,
                });
            }
            notifications = rest;
        }
        Ok(())
    }

    /// Returns how many notifications were stored, and why the next one was refused, if it was.
    async fn store_some(
        &mut self,
        notifications: &[Notification],
    ) -> Result<(usize, Option<Status>), Error> {
        let Some(app) = self.provider.app().await? else {
            return Ok((0, Some(Status::MissingTopic)));
        };
        let pushes = notifications.iter().map_while(|notification| {
            let to = app.key().open(notification.token)?;
            let expiry = notification.expiry.map(u64::from);
            let ApnsProvider { store, limits, .. } = &self.provider;
            let push = expiring_push((to, notification.payload.clone()), expiry, store, *limits);
            Some(push.with_urgency(notification.urgency))
        });
        let pushes: Vec<_> = pushes.collect();
        if pushes.is_empty() {
            return Ok((0, Some(Status::InvalidToken)));
        }
        let (stored, refusal) = self.pipeline.push(&app, &pushes).await?;
        let status = refusal.map(|refusal| match refusal {
            PushRefusal::TooLargeForDevice => Status::InvalidPayloadSize,
            PushRefusal::Blocked => Status::Unknown,
            _ => Status::ProcessingError,
        });
        let refused = notifications
            .get(stored)
            .and_then(|it| app.key().open(it.token));
        if let Some(((to, refusal), status)) = refused.zip(refusal).zip(status) {
            let refusal = Refusal::new(Some(status as u16), refusal.name(), status);
            self.provider.store.record_refusal(to, refusal);
        }
        Ok((stored, status))
    }

    /// The rejection to send at shutdown. Status 10 names the last stored frame, so it cannot be
    /// used if none was stored.
    fn shutdown(&self) -> Rejection {
        match self.last_stored {
            Some(identifier) => Rejection {
                status: Status::Shutdown,
                identifier,
            },
            None => Rejection::of_unfinished(&self.buffer),
        }
    }
}
