//! What requests have in common: a bounded body and, for Web Push and SimplePush, a token and
//! credentials.

use std::borrow::Cow;
use std::time::{Duration, SystemTime};

use axum::body::Body;
use axum::extract::Request;
use axum::http::header::AsHeaderName;
use axum::http::request::Parts;
use bytes::Bytes;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use pushbell_protocol::vapid::{Credentials, VapidError};
use pushbell_protocol::{Links, Subscription};
use tokio::time::timeout;

use crate::Context;
use crate::error::ApiError;

const BODY_TIMEOUT: Duration = Duration::from_secs(10);

/// A request to an endpoint that we issued, from a sender who may use it.
pub(crate) struct PushRequest {
    pub(crate) to: Subscription,
    pub(crate) head: Parts,
    pub(crate) body: Bytes,
}

impl PushRequest {
    pub(crate) async fn read(context: &Context, request: Request) -> Result<Self, ApiError> {
        let (head, body) = request.into_parts();
        // Read even for a refusal, since an unread body costs the sender its connection.
        let body = read_body(body, context.limits.body).await;
        let to = context
            .links
            .open_endpoint(Links::token(head.uri.path()))
            .ok_or(ApiError::NotFound)?;
        authorize(context, &head, &to)?;
        Ok(Self {
            to,
            head,
            body: body?,
        })
    }

    pub(crate) fn header(&self, name: impl AsHeaderName) -> Option<Cow<'_, str>> {
        header(&self.head, name)
    }
}

/// Joins repeated lines, as RFC 9110 does in section 5.3.
pub(crate) fn header(head: &Parts, name: impl AsHeaderName) -> Option<Cow<'_, str>> {
    let lines = head.headers.get_all(name).into_iter();
    let lines = lines.map(|line| String::from_utf8_lossy(line.as_bytes()));
    lines.reduce(|joined, line| Cow::Owned(joined.into_owned() + "," + &line))
}

/// An unrestricted endpoint needs no credentials, but those that are offered have to be good.
fn authorize(context: &Context, head: &Parts, to: &Subscription) -> Result<(), VapidError> {
    let Some(authorization) = header(head, "authorization").filter(|value| !value.is_empty())
    else {
        return to.key.map_or(Ok(()), |_| Err(VapidError::Required));
    };
    let credentials = Credentials::parse(&authorization, header(head, "crypto-key").as_deref())?;
    let now = unix_time().as_secs().cast_signed();
    let base = context.links.base();
    let sender =
        credentials
            .verify(base, now)
            .or_else(|fault| match (&fault, port_used(head)) {
                // An endpoint issued before TLS was switched on names the other listener.
                (VapidError::Audience(_), Some(port)) => credentials
                    .verify(&base.at_port(port), now)
                    .map_err(|_| fault),
                _ => Err(fault),
            })?;
    match to.key {
        Some(key) if key != sender => Err(VapidError::WrongKey),
        _ => Ok(()),
    }
}

fn port_used(head: &Parts) -> Option<u16> {
    head.uri
        .port_u16()
        .or_else(|| header(head, "host")?.rsplit_once(':')?.1.parse().ok())
}

pub(crate) fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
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
    match timeout(BODY_TIMEOUT, Limited::new(body, limit).collect()).await {
        Ok(Ok(body)) => Ok(body.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(BodyFault::TooLarge(limit)),
        Ok(Err(_)) => Err(BodyFault::Broken),
        Err(_) => Err(BodyFault::Slow),
    }
}
