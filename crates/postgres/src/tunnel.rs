//! Carries one sqlx connection over TLS that this crate has verified.
//!
//! sqlx trusts the public authorities in addition to `sslrootcert`, so under `verify-ca` anyone's
//! certificate would pass. It accepts no other verifier and no open socket. So it connects to a
//! port on loopback, from which its bytes are copied to the server.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy, split};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use uuid::Uuid;

const SSL_REQUEST: [u8; 8] = [0, 0, 0, 8, 0x04, 0xd2, 0x16, 0x2f];
/// Postgres's own limit, in bytes.
const LARGEST_STARTUP_MESSAGE: u32 = 10_000;
const ACCEPT_TIMEOUT: Duration = Duration::from_secs(10);

/// Connects to the server, and returns `options` pointed at a loopback port that relays one
/// connection to it.
pub(crate) async fn open(
    options: PgConnectOptions,
    address: SocketAddr,
    name: &str,
    config: ClientConfig,
) -> io::Result<PgConnectOptions> {
    let server = handshake(address, name, config).await?;
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let port = listener.local_addr()?.port();
    // Any local user can reach the port, and the server may trust our certificate or address. So
    // sqlx must prove itself with a secret, which it sends as its application name.
    let secret = Uuid::new_v4().to_string();
    let application = options
        .get_application_name()
        .unwrap_or_default()
        .to_owned();
    let options = options
        .application_name(&secret)
        .ssl_mode(PgSslMode::Disable);
    tokio::spawn(async move {
        let (client, startup) =
            timeout(ACCEPT_TIMEOUT, accept(listener, &secret, &application)).await??;
        relay(client, &startup, server).await
    });
    Ok(options.hostaddr(Ipv4Addr::LOCALHOST).port(port))
}

/// Sends an SSLRequest, and returns the socket if the server agrees to TLS.
pub(crate) async fn ask_for_tls(address: SocketAddr) -> io::Result<Option<TcpStream>> {
    let mut server = TcpStream::connect(address).await?;
    server.set_nodelay(true)?;
    server.write_all(&SSL_REQUEST).await?;
    Ok((server.read_u8().await? == b'S').then_some(server))
}

async fn handshake(
    address: SocketAddr,
    name: &str,
    config: ClientConfig,
) -> io::Result<TlsStream<TcpStream>> {
    let name = ServerName::try_from(name.to_owned()).map_err(io::Error::other)?;
    let Some(server) = ask_for_tls(address).await? else {
        return Err(io::Error::other(
            "the server has no TLS, which sslmode asks for",
        ));
    };
    let connected = TlsConnector::from(Arc::new(config))
        .connect(name, server)
        .await;
    connected.map_err(|error| io::Error::other(format!("{error}; check sslmode and sslrootcert")))
}

/// Accepts the client that sends the secret. Also returns its start-up message, with the secret
/// replaced by `application`.
async fn accept(
    listener: TcpListener,
    secret: &str,
    application: &str,
) -> io::Result<(TcpStream, Vec<u8>)> {
    loop {
        let (mut client, _) = listener.accept().await?;
        let mut body = read_startup(&mut client).await.unwrap_or_default();
        if let Some(at) = body
            .windows(secret.len())
            .position(|part| part == secret.as_bytes())
        {
            body.splice(at..at + secret.len(), application.bytes());
            let length = body.len() as u32 + 4;
            return Ok((client, [&length.to_be_bytes(), &body[..]].concat()));
        }
    }
}

async fn read_startup(client: &mut TcpStream) -> io::Result<Vec<u8>> {
    let length = client.read_u32().await?.min(LARGEST_STARTUP_MESSAGE);
    let mut body = vec![0; length.saturating_sub(4) as usize];
    client.read_exact(&mut body).await?;
    Ok(body)
}

/// Copies in both directions until either side ends, because a server on a dead link never closes
/// its half.
async fn relay(
    mut client: TcpStream,
    startup: &[u8],
    server: TlsStream<TcpStream>,
) -> io::Result<u64> {
    client.set_nodelay(true)?;
    let ((from_client, mut to_client), (mut from_server, mut to_server)) =
        (client.split(), split(server));
    let mut from_client = startup.chain(from_client);
    tokio::select! {
        copied = copy(&mut from_client, &mut to_server) => copied,
        copied = copy(&mut from_server, &mut to_client) => copied,
    }
}
