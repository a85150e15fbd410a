//! The wake-up relay: the server side of the carrier API.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use axum::body::to_bytes;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use pushbell_protocol::wakeup::{Address, AddressError, Coverage, NetworkCode};
use pushbell_protocol::{Form, error_body};
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpStream, UdpSocket};
use tokio::time::timeout;

const LARGEST_BODY: usize = 1024;
/// For a request's body, and for a device to accept a connection.
const TIMEOUT: Duration = Duration::from_secs(3);

type Networks = State<Arc<[Coverage]>>;

/// The relay's routes, the same at every path. They trust any caller, so serve them only behind
/// client certificates.
pub fn relay(networks: Vec<Coverage>) -> Router {
    // The protocol's document says PUT; Telefónica's server sends POST.
    let methods = get(check)
        .put(wake)
        .post(wake)
        .fallback(async || RelayError::Method);
    Router::new().fallback(methods).with_state(networks.into())
}

async fn check(State(networks): Networks, request: Request) -> Result<Json<Value>, RelayError> {
    require_network(&networks, &NetworkCode::from_form(&form(request).await?)?)?;
    Ok(Json(json!({})))
}

async fn wake(State(networks): Networks, request: Request) -> Result<Json<Value>, RelayError> {
    let address = Address::from_form(&form(request).await?)?;
    require_network(&networks, &address.network)?;
    if !networks.iter().any(|coverage| coverage.covers(&address)) {
        return Err(RelayError::OutOfRange);
    }
    timeout(TIMEOUT, send_wakeup_packet(&address))
        .await
        .map_err(io::Error::from)??;
    Ok(Json(json!({})))
}

fn require_network(networks: &[Coverage], code: &NetworkCode) -> Result<(), RelayError> {
    let is_served = networks.iter().any(|coverage| coverage.network() == code);
    is_served.then_some(()).ok_or(RelayError::UnknownNetwork)
}

async fn form(request: Request) -> Result<Form, RelayError> {
    let (head, body) = request.into_parts();
    let body = timeout(TIMEOUT, to_bytes(body, LARGEST_BODY))
        .await
        .ok()
        .and_then(Result::ok);
    let query = Form::parse(head.uri.query().unwrap_or_default().as_bytes());
    let both = body.and_then(|body| Form::parse(&body)).zip(query);
    both.map(|(body, query)| body.or(query))
        .ok_or(RelayError::Form)
}

/// Any packet wakes a device. This one is what Telefónica's relay sends.
async fn send_wakeup_packet(address: &Address) -> io::Result<()> {
    let text = format!("NOTIFY {}", address.socket);
    if address.tcp {
        return TcpStream::connect(address.socket)
            .await?
            .write_all(text.as_bytes())
            .await;
    }
    let any: IpAddr = if address.socket.is_ipv4() {
        Ipv4Addr::UNSPECIFIED.into()
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    UdpSocket::bind((any, 0))
        .await?
        .send_to(text.as_bytes(), address.socket)
        .await
        .map(drop)
}

#[derive(Debug, thiserror::Error)]
enum RelayError {
    #[error("send a UTF-8 form of at most {LARGEST_BODY} bytes, or a query string")]
    Form,
    #[error(transparent)]
    Address(#[from] AddressError),
    #[error("this relay does not serve that mcc and mnc")]
    UnknownNetwork,
    #[error("that ip is outside the network's ranges")]
    OutOfRange,
    #[error("use GET to ask about a network, and PUT to wake a device")]
    Method,
    #[error("the device cannot be reached: {0}")]
    Unreachable(#[from] io::Error),
}

impl IntoResponse for RelayError {
    fn into_response(self) -> Response {
        let status = match self {
            Self::Form | Self::Address(_) => StatusCode::BAD_REQUEST,
            Self::UnknownNetwork => StatusCode::NOT_FOUND,
            Self::OutOfRange => StatusCode::FORBIDDEN,
            Self::Method => StatusCode::METHOD_NOT_ALLOWED,
            Self::Unreachable(_) => StatusCode::BAD_GATEWAY,
        };
        tracing::debug!(status = status.as_u16(), reason = %self, "refused a wake-up");
        let more_info = "https://wiki.mozilla.org/WebAPI/SimplePush/Protocol";
        (status, Json(error_body(status, None, &self, more_info))).into_response()
    }
}
