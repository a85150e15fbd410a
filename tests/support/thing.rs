use std::io::ErrorKind;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use super::{Tls, Value, soon};

/// A PPNS device.
pub(crate) struct Thing(pub(crate) BufReader<Tls>);

impl Thing {
    pub(crate) fn new(stream: Tls) -> Self {
        Self(BufReader::new(stream))
    }

    pub(crate) async fn write(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.write_all(bytes.as_ref()).await.unwrap();
        self.0.flush().await.unwrap();
    }

    /// With its line ending.
    pub(crate) async fn line(&mut self) -> String {
        let mut line = String::new();
        soon("a line", self.0.read_line(&mut line)).await.unwrap();
        line
    }

    pub(crate) async fn push(&mut self) -> Value {
        let line = self.line().await;
        assert_ne!(line, "{}\n", "expected a push");
        serde_json::from_str(&line).unwrap()
    }

    pub(crate) async fn alert(&mut self) -> String {
        self.push().await["data"]["alert"]
            .as_str()
            .unwrap()
            .to_owned()
    }

    /// A pong follows every push that was stored before its ping.
    pub(crate) async fn waiting(&mut self) -> Vec<Value> {
        self.write("{}\n").await;
        let mut pushes = Vec::new();
        loop {
            match self.line().await.as_str() {
                "{}\n" => return pushes,
                line => pushes.push(serde_json::from_str(line).unwrap()),
            }
        }
    }

    pub(crate) async fn alerts(&mut self) -> Vec<String> {
        let alert = |push: &Value| push["data"]["alert"].as_str().unwrap().to_owned();
        self.waiting().await.iter().map(alert).collect()
    }

    pub(crate) async fn assert_nothing_waits(&mut self) {
        assert_eq!(self.waiting().await, [(); 0].map(|()| Value::Null));
    }

    /// With no line before it, which a device would take for a push, and no clean close, on which
    /// the Unix SDK would hang.
    pub(crate) async fn assert_reset(&mut self) {
        let read = soon("a reset", self.0.fill_buf()).await;
        assert_eq!(
            read.map_err(|error| error.kind()),
            Err(ErrorKind::ConnectionReset)
        );
    }
}
