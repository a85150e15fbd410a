use std::time::UNIX_EPOCH;

use axum::Json;
use axum::http::StatusCode;
use axum::http::header::RETRY_AFTER;
use axum::response::{AppendHeaders, IntoResponse, Response};
use pushbell_protocol::apns::TokenFault;
use pushbell_store::{Error as StoreError, PushRefusal, Refusal};
use serde_json::json;

use crate::request::BodyFault;

/// Why a request failed. The variants have Apple's names, because some libraries accept no others.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Reason {
    BadCollapseId,
    BadDeviceToken,
    BadExpirationDate,
    BadMessageId,
    BadPriority,
    BadTopic,
    DuplicateHeaders,
    IdleTimeout,
    InvalidPushType,
    MissingDeviceToken,
    MissingTopic,
    PayloadEmpty,
    BadCertificate,
    ExpiredProviderToken,
    Forbidden,
    InvalidProviderToken,
    MissingProviderToken,
    BadPath,
    MethodNotAllowed,
    Unregistered,
    PayloadTooLarge,
    TooManyRequests,
    ServiceUnavailable,
}

impl Reason {
    /// This error as a subscription's history keeps it.
    pub(super) fn refusal(self) -> Refusal {
        Refusal::new(Some(self.status().as_u16()), format_args!("{self:?}"), "")
    }

    fn status(self) -> StatusCode {
        match self {
            Self::BadCollapseId
            | Self::BadDeviceToken
            | Self::BadExpirationDate
            | Self::BadMessageId
            | Self::BadPriority
            | Self::BadTopic
            | Self::DuplicateHeaders
            | Self::IdleTimeout
            | Self::InvalidPushType
            | Self::MissingDeviceToken
            | Self::MissingTopic
            | Self::PayloadEmpty => StatusCode::BAD_REQUEST,
            Self::BadCertificate
            | Self::ExpiredProviderToken
            | Self::Forbidden
            | Self::InvalidProviderToken
            | Self::MissingProviderToken => StatusCode::FORBIDDEN,
            Self::BadPath => StatusCode::NOT_FOUND,
            Self::MethodNotAllowed => StatusCode::METHOD_NOT_ALLOWED,
            Self::Unregistered => StatusCode::GONE,
            Self::PayloadTooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Self::TooManyRequests => StatusCode::TOO_MANY_REQUESTS,
            Self::ServiceUnavailable => StatusCode::SERVICE_UNAVAILABLE,
        }
    }
}

impl From<PushRefusal> for Reason {
    fn from(refusal: PushRefusal) -> Self {
        match refusal {
            PushRefusal::Gone => Self::Unregistered,
            PushRefusal::ChannelFull
            | PushRefusal::DeviceFull
            | PushRefusal::StoreFull
            | PushRefusal::TooFast => Self::TooManyRequests,
            PushRefusal::TooLargeForDevice => Self::PayloadTooLarge,
            PushRefusal::Blocked => Self::Forbidden,
            _ => Self::ServiceUnavailable,
        }
    }
}

impl From<TokenFault> for Reason {
    fn from(fault: TokenFault) -> Self {
        match fault {
            TokenFault::Invalid => Self::InvalidProviderToken,
            TokenFault::Expired => Self::ExpiredProviderToken,
        }
    }
}

impl From<BodyFault> for Reason {
    fn from(fault: BodyFault) -> Self {
        match fault {
            BodyFault::TooLarge(_) => Self::PayloadTooLarge,
            BodyFault::Broken => Self::PayloadEmpty,
            BodyFault::Slow => Self::IdleTimeout,
        }
    }
}

impl From<StoreError> for Reason {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Overloaded => Self::TooManyRequests,
            _ => Self::ServiceUnavailable,
        }
    }
}

impl IntoResponse for Reason {
    fn into_response(self) -> Response {
        tracing::debug!(protocol = "apns", refusal = ?self, status = self.status().as_u16(), "refused an APNs request");
        let mut body = json!({ "reason": format!("{self:?}") });
        if let Self::Unregistered = self {
            // Apple gives the time at which the token became invalid. A token here never becomes
            // valid again, so the current time is safe.
            body["timestamp"] = json!(UNIX_EPOCH.elapsed().unwrap_or_default().as_millis());
        }
        let is_temporary = matches!(self, Self::TooManyRequests | Self::ServiceUnavailable);
        let retry = is_temporary.then_some((RETRY_AFTER, "5"));
        (self.status(), AppendHeaders(retry), Json(body)).into_response()
    }
}
