//! Parses autopush's records. Redis has nested JSON where Postgres has JSON as text, and two fields
//! have different names.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use pushbell_protocol::webpush::{Payload, Topic};
use pushbell_protocol::{ChannelId, Dialect, base64url, bridge};
use pushbell_store::Route;
use serde_json::Value;
use uuid::Uuid;

use crate::source::json;

/// Far above any real time or TTL, and small enough that sums cannot overflow.
const MAX_SECONDS: u64 = 1 << 40;
const LONGEST_ID: usize = 1_024;

/// A bridged user's service, app and route, or `None` for a WebSocket user.
pub(crate) fn route(user: &Value) -> Result<Option<(Dialect, String, Route)>, String> {
    let (service, app_field) = match text(user, "router_type")?.to_ascii_lowercase().as_str() {
        "webpush" => return Ok(None),
        "fcm" => (Dialect::Fcm, "app_id"),
        "apns" => (Dialect::Apns, "rel_channel"),
        "gcm" => return Err("it uses GCM, which Google has shut down".into()),
        _ => return Err("its router_type is none of webpush, fcm and apns".into()),
    };
    let data = nested(user, "router_data")?;
    let (app, token) = (text(&data, app_field)?, text(&data, "token")?);
    if !bridge::is_token(token) {
        return Err("its token is malformed".into());
    }
    Ok(Some((
        service,
        app.to_owned(),
        Route::new(service, app, token),
    )))
}

pub(crate) fn channel(id: &str) -> Result<ChannelId, String> {
    Uuid::try_parse(id)
        .map(ChannelId::from)
        .map_err(|_| "its channel ID is not a UUID".into())
}

pub(crate) struct AutopushMessage {
    pub(crate) channel: ChannelId,
    pub(crate) id: String,
    pub(crate) lifetime: Range<SystemTime>,
    pub(crate) topic: Option<Topic>,
    pub(crate) payload: Option<Payload>,
}

pub(crate) fn message(row: &Value) -> Result<AutopushMessage, String> {
    let seconds = |name| {
        row[name]
            .as_u64()
            .filter(|&seconds| seconds < MAX_SECONDS)
            .ok_or(format!("its {name} is not a number of seconds"))
    };
    let (sent, ttl) = (seconds("timestamp")?, seconds("ttl")?);
    // `sortkey_timestamp` has milliseconds, and so gives the order. A message with a topic lacks
    // it.
    let millis = row["sortkey_timestamp"]
        .as_u64()
        .filter(|millis| (millis / 1000).abs_diff(sent) <= 1)
        .unwrap_or(sent * 1000);
    let start = SystemTime::UNIX_EPOCH + Duration::from_millis(millis);
    let topic = row["topic"].as_str().filter(|topic| !topic.is_empty());
    let id = Some(text(row, "version")?)
        .filter(|id| id.len() <= LONGEST_ID && id.parse::<u64>().is_err());
    Ok(AutopushMessage {
        channel: channel(text(row, "channelID").or(text(row, "channel_id"))?)?,
        id: id.ok_or("its version is not a message ID")?.to_owned(),
        lifetime: start..start + Duration::from_secs(ttl),
        topic: topic
            .map(str::parse)
            .transpose()
            .map_err(|_| "its topic is malformed")?,
        payload: payload(row)?,
    })
}

/// Reads a message's payload. Its headers are kept as they are, so the device gets what autopush
/// would have sent.
fn payload(row: &Value) -> Result<Option<Payload>, String> {
    if row["data"].is_null() || row["data"] == "" {
        return Ok(None);
    }
    let (headers, mut payload) = (nested(row, "headers")?, Payload::default());
    payload.data = base64url::decode(text(row, "data")?)
        .ok_or("its data is not base64url")?
        .into();
    payload.encoding = text(&headers, "encoding")?.to_owned();
    payload.encryption = text(&headers, "encryption").ok().map(str::to_owned);
    payload.crypto_key = text(&headers, "crypto_key").ok().map(str::to_owned);
    Ok(Some(payload))
}

fn text<'a>(record: &'a Value, name: &str) -> Result<&'a str, String> {
    let is_plain = |text: &&str| !text.is_empty() && !text.contains(char::is_control);
    record[name]
        .as_str()
        .filter(is_plain)
        .ok_or_else(|| format!("its {name} is missing or malformed"))
}

fn nested(record: &Value, name: &str) -> Result<Value, String> {
    match &record[name] {
        Value::String(text) => json(text.as_bytes()).map_err(|_| format!("its {name} is not JSON")),
        other => Ok(other.clone()),
    }
}
