//! Outgoing WebSocket frames. tungstenite's write buffer never shrinks below the largest frame, so our
//! frames bypass it and use a buffer that is freed after each flush.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_tungstenite::tungstenite::protocol::frame::FrameHeader;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{Control, Data, OpCode};

/// Enough for one system call. One frame may take the buffer past this size; it is then flushed before the
/// next.
const FLUSH_THRESHOLD: usize = 16 * 1024;

/// Sits between tungstenite and the stream. It takes each write whole or not at all, so frames from
/// the two sources never interleave.
pub(crate) struct WriteBuffer<S> {
    stream: S,
    unsent: Vec<u8>,
}

impl<S> WriteBuffer<S> {
    pub(crate) fn new(stream: S) -> Self {
        Self {
            stream,
            unsent: Vec::new(),
        }
    }

    /// The frame is sent by the next flush. If the buffer is now full, the caller must flush before
    /// queueing more.
    pub(crate) fn queue_text(&mut self, text: &str) {
        self.queue(OpCode::Data(Data::Text), text);
    }

    pub(crate) fn queue_ping(&mut self) {
        self.queue(OpCode::Control(Control::Ping), "");
    }

    fn queue(&mut self, opcode: OpCode, text: &str) {
        let header = FrameHeader {
            opcode,
            ..FrameHeader::default()
        };
        let length = text.len() as u64;
        self.unsent.reserve(header.len(length) + text.len());
        header
            .format(length, &mut self.unsent)
            .expect("a vector takes every write");
        self.unsent.extend_from_slice(text.as_bytes());
    }

    pub(crate) fn is_full(&self) -> bool {
        self.unsent.len() >= FLUSH_THRESHOLD
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for WriteBuffer<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buf)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for WriteBuffer<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.is_full() {
            ready!(self.as_mut().poll_flush(cx))?;
        }
        self.unsent.extend_from_slice(buf);
        Poll::Ready(Ok(buf.len()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { stream, unsent } = &mut *self;
        while !unsent.is_empty() {
            match ready!(Pin::new(&mut *stream).poll_write(cx, unsent))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => drop(unsent.drain(..written)),
            }
        }
        *unsent = Vec::new();
        Pin::new(stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.unsent.is_empty() {
            ready!(self.as_mut().poll_flush(cx))?;
        }
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::{FutureExt, SinkExt, StreamExt};
    use tokio::io::{AsyncWriteExt, DuplexStream, duplex};
    use tokio_tungstenite::WebSocketStream;
    use tokio_tungstenite::tungstenite::Message;
    use tokio_tungstenite::tungstenite::protocol::Role;

    use super::*;

    /// The pipe between them holds a hundred bytes.
    async fn sockets() -> (
        WebSocketStream<WriteBuffer<DuplexStream>>,
        WebSocketStream<DuplexStream>,
    ) {
        let (near, far) = duplex(100);
        tokio::join!(
            WebSocketStream::from_raw_socket(WriteBuffer::new(near), Role::Server, None),
            WebSocketStream::from_raw_socket(far, Role::Client, None)
        )
    }

    #[tokio::test]
    async fn frames_of_every_length_class_arrive_and_leave_no_buffer() {
        let (mut server, mut device) = sockets().await;
        for length in [0, 125, 126, 65_535, 65_536] {
            let text = "x".repeat(length);
            server.get_mut().queue_text(&text);
            let (sent, received) = tokio::join!(server.get_mut().flush(), device.next());
            sent.unwrap();
            assert_eq!(received.unwrap().unwrap(), Message::text(text));
            assert_eq!(server.get_ref().unsent.capacity(), 0);
        }
    }

    #[tokio::test]
    async fn a_close_waits_behind_a_frame_that_was_cut_short() {
        for length in [1_000, 2 * FLUSH_THRESHOLD] {
            let (mut server, mut device) = sockets().await;
            let text = "x".repeat(length);
            server.get_mut().queue_text(&text);
            assert!(server.get_mut().flush().now_or_never().is_none());

            let receive = async { [device.next().await, device.next().await] };
            let (closed, received) = tokio::join!(server.close(None), receive);
            closed.unwrap();
            let received = received.map(|frame| frame.unwrap().unwrap());
            assert_eq!(received, [Message::text(text), Message::Close(None)]);
        }
    }

    #[tokio::test]
    async fn pongs_that_the_device_does_not_read_do_not_pile_up() {
        let (mut server, mut device) = sockets().await;
        for _ in 0..1_000 {
            let (sent, _) = tokio::join!(
                device.send(Message::Ping(vec![0; 125].into())),
                server.next()
            );
            sent.unwrap();
        }
        assert!(server.get_ref().unsent.len() < 2 * FLUSH_THRESHOLD);
    }
}
