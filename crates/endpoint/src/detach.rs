use axum::extract::Request;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use tokio::sync::Semaphore;

use crate::error::ApiError;

/// These no longer count as connections, so they need a bound of their own.
static DETACHED: Semaphore = Semaphore::const_new(1024);

/// Lets a fan-out finish after its sender has timed out and hung up, rather than reach only some.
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
