//! `/t/TOKEN/` before any route, for clients that can be given nothing but a URL.

use axum::Router;
use axum::extract::Request;
use axum::http::Uri;
use hyper::service::Service;
use hyper_util::service::TowerToHyperService;
use pushbell_protocol::access::TokenDigest;

use super::sub_path::with_path;

/// This is a fallback rather than a layer, so that requests for other routes pay nothing for it.
pub(super) fn mount(routes: Router) -> Router {
    let inner = TowerToHyperService::new(routes.clone());
    routes.fallback(move |mut request: Request| {
        if let Some((token, uri)) = split(request.uri()) {
            request.extensions_mut().insert(token);
            *request.uri_mut() = uri;
        }
        inner.call(request)
    })
}

/// The token in a URI's path, and the URI without it.
fn split(uri: &Uri) -> Option<(TokenDigest, Uri)> {
    let path = uri.path().strip_prefix("/t/")?;
    let (token, rest) = path.split_once('/').unwrap_or((path, ""));
    Some((TokenDigest::of(token), with_path(uri, rest)?))
}
