//! APNs's feedback service. The protocol has no acks, so the list is kept if there is any sign that
//! the provider did not receive it.

use std::io::{self, ErrorKind};
use std::time::{Duration, SystemTime};

use pushbell_protocol::apns::feedback_tuple;
use pushbell_store::Feedback;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufWriter};
use tokio::time::{sleep, timeout};

use super::ApnsProvider;

const WRITE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long to wait for a TCP reset after the kernel has accepted the last byte.
const RESET_WAIT: Duration = Duration::from_millis(100);

#[derive(Debug, thiserror::Error)]
pub(super) enum FeedbackError {
    #[error("the client certificate is missing, or belongs to no app")]
    UnknownCertificate,
    #[error(transparent)]
    Store(#[from] pushbell_store::Error),
    #[error(transparent)]
    Connection(#[from] io::Error),
}

pub(super) async fn serve(
    provider: ApnsProvider,
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
) -> Result<(), FeedbackError> {
    let app = provider
        .app()
        .await?
        .ok_or(FeedbackError::UnknownCertificate)?;
    let list = provider.store.feedback(app).await?;
    with_write_timeout(write(&list, &mut stream)).await?;
    if list.entries().next().is_none() {
        return Ok(with_write_timeout(stream.shutdown()).await?);
    }
    match timeout(RESET_WAIT, stream.read(&mut [0])).await {
        Ok(Err(error)) if error.kind() != ErrorKind::UnexpectedEof => Err(error.into()),
        // The provider has closed its side. If it did so before the list arrived, a reset follows
        // and makes `shutdown` fail, so the list is kept.
        Ok(Ok(0) | Err(_)) => {
            sleep(RESET_WAIT).await;
            with_write_timeout(stream.shutdown()).await?;
            Ok(list.clear().await?)
        }
        // The list is cleared before the close, so that a provider that reconnects at once finds it
        // empty.
        _ => {
            list.clear().await?;
            Ok(with_write_timeout(stream.shutdown()).await?)
        }
    }
}

async fn with_write_timeout(writing: impl Future<Output = io::Result<()>>) -> io::Result<()> {
    timeout(WRITE_TIMEOUT, writing).await?
}

async fn write(list: &Feedback, stream: impl AsyncWrite + Unpin) -> io::Result<()> {
    // `BufWriter` flushes only between tuples, so no tuple is split across TLS records.
    let mut stream = BufWriter::new(stream);
    for (token, failed_at) in list.entries() {
        let seconds = failed_at
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default()
            .as_secs();
        stream
            .write_all(&feedback_tuple(
                seconds.try_into().unwrap_or(u32::MAX),
                token,
            ))
            .await?;
    }
    stream.flush().await
}
