use serde::Serialize;
use serde_json::{Map, Value, json};

use crate::webpush::Payload;
use crate::{ChannelId, DeviceToken, Dialect, base64url};

/// A frame for a device, ready to send.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ServerFrame(String);

impl ServerFrame {
    /// Answers a hello. Firefox drops its subscriptions unless `uaid` is spelt as it sent it, and
    /// generates no keys without `use_webpush`.
    pub fn hello(dialect: Dialect, uaid: &str) -> Self {
        Self::hello_with_broadcasts(dialect, uaid, Map::new())
    }

    /// Like [`ServerFrame::hello`], with broadcast versions as in [`ServerFrame::broadcast`].
    pub fn hello_with_broadcasts(
        dialect: Dialect,
        uaid: &str,
        broadcasts: Map<String, Value>,
    ) -> Self {
        let mut frame = json!({ "messageType": "hello", "status": 200, "uaid": uaid });
        if dialect == Dialect::WebPush {
            frame["use_webpush"] = true.into();
            frame["broadcasts"] = broadcasts.into();
        }
        Self(frame.to_string())
    }

    /// The former name of [`ServerFrame::hello_with_broadcasts`].
    #[deprecated = "renamed to `hello_with_broadcasts`"]
    pub fn hello_with_news(dialect: Dialect, uaid: &str, broadcasts: Map<String, Value>) -> Self {
        Self::hello_with_broadcasts(dialect, uaid, broadcasts)
    }

    /// Confirms a register.
    pub fn registered(channel: &str, endpoint: &str) -> Self {
        let mut frame = reply("register", channel, 200, None);
        frame["pushEndpoint"] = endpoint.into();
        Self(frame.to_string())
    }

    /// Confirms a register that named an app, and adds the APNs device token.
    pub fn registered_for_app(channel: &str, endpoint: &str, token: DeviceToken) -> Self {
        let mut frame = reply("register", channel, 200, None);
        frame["pushEndpoint"] = endpoint.into();
        frame["deviceToken"] = token.to_hex().into();
        Self(frame.to_string())
    }

    /// Refuses a register. Strict clients need `pushEndpoint` even then.
    pub fn not_registered(channel: &str, status: u16, error: &str) -> Self {
        let mut frame = reply("register", channel, status, Some(error));
        frame["pushEndpoint"] = "".into();
        Self(frame.to_string())
    }

    /// Confirms an unregister.
    pub fn unregistered(channel: &str) -> Self {
        Self(reply("unregister", channel, 200, None).to_string())
    }

    /// Refuses an unregister.
    pub fn not_unregistered(channel: &str, status: u16, error: &str) -> Self {
        Self(reply("unregister", channel, status, Some(error)).to_string())
    }

    /// Announces broadcasts' versions, by ID.
    pub fn broadcast(broadcasts: Map<String, Value>) -> Self {
        Self(json!({ "messageType": "broadcast", "broadcasts": broadcasts }).to_string())
    }

    /// Answers an urgency frame.
    pub fn urgency(status: u16, error: Option<&str>) -> Self {
        let mut frame = json!({ "messageType": "urgency", "status": status });
        if let Some(error) = error {
            frame["error"] = error.into();
        }
        Self(frame.to_string())
    }

    /// Answers a ping.
    pub fn pong() -> Self {
        Self("{}".to_owned())
    }

    /// Delivers a message on `/`.
    pub fn notification(channel: &ChannelId, version: &str, payload: Option<&Payload>) -> Self {
        let frame = NotificationFrame {
            message_type: "notification",
            channel: channel.as_str(),
            version,
            headers: payload.map(|payload| EncryptionHeaders {
                encoding: &payload.encoding,
                encryption: payload.encryption.as_deref(),
                crypto_key: payload.crypto_key.as_deref(),
            }),
        };
        let size = payload.map_or(0, |payload| payload.data.len());
        let mut json = Vec::with_capacity(256 + size.div_ceil(3) * 4);
        serde_json::to_writer(&mut json, &frame).expect("a struct of strings serializes");
        let mut text = String::from_utf8(json).expect("JSON is UTF-8");
        // The payload is most of the frame and needs no JSON escaping, so its base64 is appended
        // directly.
        if let Some(payload) = payload {
            text.pop();
            text.push_str(r#","data":""#);
            base64url::append(&payload.data, &mut text);
            text.push_str(r#""}"#);
        }
        Self(text)
    }

    /// Delivers a version on `/v1/`.
    pub fn update(channel: &ChannelId, version: u64) -> Self {
        let updates = json!([{ "channelID": channel.as_str(), "version": version }]);
        Self(json!({ "messageType": "notification", "updates": updates }).to_string())
    }

    /// Delivers a text on `/v1/`.
    pub fn desktop_notification(channel: &ChannelId, version: u64, id: &str, body: &str) -> Self {
        let updates = json!([{ "channelID": channel.as_str(), "version": version, "_internal_id": id, "body": body }]);
        Self(json!({ "messageType": "desktopNotification", "updates": updates }).to_string())
    }

    /// The frame's JSON.
    pub fn into_text(self) -> String {
        self.0
    }
}

fn reply(kind: &str, channel: &str, status: u16, error: Option<&str>) -> Value {
    let mut frame = json!({ "messageType": kind, "channelID": channel, "status": status });
    if let Some(error) = error {
        frame["error"] = error.into();
    }
    frame
}

/// The most frequent frame, so it is serialized without building a [`Value`] first.
#[derive(Serialize)]
struct NotificationFrame<'a> {
    #[serde(rename = "messageType")]
    message_type: &'static str,
    #[serde(rename = "channelID")]
    channel: &'a str,
    version: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    headers: Option<EncryptionHeaders<'a>>,
}

#[derive(Serialize)]
struct EncryptionHeaders<'a> {
    encoding: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    encryption: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    crypto_key: Option<&'a str>,
}
