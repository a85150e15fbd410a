//! `/t/TOKEN/` before any route, for clients that can be given nothing but a URL.

use std::collections::BTreeSet;

use axum::Router;
use axum::extract::Request;
use axum::routing::any;
use hyper::service::Service;
use hyper_util::service::TowerToHyperService;
use pushbell_protocol::access::TokenDigest;

use super::sub_path::with_path;

/// These are routes rather than a layer, so that other requests pay nothing for them.
pub(super) fn mount(routes: Router, networks: &BTreeSet<String>) -> Router {
    let inner = TowerToHyperService::new(routes.clone());
    let forward = any(move |request: Request| inner.call(take_token(request)));
    let routes = routes
        .route("/t/{token}/", forward.clone())
        .route("/t/{token}/{*rest}", forward.clone());
    // A network named `t` has that route for its channels.
    match networks.contains("t") {
        true => routes,
        false => routes.route("/t/{token}", forward),
    }
}

/// Moves the token from the request's path to its extensions.
fn take_token(mut request: Request) -> Request {
    let path = request.uri().path().trim_start_matches("/t/");
    let (token, rest) = path.split_once('/').unwrap_or((path, ""));
    let (digest, uri) = (TokenDigest::of(token), with_path(request.uri(), rest));
    request.extensions_mut().insert(digest);
    if let Some(uri) = uri {
        *request.uri_mut() = uri;
    }
    request
}
