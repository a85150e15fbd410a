//! RFC 8030, section 5: requesting push message delivery.

use std::time::Duration;

use axum::http::header::{CONTENT_ENCODING, LOCATION};
use axum::http::{HeaderName, StatusCode};
use axum::response::{IntoResponse, Response};
use pushbell_protocol::webpush::{Payload, parse_ttl};
use pushbell_store::Push;

use crate::Context;
use crate::error::ApiError;
use crate::request::PushRequest;

pub(crate) const TTL: HeaderName = HeaderName::from_static("ttl");

pub(crate) async fn push(context: &Context, request: PushRequest) -> Result<Response, ApiError> {
    let ttl = parse_ttl(request.header(TTL).as_deref())?.min(context.limits.ttl.as_secs());
    let mut push = Push::message(request.to.clone(), Duration::from_secs(ttl));
    if let Some(topic) = request.header("topic") {
        push = push.with_topic(&topic.parse()?);
    }
    if let Some(urgency) = request.header("urgency") {
        push = push.with_urgency(urgency.parse()?);
    }
    if !request.body.is_empty() {
        push = push.with_payload(Payload::parse(
            request.body.clone(),
            request.header(CONTENT_ENCODING).as_deref(),
            request.header("encryption").as_deref(),
            request.header("crypto-key").as_deref(),
        )?);
    }
    let accepted = context.store.push(push).await??;
    let headers = [
        (LOCATION, context.links.message_url(accepted.message)),
        (TTL, ttl.to_string()),
    ];
    Ok((StatusCode::CREATED, headers).into_response())
}
