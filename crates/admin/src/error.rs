use axum::Json;
use axum::http::StatusCode;
use axum::http::header::{RETRY_AFTER, WWW_AUTHENTICATE};
use axum::response::{AppendHeaders, IntoResponse, Response};
use serde_json::json;

/// Why an operator's request failed, worded as what to do about it.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each message documents its variant")]
pub enum Error {
    #[error(
        "send the admin token as `Authorization: Bearer TOKEN`; it is in admin.token, in the data folder"
    )]
    Unauthorized,
    #[error("there is nothing at this path; /openapi.yaml lists the routes")]
    NoSuchRoute,
    #[error("this path does not take that method; the Allow header lists those that it does")]
    Method,
    #[error(r#"the body must be JSON of up to 4,096 bytes, like {{"target": "…"}}"#)]
    Body,
    #[error(
        "give an endpoint as its whole URL, or a VAPID public key in base64url, or that key's hash in hex"
    )]
    NotBlockable,
    #[error("give an endpoint's or a message's whole URL, or a device's handle or UAID")]
    NotSearchable,
    #[error("give a device's handle, as `pushbell device list` shows it, or its UAID")]
    NotADevice,
    #[error(
        "sort must be seen, away or backlog; page must be at least 1; limit must be from 1 to 1,000"
    )]
    DeviceQuery,
    #[error("no device has that handle; `pushbell device list` shows those that exist")]
    UnknownHandle,
    #[error("no access token has that name; `pushbell access list` shows those that exist")]
    UnknownToken,
    #[error("this server never issued that endpoint")]
    NeverIssued,
    #[error("that endpoint is gone already")]
    Gone,
    #[error("no device has that UAID: it has expired, or has never subscribed")]
    UnknownDevice,
    #[error("1,000 keys are blocked, which is the limit; unblock some")]
    TooManyKeys,
    #[error("the database is unavailable: {0}")]
    Store(pushbell_store::Error),
}

impl From<pushbell_store::Error> for Error {
    fn from(error: pushbell_store::Error) -> Self {
        Self::Store(error)
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let (status, header) = match self {
            Self::Unauthorized => (StatusCode::UNAUTHORIZED, Some((WWW_AUTHENTICATE, "Bearer"))),
            Self::NoSuchRoute
            | Self::NeverIssued
            | Self::UnknownDevice
            | Self::UnknownHandle
            | Self::UnknownToken => (StatusCode::NOT_FOUND, None),
            Self::Method => (StatusCode::METHOD_NOT_ALLOWED, None),
            Self::Body
            | Self::NotBlockable
            | Self::NotSearchable
            | Self::NotADevice
            | Self::DeviceQuery => (StatusCode::BAD_REQUEST, None),
            Self::Gone => (StatusCode::GONE, None),
            Self::TooManyKeys => (StatusCode::CONFLICT, None),
            Self::Store(_) => (StatusCode::SERVICE_UNAVAILABLE, Some((RETRY_AFTER, "5"))),
        };
        let body = json!({ "code": status.as_u16(), "message": self.to_string() });
        (status, AppendHeaders(header), Json(body)).into_response()
    }
}
