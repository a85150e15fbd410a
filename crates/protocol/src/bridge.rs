//! The payload that FCM and APNs deliver to Firefox on a phone, with autopush's field names.

use serde_json::{Value, json};

use crate::webpush::Payload;
use crate::{ChannelId, Dialect, base64url};

/// FCM's limit on `data`, and APNs's on the whole payload.
const LARGEST_PAYLOAD: usize = 4_096;
/// The length of [`Links::message_id`](crate::Links::message_id).
const MESSAGE_ID_LENGTH: usize = 55;

/// FCM's `data`, or the payload for APNs.
pub fn fields(service: Dialect, channel: &ChannelId, id: &str, payload: Option<&Payload>) -> Value {
    let mut fields = json!({ "chid": channel.as_str() });
    if let Some(payload) = payload {
        fields["body"] = base64url::encode(&payload.data).into();
        fields["con"] = payload.encoding.as_str().into();
        for (name, header) in [
            ("enc", &payload.encryption),
            ("cryptokey", &payload.crypto_key),
        ] {
            if let Some(header) = header {
                fields[name] = header.as_str().into();
            }
        }
    }
    if service == Dialect::Apns {
        fields["ver"] = id.into();
        // iOS runs the app's extension only for an alert, whose text the extension then replaces.
        fields["aps"] = json!({
            "mutable-content": 1,
            "alert": {
                "title-loc-key": "SentTab.NoTabArrivingNotification.title",
                "loc-key": "SentTab.NoTabArrivingNotification.body",
            },
        });
    }
    fields
}

/// Whether a message fits the service's limit of 4,096 bytes.
pub fn fits(service: Dialect, channel: &ChannelId, payload: Option<&Payload>) -> bool {
    let id = "x".repeat(MESSAGE_ID_LENGTH);
    fields(service, channel, &id, payload).to_string().len() <= LARGEST_PAYLOAD
}

/// Whether the text is a plausible FCM or APNs device token. It is checked because it ends up in a
/// URL or in JSON.
pub fn is_token(token: &str) -> bool {
    (8..=4_096).contains(&token.len()) && token.bytes().all(|byte| byte.is_ascii_graphic())
}
