use axum::Json;
use axum::http::header::{CACHE_CONTROL, RETRY_AFTER, WWW_AUTHENTICATE};
use axum::http::{HeaderName, StatusCode};
use axum::response::{AppendHeaders, IntoResponse, Response};
use pushbell_protocol::vapid::VapidError;
use pushbell_protocol::webpush::HeaderError;
use pushbell_store::{Error as StoreError, PushRefusal};
use serde_json::json;

/// Why a request failed, worded as what to do about it.
///
/// Senders forget a subscription on any 4xx but 408 and 429, so passing trouble must use those or 503.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ApiError {
    #[error("this server never issued that URL; check that it was copied whole")]
    NotFound,
    #[error(
        "send to an endpoint with POST or PUT, and withdraw a message with DELETE on its Location"
    )]
    MethodNotAllowed,
    #[error("this subscription has ended; stop sending to it")]
    Gone,
    #[error("this channel has been unregistered; stop sending to it")]
    Unregistered,
    #[error(transparent)]
    Vapid(#[from] VapidError),
    #[error(transparent)]
    Header(#[from] HeaderError),
    #[error("the body is too large; keep it to {0} bytes, counted after encryption")]
    TooLarge(usize),
    #[error("the body ended early or was badly chunked; send it again")]
    BrokenBody,
    #[error("the body took too long to arrive; send it again")]
    SlowBody,
    #[error(
        "a PUT's body must be a form with `version=N`, or empty; for Web Push, add a TTL header"
    )]
    BrokenForm,
    #[error("version must be a whole number from 0 to 9223372036854775807")]
    Version,
    #[error("a SimplePush PUT carries only `version`; send data as Web Push, with POST")]
    FormPayload,
    #[error(
        "this device speaks SimplePush, which carries no data; send no body, or PUT `version=N`"
    )]
    CannotCarryPayload,
    #[error(
        "too many messages are waiting on this channel; retry later, or use a Topic to replace one"
    )]
    ChannelFull,
    #[error("too much is waiting for this device; retry later")]
    DeviceFull,
    #[error("the server is overloaded; retry later")]
    Overloaded,
    #[error("the database is unavailable, so the request may not have taken effect; retry later")]
    Unavailable,
}

impl ApiError {
    /// Errnos below 120, and 201, mean what they mean in autopush.
    fn status_and_errno(&self) -> (StatusCode, Option<u16>) {
        match self {
            Self::NotFound => (StatusCode::NOT_FOUND, Some(102)),
            Self::MethodNotAllowed => (StatusCode::METHOD_NOT_ALLOWED, None),
            Self::Gone => (StatusCode::GONE, Some(106)),
            Self::Unregistered => (StatusCode::NOT_FOUND, Some(106)),
            Self::Vapid(_) => (StatusCode::UNAUTHORIZED, Some(109)),
            Self::Header(fault) => (StatusCode::BAD_REQUEST, Some(fault.errno())),
            Self::TooLarge(_) => (StatusCode::PAYLOAD_TOO_LARGE, Some(104)),
            Self::BrokenBody => (StatusCode::BAD_REQUEST, None),
            Self::SlowBody => (StatusCode::REQUEST_TIMEOUT, None),
            Self::BrokenForm | Self::Version => (StatusCode::BAD_REQUEST, Some(121)),
            Self::FormPayload | Self::CannotCarryPayload => (StatusCode::BAD_REQUEST, Some(122)),
            Self::ChannelFull | Self::DeviceFull => (StatusCode::TOO_MANY_REQUESTS, Some(123)),
            Self::Overloaded => (StatusCode::TOO_MANY_REQUESTS, Some(201)),
            Self::Unavailable => (StatusCode::SERVICE_UNAVAILABLE, Some(201)),
        }
    }

    fn header(&self) -> Option<(HeaderName, &'static str)> {
        match self {
            Self::Vapid(_) => Some((WWW_AUTHENTICATE, "vapid")),
            Self::Gone => Some((CACHE_CONTROL, "max-age=86400")),
            Self::ChannelFull | Self::DeviceFull => Some((RETRY_AFTER, "60")),
            Self::Overloaded | Self::Unavailable => Some((RETRY_AFTER, "5")),
            _ => None,
        }
    }

    fn more_info(&self) -> &'static str {
        match self {
            Self::Vapid(_) => "https://www.rfc-editor.org/rfc/rfc8292",
            _ => "https://www.rfc-editor.org/rfc/rfc8030#section-5",
        }
    }
}

impl From<PushRefusal> for ApiError {
    fn from(refusal: PushRefusal) -> Self {
        match refusal {
            PushRefusal::Gone => Self::Gone,
            PushRefusal::ChannelFull => Self::ChannelFull,
            PushRefusal::DeviceFull => Self::DeviceFull,
            PushRefusal::CannotCarryPayload => Self::CannotCarryPayload,
            // The enum may grow, and what we do not understand must not look like "gone".
            _ => Self::Unavailable,
        }
    }
}

impl From<StoreError> for ApiError {
    /// The store logs the cause once per batch, and it stays out of the response.
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Overloaded => Self::Overloaded,
            _ => Self::Unavailable,
        }
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let (status, errno) = self.status_and_errno();
        tracing::debug!(status = status.as_u16(), reason = %self, "refused a request");
        let body = json!({
            "code": status.as_u16(),
            "errno": errno,
            "error": status.canonical_reason(),
            "message": self.to_string(),
            "more_info": self.more_info(),
        });
        (status, AppendHeaders(self.header()), Json(body)).into_response()
    }
}
