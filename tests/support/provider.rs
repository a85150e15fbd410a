use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::apps::connect;
use super::{App, AppServer, Tls, soon};

/// A connection to the APNs port, for the binary interface.
pub(crate) struct Provider(pub(crate) Tls);

/// The items of a command 2.
#[derive(Clone)]
pub(crate) struct Frame(pub(crate) Vec<(u8, Vec<u8>)>);

impl Frame {
    /// Like Node's apn, it has no expiry and no priority.
    pub(crate) fn new(id: u32, token: &str, payload: &str) -> Self {
        Self(vec![
            (1, hex::decode(token).unwrap()),
            (2, payload.into()),
            (3, id.to_be_bytes().into()),
        ])
    }

    pub(crate) fn alert(id: u32, token: &str, text: impl ToString) -> Self {
        Self::new(id, token, &format!(r#"{{"alert":"{}"}}"#, text.to_string()))
    }

    pub(crate) fn with(mut self, item: u8, data: impl Into<Vec<u8>>) -> Self {
        self.0.push((item, data.into()));
        self
    }

    pub(crate) fn without(mut self, item: u8) -> Self {
        self.0.retain(|(id, _)| *id != item);
        self
    }

    pub(crate) fn bytes(&self) -> Vec<u8> {
        let items = self
            .0
            .iter()
            .flat_map(|(id, data)| [vec![*id], counted(data)].concat());
        let items: Vec<_> = items.collect();
        [&[2][..], &(items.len() as u32).to_be_bytes(), &items].concat()
    }
}

pub(crate) fn counted(data: &[u8]) -> Vec<u8> {
    [&(data.len() as u16).to_be_bytes(), data].concat()
}

impl Provider {
    pub(crate) async fn write(&mut self, bytes: &[u8]) {
        soon("the write", self.0.write_all(bytes)).await.unwrap();
        self.0.flush().await.unwrap();
    }

    /// In one write.
    pub(crate) async fn send(&mut self, frames: impl IntoIterator<Item = Frame>) {
        self.write(&Vec::from_iter(
            frames.into_iter().flat_map(|frame| frame.bytes()),
        ))
        .await;
    }

    /// The status and identifier of the error packet, which must be all that precedes a clean close.
    pub(crate) async fn error(mut self) -> (u8, u32) {
        match self.rest().await[..] {
            [8, status, a, b, c, d] => (status, u32::from_be_bytes([a, b, c, d])),
            ref other => panic!("expected an error packet, got {other:?}"),
        }
    }

    /// Hangs up, and returns once the server has accepted everything.
    pub(crate) async fn finish(mut self) {
        self.0.shutdown().await.unwrap();
        assert_eq!(self.rest().await, b"");
    }

    pub(crate) async fn rest(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        soon("the close", self.0.read_to_end(&mut bytes))
            .await
            .unwrap();
        bytes
    }
}

impl AppServer {
    /// Sends frames that must all be accepted.
    pub(crate) async fn provide(&self, frames: impl IntoIterator<Item = Frame>) {
        let mut provider = self.provider().await;
        provider.send(frames).await;
        provider.finish().await;
    }

    pub(crate) async fn feedback_reader(&self, app: Option<&App>) -> Provider {
        Provider(connect(self.feedback.address(), self.tls_config(app)).await)
    }

    /// Tokens and times, read in records of 38 bytes as houston and grocer do.
    pub(crate) async fn read_feedback(&self, app: &App) -> Vec<(String, i64)> {
        let bytes = self.feedback_reader(Some(app)).await.rest().await;
        let (records, rest) = bytes.as_chunks::<38>();
        assert_eq!(rest, b"");
        let entry = |&[a, b, c, d, high, low, ref token @ ..]: &[u8; 38]| {
            assert_eq!([high, low], [0, 32]);
            (hex::encode(token), u32::from_be_bytes([a, b, c, d]).into())
        };
        records.iter().map(entry).collect()
    }
}
