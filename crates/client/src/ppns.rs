//! A Parse device: its PPNS connection, and its installation.

use std::time::Duration;

use rustls::pki_types::ServerName;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::client::TlsStream;
use url::Url;
use uuid::Uuid;

use crate::user_agent::with_timeout;
use crate::{Error, Trust, http};

/// After this long without a line, a ping checks that the connection is still alive.
const IDLE_BEFORE_PING: Duration = Duration::from_secs(60);
const LONGEST_LINE: usize = 128 * 1024;
const LONGEST_REPLY: usize = 64 * 1024;

/// An app on one device.
#[derive(Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Installation {
    /// The app's ID.
    pub app_id: String,
    /// The ID that the device chose. Reuse it to get the same mailbox next time, and keep it
    /// secret.
    pub installation_id: String,
    /// The [`PpnsPush::time`] of the last push that the device has handled.
    pub last: Option<String>,
}

/// A device's connection to a PPNS server.
pub struct PpnsConnection {
    stream: BufReader<TlsStream<TcpStream>>,
    line: Vec<u8>,
    pending: Option<PpnsPush>,
}

/// A push as it arrives.
#[derive(Clone, Debug, Deserialize)]
#[non_exhaustive]
pub struct PpnsPush {
    data: Box<RawValue>,
    /// The push's ID.
    pub push_id: String,
    /// When the push was stored. Each push to a device has a later time than the one before.
    pub time: String,
}

impl PpnsPush {
    /// The JSON object that was sent.
    pub fn data(&self) -> &str {
        self.data.get()
    }
}

impl Installation {
    /// An installation with a random ID. The server learns of it when it registers or connects.
    pub fn generate(app_id: &str) -> Self {
        Self {
            app_id: app_id.to_owned(),
            installation_id: Uuid::new_v4().to_string(),
            last: None,
        }
    }

    /// Subscribes to channels through the REST API of the server at an `http(s)://` URL, and
    /// returns the APNs device token.
    pub async fn register(
        &self,
        server: &str,
        client_key: &str,
        channels: &[String],
        trust: &Trust,
    ) -> Result<String, Error> {
        let client = http::client(trust)?;
        let call = async |request: reqwest::RequestBuilder| {
            let request = request
                .header("x-parse-application-id", &self.app_id)
                .header("x-parse-client-key", client_key);
            let mut response = request.send().await.map_err(|error| match error.is_builder() {
                true => Error::Invalid("the server's URL must look like https://push.example.com, and the key be plain text".into()),
                false => Error::network(&error.without_url()),
            })?;
            let status = response.status();
            let body: Value =
                serde_json::from_slice(&http::start_of_body(&mut response, LONGEST_REPLY).await)
                    .unwrap_or_default();
            let message = body["error"].as_str().unwrap_or_default().to_owned();
            status.is_success().then_some(body).ok_or(Error::Refused {
                status: status.as_u16(),
                message,
            })
        };
        let url = format!("{}/1/installations", server.trim_end_matches('/'));
        let fields = json!({
            "installationId": self.installation_id,
            "deviceType": "embedded",
            "channels": { "__op": "AddUnique", "objects": channels },
        });
        let saved = call(client.post(&url).body(fields.to_string())).await?;
        let read = call(client.get(format!(
            "{url}/{}",
            saved["objectId"].as_str().unwrap_or_default()
        )))
        .await?;
        let token = read["deviceToken"].as_str().map(str::to_owned);
        token.ok_or_else(|| Error::Protocol("the installation has no deviceToken".into()))
    }

    /// Connects to `host:port`, or to port 443 of a bare host. The server then sends every push
    /// that is newer than `last`.
    pub async fn connect(&self, address: &str, trust: &Trust) -> Result<PpnsConnection, Error> {
        let malformed =
            || Error::Invalid("a PPNS address must look like push.example.com:8253".into());
        let url = Url::parse(&format!("https://{address}"))
            .ok()
            .filter(|url| url.path() == "/")
            .ok_or_else(malformed)?;
        let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        let name = ServerName::try_from(host.to_owned()).map_err(|_| malformed())?;
        let connecting = async {
            let tcp = TcpStream::connect((host, url.port().unwrap_or(443))).await;
            let tcp = tcp.map_err(|error| Error::network(&error))?;
            trust.handshake(name, tcp).await
        };
        let stream = with_timeout(connecting)
            .await?
            .map_err(|error| match error {
                Error::Invalid(_) => {
                    Error::Invalid("that port does not speak TLS; is it the PPNS port?".into())
                }
                other => other,
            })?;
        let mut connection = PpnsConnection {
            stream: BufReader::new(stream),
            line: Vec::new(),
            pending: None,
        };
        let handshake = json!({ "oauth_key": self.app_id, "installation_id": self.installation_id, "v": "e1.0.0", "last": self.last });
        connection.send(&handshake).await?;
        // A handshake has no reply, so it takes a ping to learn that it was accepted.
        connection.pending = connection.ping().await.map_err(|error| match error {
            Error::Network(cause) => Error::Network(format!(
                "the handshake was not accepted; check the app's ID ({cause})"
            )),
            other => other,
        })?;
        Ok(connection)
    }
}

impl PpnsConnection {
    /// Waits for a push. The next connection gets the same push again, unless
    /// [`Installation::last`] has been advanced to its time.
    pub async fn next(&mut self) -> Result<PpnsPush, Error> {
        loop {
            if let Some(push) = self.pending.take() {
                return Ok(push);
            }
            self.pending = match timeout(IDLE_BEFORE_PING, self.receive()).await {
                Ok(received) => received?,
                Err(_) => self.ping().await?,
            };
        }
    }

    /// Sends a ping and waits for any line, so the result may be a push instead of the pong.
    async fn ping(&mut self) -> Result<Option<PpnsPush>, Error> {
        self.send(&json!({})).await?;
        with_timeout(self.receive()).await?
    }

    async fn send(&mut self, line: &Value) -> Result<(), Error> {
        let write = async {
            self.stream
                .write_all(format!("{line}\n").as_bytes())
                .await?;
            self.stream.flush().await
        };
        with_timeout(write)
            .await?
            .map_err(|error| Error::network(&error))
    }

    /// Reads a line; a pong reads as `None`. Cancel-safe.
    async fn receive(&mut self) -> Result<Option<PpnsPush>, Error> {
        let bytes_left = LONGEST_LINE.saturating_sub(self.line.len()) as u64;
        let read = (&mut self.stream)
            .take(bytes_left)
            .read_until(b'\n', &mut self.line)
            .await;
        read.map_err(|error| Error::network(&error))?;
        match std::mem::take(&mut self.line).as_slice() {
            line if line.len() >= LONGEST_LINE => Err(Error::Protocol("a line is too long".into())),
            line if !line.ends_with(b"\n") => {
                Err(Error::Network("the server closed the connection".into()))
            }
            line if line.trim_ascii() == b"{}" => Ok(None),
            line => serde_json::from_slice(line).map_err(|_| {
                Error::Protocol("a line is not a push; is that the PPNS port?".into())
            }),
        }
    }
}
