use std::time::Duration;

use reqwest::header::{AUTHORIZATION, CONTENT_ENCODING, CONTENT_LENGTH, LOCATION};
use reqwest::{Client, Response};
use serde_json::Value;
use url::Url;

use crate::{Error, Subscription, Topic, Trust, Urgency, VapidKey, http};

/// As much of a refusal as is worth reading.
const LONGEST_EXPLANATION: usize = 2048;

/// What to send.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Message {
    /// The text to encrypt. An empty one is sent without a body.
    pub text: Vec<u8>,
    /// How long it may wait for an absent device; a day unless changed.
    pub ttl: Duration,
    /// Replaces a waiting message with the same topic.
    pub topic: Option<Topic>,
    /// How much it is worth the device's battery.
    pub urgency: Option<Urgency>,
}

impl Message {
    /// A message with the default settings.
    pub fn new(text: impl Into<Vec<u8>>) -> Self {
        Self {
            text: text.into(),
            ttl: Duration::from_secs(24 * 60 * 60),
            topic: None,
            urgency: None,
        }
    }
}

/// A push service's acceptance of a message.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Sent {
    /// The HTTP status.
    pub status: u16,
    /// The URL at which the message can be withdrawn.
    pub location: Option<String>,
    /// How long the service will keep it, which may be less than was asked.
    pub ttl: Option<Duration>,
}

/// An application server: it encrypts, signs and posts.
pub struct Sender {
    http: Client,
    key: VapidKey,
    subject: Option<String>,
}

impl Sender {
    /// A sender that signs with `key`.
    pub fn new(key: VapidKey, trust: &Trust) -> Result<Self, Error> {
        Ok(Self {
            http: http::client(trust)?,
            key,
            subject: None,
        })
    }

    /// Names a `mailto:` or `https:` contact in each token. Some push services insist on one.
    pub fn with_subject(mut self, subject: impl Into<String>) -> Self {
        self.subject = Some(subject.into());
        self
    }

    /// Sends one message, once.
    pub async fn send(&self, to: &Subscription, message: &Message) -> Result<Sent, Error> {
        let url = Url::parse(&to.endpoint)
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or_else(|| {
            Error::Invalid("the subscription's `endpoint` must be an http or https URL".into())
        })?;
        let authorization = self
            .key
            .authorization(&url.origin().ascii_serialization(), self.subject.as_deref());
        let mut request = self
            .http
            .post(url)
            .header(AUTHORIZATION, authorization)
            .header("ttl", message.ttl.as_secs());
        if let Some(topic) = &message.topic {
            request = request.header("topic", topic.as_str());
        }
        if let Some(urgency) = message.urgency {
            request = request.header("urgency", urgency.as_str());
        }
        request = match message.text.is_empty() {
            true => request.header(CONTENT_LENGTH, 0),
            false => request
                .header(CONTENT_ENCODING, "aes128gcm")
                .body(to.encrypt(&message.text)?),
        };

        let response = request
            .send()
            .await
            .map_err(|error| Error::network(&error.without_url()))?;
        let status = response.status().as_u16();
        if !response.status().is_success() {
            return Err(Error::Refused {
                status,
                message: explanation(response).await,
            });
        }
        let header = |name: &str| response.headers().get(name)?.to_str().ok();
        Ok(Sent {
            status,
            location: header(LOCATION.as_str()).map(str::to_owned),
            ttl: header("ttl")
                .and_then(|seconds| seconds.parse().ok())
                .map(Duration::from_secs),
        })
    }
}

/// The `message` of a JSON error, or else the body, or else the status's name.
async fn explanation(mut response: Response) -> String {
    let body = http::start_of_body(&mut response, LONGEST_EXPLANATION).await;
    let json: Value = serde_json::from_slice(&body).unwrap_or_default();
    let text = String::from_utf8_lossy(&body);
    match json["message"].as_str().unwrap_or(text.trim()) {
        "" => response
            .status()
            .canonical_reason()
            .unwrap_or_default()
            .to_owned(),
        explanation => explanation.to_owned(),
    }
}
