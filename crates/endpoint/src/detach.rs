use axum::extract::Request;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use tokio::sync::Semaphore;

use crate::error::ApiError;

/// Limits detached requests, because the connection limit no longer covers them once their sender
/// has left.
static DETACHED: Semaphore = Semaphore::const_new(1024);

/// Runs a request in its own task, so that a fan-out still reaches every device if its sender times
/// out and disconnects.
pub(crate) async fn run_detached(request: Request, next: Next) -> Response {
    let Ok(permit) = DETACHED.try_acquire() else {
        return next.run(request).await;
    };
    let handling = tokio::spawn(async move {
        let _permit = permit;
        next.run(request).await
    });
    handling
        .await
        .unwrap_or_else(|_| ApiError::Unavailable.into_response())
}
