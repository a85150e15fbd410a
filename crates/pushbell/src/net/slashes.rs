//! Removes the stray slashes that proxies and scripts add to paths. A 404 for `//push/TOKEN` or
//! `/push/TOKEN/` would make the sender delete the subscription.

use axum::http::{Method, Uri};

/// Every token is longer than this, and every fixed part of a route shorter.
const MIN_TOKEN: usize = 20;

/// Returns the URI without its stray slashes, if it has any.
pub(super) fn normalize(method: &Method, uri: &Uri) -> Option<Uri> {
    let path = uri.path();
    let trimmed = path.trim_end_matches('/');
    let has_slash_after_token = trimmed.len() < path.len()
        && matches!(*method, Method::POST | Method::PUT)
        && trimmed.rsplit('/').next()?.len() >= MIN_TOKEN;
    if !has_slash_after_token && !path.contains("//") {
        return None;
    }
    let mut path = Vec::from(if has_slash_after_token { trimmed } else { path });
    path.dedup_by(|byte, before| [*before, *byte] == *b"//");
    if let Some(query) = uri.query() {
        path.extend(format!("?{query}").bytes());
    }
    let mut parts = uri.clone().into_parts();
    parts.path_and_query = Some(path.try_into().ok()?);
    Uri::from_parts(parts).ok()
}
