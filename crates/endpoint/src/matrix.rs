//! UnifiedPush's gateway for Matrix homeservers. A push key is one of our endpoints, and is never fetched.

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use axum::Json;
use axum::extract::{Request, State};
use axum::http::Uri;
use axum::http::header::HOST;
use axum::http::request::Parts;
use futures_util::future::join_all;
use pushbell_protocol::vapid::VapidError;
use pushbell_protocol::webpush::{Payload, Topic, Urgency};
use pushbell_protocol::{Subscription, base64url};
use pushbell_store::Push;
use serde_json::{Map, Value, json};

use crate::EndpointContext;
use crate::error::ApiError;
use crate::request::{BodyFault, header, read_body};

/// Twice the 64 KiB that a Matrix event may have.
const LARGEST_REQUEST: usize = 128 * 1024;
/// The largest message that UnifiedPush delivers to an app.
const LARGEST_MESSAGE: usize = 4_096;
const MAX_DEVICES: usize = 100;
const TTL: Duration = Duration::from_secs(24 * 60 * 60);

pub(crate) async fn discover() -> Json<Value> {
    Json(json!({ "gateway": "matrix", "unifiedpush": { "gateway": "matrix" } }))
}

/// A homeserver deletes the pushers in `rejected`, and repeats the whole request after an error.
pub(crate) async fn notify(
    State(context): State<Arc<EndpointContext>>,
    request: Request,
) -> Result<Json<Value>, ApiError> {
    let (head, body) = request.into_parts();
    let (keys, notification) =
        parse(&read_body(body, LARGEST_REQUEST).await?).ok_or(ApiError::NotMatrix)?;
    let message = MatrixNotification::new(notification)?;
    let outcomes = join_all(
        keys.iter()
            .map(|key| deliver(&context, &head, key, &message)),
    )
    .await;
    // After a partial success the answer is 503, because a 429 would mean that nothing was stored.
    if outcomes.iter().any(Result::is_err)
        && outcomes.iter().any(|outcome| matches!(outcome, Ok(true)))
    {
        return Err(ApiError::PartlyStored);
    }
    let mut rejected = Vec::new();
    for (key, is_accepted) in keys.into_iter().zip(outcomes) {
        rejected.extend((!is_accepted?).then_some(key));
    }
    Ok(Json(json!({ "rejected": rejected })))
}

/// The push keys, and the rest of the notification.
fn parse(body: &[u8]) -> Option<(Vec<String>, Map<String, Value>)> {
    let mut request: Map<String, Value> = serde_json::from_slice(body).ok()?;
    let Value::Object(mut notification) = request.remove("notification")? else {
        return None;
    };
    let devices = notification.remove("devices")?;
    let devices = devices
        .as_array()
        .filter(|devices| (1..=MAX_DEVICES).contains(&devices.len()))?;
    let keys = devices
        .iter()
        .map(|device| device["pushkey"].as_str().map(str::to_owned));
    Some((keys.collect::<Option<_>>()?, notification))
}

struct MatrixNotification {
    payload: Payload,
    urgency: Urgency,
    /// Derived from the event's ID, so that a repeated request replaces the message that is still
    /// waiting.
    topic: Option<Topic>,
}

impl MatrixNotification {
    fn new(mut fields: Map<String, Value>) -> Result<Self, ApiError> {
        let text = |fields: &Map<_, _>| json!({ "notification": fields }).to_string();
        // Oversized content is dropped, since the app can fetch the event by its ID.
        if text(&fields).len() > LARGEST_MESSAGE {
            fields.remove("content");
        }
        let mut payload = Payload::default();
        // The payload is not encrypted, but UnifiedPush's gateways label it `aes128gcm`, and its
        // distributors pass the bytes on unchanged.
        (payload.data, payload.encoding) = (text(&fields).into(), "aes128gcm".to_owned());
        if payload.data.len() > LARGEST_MESSAGE {
            return Err(BodyFault::TooLarge(LARGEST_MESSAGE).into());
        }
        let field = |name| {
            fields
                .get(name)
                .and_then(Value::as_str)
                .filter(|text| !text.is_empty())
        };
        let topic = |event: &str| {
            base64url::encode(&digest(&SHA256, event.as_bytes()).as_ref()[..16])
                .parse()
                .ok()
        };
        Ok(Self {
            payload,
            urgency: if field("prio") == Some("low") {
                Urgency::Low
            } else {
                Urgency::High
            },
            topic: field("event_id").and_then(topic),
        })
    }
}

/// Returns `false` if the push key is permanently unusable, and so belongs in `rejected`.
async fn deliver(
    context: &EndpointContext,
    head: &Parts,
    key: &str,
    message: &MatrixNotification,
) -> Result<bool, ApiError> {
    let Some(to) = own_endpoint(context, head, key)? else {
        return Ok(false);
    };
    // A homeserver cannot sign with VAPID, so a restricted endpoint is rejected.
    let (recipient, is_restricted) = (to.recipient(), to.key.is_some());
    let push = Push::message(to, TTL.min(context.limits.ttl))
        .with_urgency(message.urgency)
        .with_payload(message.payload.clone());
    let push = message.topic.iter().fold(push, Push::with_topic);
    let store = async { Ok::<_, ApiError>(context.store.push(push).await??) };
    let error = match is_restricted {
        true => VapidError::Required.into(),
        false => match store.await {
            Ok(_) => return Ok(true),
            Err(error) => error,
        },
    };
    let mut refusal = error.refusal();
    let is_final = matches!(
        error,
        ApiError::Vapid(_) | ApiError::Gone | ApiError::Blocked | ApiError::CannotCarryPayload
    );
    refusal.status.take_if(|_| is_final);
    context.store.record_refusal(recipient, refusal);
    if is_final { Ok(false) } else { Err(error) }
}

fn own_endpoint(
    context: &EndpointContext,
    head: &Parts,
    key: &str,
) -> Result<Option<Subscription>, ApiError> {
    let host_header = header(head, HOST).and_then(|host| host.parse::<Uri>().ok());
    let own_hosts = [
        Some(context.links.base().host()),
        head.uri.host(),
        host_header.as_ref().and_then(Uri::host),
    ];
    let is_own = |url: &Uri| {
        url.host()
            .is_some_and(|host| own_hosts.contains(&Some(host)))
    };
    let Some(url) = key.parse().ok().filter(is_own) else {
        return Ok(None);
    };
    match context.endpoint_at(url.path()) {
        None if context.store.may_lack_keys() => Err(ApiError::Unavailable),
        to => Ok(to),
    }
}
