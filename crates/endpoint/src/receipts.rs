//! Delivery receipts. RFC 8030 sends them by HTTP/2 server push, which almost no client supports,
//! so here the sender fetches them.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use axum::Json;
use axum::extract::State;
use axum::http::header::CACHE_CONTROL;
use axum::http::request::Parts;
use axum::response::IntoResponse;
use pushbell_protocol::Links;
use serde_json::json;

use crate::EndpointContext;
use crate::error::ApiError;
use crate::request::preferences;

/// Below the 60 seconds after which proxies commonly time out.
const LONGEST_WAIT: Duration = Duration::from_secs(55);

pub(crate) async fn show(
    State(context): State<Arc<EndpointContext>>,
    head: Parts,
) -> Result<impl IntoResponse, ApiError> {
    let message = context
        .links
        .open_message(Links::token(head.uri.path().trim_end_matches("/receipt")));
    let message = message.ok_or_else(|| context.unknown_token_error())?;
    let timeout = preferences(&head)
        .wait
        .unwrap_or_default()
        .min(LONGEST_WAIT);
    let receipt = context
        .store
        .outcome(message, timeout)
        .await?
        .ok_or(ApiError::NoReceipt)?;
    let time = |time: SystemTime| humantime::format_rfc3339_millis(time).to_string();
    let body = json!({
        "state": receipt.state().name(),
        "stored_at": time(receipt.stored_at()),
        "expires_at": receipt.expires_at().map(time),
        "sent_at": receipt.sent_at().map(time),
        "ended_at": receipt.ended_at().map(time),
    });
    Ok(([(CACHE_CONTROL, "no-store")], Json(body)))
}
