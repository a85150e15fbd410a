//! The part of Parse's REST API that feeds PPNS.

mod call;
mod error;
mod installations;

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::Method;
use axum::middleware::from_fn;
use axum::response::{IntoResponse, Response};
use axum::routing::any;
use axum::{Json, Router};
use pushbell_protocol::parse::PushRequest;
use pushbell_store::Role;
use serde_json::json;

use self::call::ParseCall;
pub(crate) use self::error::ParseError;
use crate::EndpointContext;
use crate::detach::run_detached;
use crate::request::unix_time;

/// Where the API is served: at parse.com's path, and at Parse Server's usual mount.
const MOUNTS: [&str; 2] = ["/1/", "/parse/"];

/// The mount that a path is under, if any. Requests there get responses in Parse's format.
pub(crate) fn mount_of(path: &str) -> Option<&'static str> {
    MOUNTS.into_iter().find(|mount| path.starts_with(mount))
}

pub(crate) fn routes() -> Router<Arc<EndpointContext>> {
    let push = any(push).layer(from_fn(run_detached));
    let mut routes = Router::new();
    for mount in MOUNTS {
        routes = routes
            .route(&format!("{mount}push"), push.clone())
            .route(&format!("{mount}push/"), push.clone());
        // The JavaScript and Android SDKs use `classes/` for every class of object, including
        // installations.
        for collection in ["installations", "classes/_Installation"] {
            let path = format!("{mount}{collection}");
            routes = routes
                .route(&path, any(installations::collection))
                .route(&format!("{path}/"), any(installations::collection))
                .route(&format!("{path}/{{object_id}}"), any(installations::member));
        }
    }
    routes
}

/// In Unix milliseconds.
fn now(context: &EndpointContext) -> i64 {
    unix_time(&context.store).as_millis() as i64
}

async fn push(
    State(context): State<Arc<EndpointContext>>,
    request: Request,
) -> Result<Response, ParseError> {
    let call = ParseCall::read(&context, request).await?;
    if call.method != Method::POST {
        return Err(ParseError::Method("POST"));
    }
    call.require(Role::Sender)?;
    let request = PushRequest::parse_at(&call.body, now(&context))?;
    let sent = context
        .store
        .parse_push_once(call.app, &request, context.limits.ttl, call.request_id)
        .await??;
    let body = match sent.skipped {
        0 => json!({ "result": true }),
        skipped => json!({ "result": true, "skipped": skipped }),
    };
    Ok(([("x-parse-push-status-id", sent.id.as_str())], Json(body)).into_response())
}
