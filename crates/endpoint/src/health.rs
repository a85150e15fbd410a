//! Health routes, at the paths that autopush uses.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Value, json};

use crate::Context;

const VERSION: &str = env!("CARGO_PKG_VERSION");

pub(crate) fn routes() -> Router<Arc<Context>> {
    Router::new()
        .route("/health", get(readiness))
        .route("/__heartbeat__", get(readiness))
        .route("/status", get(async || status("OK")))
        .route("/__lbheartbeat__", get(async || StatusCode::OK))
        .route(
            "/__version__",
            get(async || Json(json!({ "name": "pushbell", "version": VERSION }))),
        )
}

async fn readiness(State(context): State<Arc<Context>>) -> (StatusCode, Json<Value>) {
    match context.store.check().await {
        Ok(()) => (StatusCode::OK, status("OK")),
        Err(error) => {
            tracing::warn!(%error, "the health check failed");
            (StatusCode::SERVICE_UNAVAILABLE, status("ERROR"))
        }
    }
}

fn status(status: &str) -> Json<Value> {
    Json(json!({ "status": status, "version": VERSION }))
}
