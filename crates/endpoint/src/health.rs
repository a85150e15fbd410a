//! Health routes, at the paths that autopush uses.

use axum::extract::State;
use axum::http::{StatusCode, Uri};
use axum::routing::get;
use axum::{Json, Router};
use pushbell_store::Store;
use serde_json::{Value, json};

use crate::error::ApiError;

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Only the health routes, for load balancers.
pub fn health_router(store: Store) -> Router {
    Router::new()
        .route("/health", get(readiness))
        .route("/__heartbeat__", get(readiness))
        .route("/__error__", get(async || ApiError::Deliberate))
        .route("/status", get(async || status("OK")))
        .route("/__lbheartbeat__", get(async || StatusCode::OK))
        .route(
            "/__version__",
            get(async || Json(json!({ "name": "pushbell", "version": VERSION }))),
        )
        .with_state(store)
}

async fn readiness(State(store): State<Store>, uri: Uri) -> (StatusCode, Json<Value>) {
    let health = match uri.query() {
        Some("ignore=bound") => store.check_ignoring_bound().await,
        _ => store.check().await,
    };
    match health {
        Ok(()) => (StatusCode::OK, status("OK")),
        Err(error) => {
            // The store has logged the cause, once.
            tracing::debug!(%error, "the health check failed");
            (StatusCode::SERVICE_UNAVAILABLE, status("ERROR"))
        }
    }
}

fn status(status: &str) -> Json<Value> {
    Json(json!({ "status": status, "version": VERSION }))
}
