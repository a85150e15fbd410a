//! Turns an HTTP request into a WebSocket.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::Request;
use axum::http::header::{SEC_WEBSOCKET_PROTOCOL, SEC_WEBSOCKET_VERSION};
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use hyper_util::rt::TokioIo;
use pushbell_protocol::Dialect;
use tokio_tungstenite::tungstenite::handshake::server::create_response_with_body;

use crate::socket::Socket;
use crate::{Context, driver};

const SUBPROTOCOL: &str = "push-notification";
const KIB: usize = 1024;

pub(crate) fn accept(context: Arc<Context>, dialect: Dialect, request: Request) -> Response {
    let mut response = match create_response_with_body(&request, Body::empty) {
        Ok(response) => response,
        Err(fault) => {
            let text = format!(
                "Pushbell is running. User agents open a WebSocket at this URL. {fault}.\n"
            );
            return (
                StatusCode::UPGRADE_REQUIRED,
                [(SEC_WEBSOCKET_VERSION, "13")],
                text,
            )
                .into_response();
        }
    };
    if offers_subprotocol(request.headers()) {
        response.headers_mut().insert(
            SEC_WEBSOCKET_PROTOCOL,
            HeaderValue::from_static(SUBPROTOCOL),
        );
    }
    let (mut head, body) = request.into_parts();
    let store = context.store.for_client(&head);
    let account = head.extensions.remove().unwrap_or_default();
    let upgrade = hyper::upgrade::on(Request::from_parts(head, body));
    tokio::spawn(async move {
        let Ok(stream) = upgrade.await else { return };
        let socket = Socket::new(TokioIo::new(stream), max_message(dialect), account);
        // A task of its own, which holds nothing of the handshake.
        tokio::spawn(driver::run(socket, context, store, dialect));
    });
    response
}

fn offers_subprotocol(headers: &HeaderMap) -> bool {
    let lines = headers
        .get_all(SEC_WEBSOCKET_PROTOCOL)
        .iter()
        .filter_map(|line| line.to_str().ok());
    lines
        .flat_map(|line| line.split(','))
        .any(|offer| offer.trim() == SUBPROTOCOL)
}

fn max_message(dialect: Dialect) -> usize {
    match dialect {
        // Its hello lists every channel of the device.
        Dialect::SimplePush => 1024 * KIB,
        _ => 64 * KIB,
    }
}
