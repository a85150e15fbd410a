//! What requests have in common: a bounded body and, for Web Push and SimplePush, a token and
//! credentials.

use std::borrow::Cow;
use std::time::{Duration, SystemTime};

use axum::body::Body;
use axum::extract::Request;
use axum::http::Method;
use axum::http::header::{AsHeaderName, HeaderName};
use axum::http::request::Parts;
use bytes::Bytes;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use pushbell_protocol::Subscription;
use pushbell_protocol::receipt::Preferences;
use pushbell_store::{IdempotencyKey, Store};

use crate::EndpointContext;
use crate::error::ApiError;
use crate::grace::sleep_with_grace;
use crate::webpush::TTL;

pub(crate) const CRYPTO_KEY: HeaderName = HeaderName::from_static("crypto-key");
const PREFER: HeaderName = HeaderName::from_static("prefer");
const IDEMPOTENCY_KEY: HeaderName = HeaderName::from_static("idempotency-key");
const BODY_TIMEOUT: Duration = Duration::from_secs(10);

/// A request to an endpoint that we issued, from a sender who may use it.
pub(crate) struct AuthorizedRequest {
    pub(crate) to: Subscription,
    pub(crate) head: Parts,
    pub(crate) body: Bytes,
}

impl AuthorizedRequest {
    /// `to` is `None` if the request's URL is not one of our endpoints.
    pub(crate) async fn read(
        context: &EndpointContext,
        to: Option<Subscription>,
        request: Request,
    ) -> Result<Self, ApiError> {
        let (head, body) = request.into_parts();
        // The body is read even if the request is refused, because an unread body closes the
        // sender's connection.
        let body = read_body(body, context.limits.body).await;
        let to = to.ok_or_else(|| context.unknown_token_error())?;
        context.vapid.authorize(&head, to.key)?;
        Ok(Self {
            to,
            head,
            body: body?,
        })
    }

    pub(crate) fn is_web_push(&self) -> bool {
        self.head.method == Method::POST || self.head.headers.contains_key(TTL)
    }

    pub(crate) fn header(&self, name: impl AsHeaderName) -> Option<Cow<'_, str>> {
        header(&self.head, name)
    }
}

pub(crate) fn preferences(head: &Parts) -> Preferences {
    header(head, PREFER)
        .map(|line| Preferences::parse(&line))
        .unwrap_or_default()
}

pub(crate) fn idempotency_key(head: &Parts) -> Option<IdempotencyKey> {
    IdempotencyKey::parse(&header(head, IDEMPOTENCY_KEY)?)
}

/// Joins repeated lines, as RFC 9110 does in section 5.3.
pub(crate) fn header(head: &Parts, name: impl AsHeaderName) -> Option<Cow<'_, str>> {
    let lines = head.headers.get_all(name).into_iter();
    // The strict check is several times faster, which shows for a token of 400 bytes.
    let lines = lines.map(|line| match str::from_utf8(line.as_bytes()) {
        Ok(text) => Cow::Borrowed(text),
        Err(_) => String::from_utf8_lossy(line.as_bytes()),
    });
    lines.reduce(|joined, line| Cow::Owned(joined.into_owned() + "," + &line))
}

pub(crate) fn unix_time(store: &Store) -> Duration {
    let since_epoch = store.time().duration_since(SystemTime::UNIX_EPOCH);
    since_epoch.unwrap_or_default()
}

/// Why a body could not be read.
#[derive(Debug, thiserror::Error)]
pub(crate) enum BodyFault {
    #[error("the body is too large; keep it to {0} bytes")]
    TooLarge(usize),
    #[error("the body ended early or was badly chunked; send it again")]
    Broken,
    #[error("the body took too long to arrive; send it again")]
    Slow,
}

pub(crate) async fn read_body(body: Body, limit: usize) -> Result<Bytes, BodyFault> {
    tokio::select! {
        biased;
        read = Limited::new(body, limit).collect() => match read {
            Ok(body) => Ok(body.to_bytes()),
            Err(error) if error.is::<LengthLimitError>() => Err(BodyFault::TooLarge(limit)),
            Err(_) => Err(BodyFault::Broken),
        },
        () = sleep_with_grace(BODY_TIMEOUT) => Err(BodyFault::Slow),
    }
}
