use std::time::Duration;

use axum::http::header::{DATE, LOCATION, RETRY_AFTER, WWW_AUTHENTICATE};
use axum::http::{HeaderName, Method};
use tower_http::cors::{AllowHeaders, Any, CorsLayer};

/// Any page may call: requests are authorised by their URL and headers, never by cookies.
pub(super) fn layer() -> CorsLayer {
    CorsLayer::new()
        .allow_origin(Any)
        .allow_methods([Method::GET, Method::POST, Method::PUT, Method::DELETE])
        // A wildcard would not cover Authorization.
        .allow_headers(AllowHeaders::mirror_request())
        .expose_headers([
            DATE,
            LOCATION,
            HeaderName::from_static("ttl"),
            HeaderName::from_static("apns-id"),
            HeaderName::from_static("x-parse-push-status-id"),
            RETRY_AFTER,
            WWW_AUTHENTICATE,
        ])
        .max_age(Duration::from_secs(3600))
}
