//! Authentication for the admin port. The token is never a cookie, so no other site can make a browser send
//! it.

use std::net::SocketAddr;
use std::sync::Arc;

use aws_lc_rs::constant_time::verify_slices_are_equal;
use axum::extract::{ConnectInfo, Request, State};
use axum::http::header::AUTHORIZATION;
use axum::middleware::Next;
use axum::response::Response;

use crate::{AdminState, Error};

/// A loopback request with one of these headers came through a proxy, and so needs the token.
const FORWARDING_HEADERS: [&str; 3] = ["forwarded", "x-forwarded-for", "x-real-ip"];

pub(crate) async fn require_token(
    State(state): State<Arc<AdminState>>,
    request: Request,
    next: Next,
) -> Result<Response, Error> {
    let header = request
        .headers()
        .get(AUTHORIZATION)
        .and_then(|header| header.to_str().ok());
    let (scheme, offered) = header
        .and_then(|header| header.split_once(' '))
        .unwrap_or_default();
    let matches =
        verify_slices_are_equal(offered.trim().as_bytes(), state.token.as_bytes()).is_ok();
    if !matches || !scheme.eq_ignore_ascii_case("bearer") {
        return Err(Error::Unauthorized);
    }
    Ok(next.run(request).await)
}

pub(crate) async fn require_token_or_loopback(
    state: State<Arc<AdminState>>,
    request: Request,
    next: Next,
) -> Result<Response, Error> {
    let peer = request.extensions().get::<ConnectInfo<SocketAddr>>();
    let is_local = peer.is_some_and(|peer| peer.ip().to_canonical().is_loopback());
    if is_local
        && !FORWARDING_HEADERS
            .iter()
            .any(|name| request.headers().contains_key(*name))
    {
        return Ok(next.run(request).await);
    }
    require_token(state, request, next).await
}
