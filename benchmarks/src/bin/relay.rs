//! A minimal push service: it passes each body to a socket, and checks and stores nothing. Any cost
//! of Pushbell above this baseline comes from its guarantees.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Result;
use axum::Router;
use axum::body::{Body, Bytes};
use axum::extract::{Path, Request, State};
use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::{get, post};
use clap::Parser;
use futures_util::{SinkExt, StreamExt};
use hyper::server::conn::http1;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use parking_lot::Mutex;
use pushbell_protocol::frames::{ClientFrame, ServerFrame};
use pushbell_protocol::webpush::Payload;
use pushbell_protocol::{ChannelId, DeviceId, Dialect};
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::handshake::server::create_response_with_body;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};

/// A bare relay, as the baseline for `pushbell bench`.
#[derive(Parser)]
struct Args {
    #[arg(default_value = "127.0.0.1:8080")]
    listen: SocketAddr,
}

struct Relay {
    address: SocketAddr,
    channels: Mutex<HashMap<String, mpsc::Sender<ServerFrame>>>,
}

#[tokio::main]
async fn main() -> Result<()> {
    rlimit::increase_nofile_limit(u64::MAX)?;
    let listener = TcpListener::bind(Args::parse().listen).await?;
    let relay = Relay {
        address: listener.local_addr()?,
        channels: Mutex::default(),
    };
    let routes = Router::new()
        .route("/", get(upgrade))
        .route("/push/{channel}", post(push))
        .with_state(Arc::new(relay));
    loop {
        let (stream, _) = listener.accept().await?;
        stream.set_nodelay(true)?;
        let service = TowerToHyperService::new(routes.clone());
        let connection = http1::Builder::new().serve_connection(TokioIo::new(stream), service);
        tokio::spawn(connection.with_upgrades());
    }
}

async fn push(
    State(relay): State<Arc<Relay>>,
    Path(channel): Path<String>,
    body: Bytes,
) -> StatusCode {
    let socket = relay.channels.lock().get(&channel).cloned();
    let Some((socket, channel)) = socket.zip(ChannelId::opaque(&channel).ok()) else {
        return StatusCode::NOT_FOUND;
    };
    let mut payload = Payload::default();
    (payload.data, payload.encoding) = (body, "aes128gcm".into());
    let frame = ServerFrame::notification(&channel, "1", Some(&payload));
    match socket.send(frame).await {
        Ok(()) => StatusCode::CREATED,
        Err(_) => StatusCode::GONE,
    }
}

async fn upgrade(
    State(relay): State<Arc<Relay>>,
    mut request: Request,
) -> Result<Response, StatusCode> {
    tokio::spawn(serve_socket(relay, hyper::upgrade::on(&mut request)));
    create_response_with_body(&request, Body::empty).map_err(|_| StatusCode::UPGRADE_REQUIRED)
}

async fn serve_socket(relay: Arc<Relay>, upgrade: OnUpgrade) -> Result<()> {
    let config = WebSocketConfig::default()
        .read_buffer_size(512)
        .write_buffer_size(0);
    let stream = TokioIo::new(upgrade.await?);
    let mut socket = WebSocketStream::from_raw_socket(stream, Role::Server, Some(config)).await;
    let (sender, mut notifications) = mpsc::channel(64);
    loop {
        let frame = tokio::select! {
            notification = notifications.recv() => notification,
            frame = socket.next() => match frame.transpose()? {
                Some(Message::Text(text)) if text.contains(r#""ack""#) => None,
                Some(Message::Text(text)) => relay.answer(ClientFrame::parse(&text)?, &sender),
                Some(_) => None,
                None => return Ok(()),
            },
        };
        if let Some(frame) = frame {
            socket.send(Message::text(frame.into_text())).await?;
        }
    }
}

impl Relay {
    fn answer(
        &self,
        frame: ClientFrame,
        sender: &mpsc::Sender<ServerFrame>,
    ) -> Option<ServerFrame> {
        Some(match frame {
            ClientFrame::Hello(_) => {
                ServerFrame::hello(Dialect::WebPush, &DeviceId::random().to_uaid())
            }
            ClientFrame::Register { channel, .. } => {
                self.channels.lock().insert(channel.clone(), sender.clone());
                let endpoint = format!("http://{}/push/{channel}", self.address);
                ServerFrame::registered(&channel, &endpoint)
            }
            ClientFrame::Unregister { channel, .. } => {
                self.channels.lock().remove(&channel);
                ServerFrame::unregistered(&channel)
            }
            _ => return None,
        })
    }
}
