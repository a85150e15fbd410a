//! What a server behind a proxy needs. `interop/test_proxies.py` has the real proxies.

use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use reqwest::Method;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream, UnixStream};
use tokio::time::Instant;

use crate::support::*;

const BEHIND_PROXY: &[&str] = &["--proxy-protocol", "--trusted-proxy", "127.0.0.1"];
const ONE_EACH: &[&str] = &["--max-address-connections", "1"];
const VERSION_2: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";

fn version_1(client: &str) -> Vec<u8> {
    let (family, server) = if client.contains(':') {
        ("TCP6", "::1")
    } else {
        ("TCP4", "127.0.0.1")
    };
    format!("PROXY {family} {client} {server} 5555 443\r\n").into()
}

/// With a further field, as cloud balancers add.
fn version_2(client: [u8; 4]) -> Vec<u8> {
    let rest = b"\x7f\0\0\x01\x15\xb3\x01\xbb\xea\0\x02id";
    [VERSION_2, b"\x21\x11\0\x11", &client, rest].concat()
}

/// Sends `header` and a request in one write. Returns the status, or `None` if the server hangs up.
async fn ask(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    header: &[u8],
    fields: &str,
) -> Option<u16> {
    let request = format!("GET /__lbheartbeat__ HTTP/1.1\r\nHost: push.test\r\n{fields}\r\n");
    stream
        .write_all(&[header, request.as_bytes()].concat())
        .await
        .ok()?;
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        head.push(soon("an answer", stream.read_u8()).await.ok()?);
    }
    str::from_utf8(&head[9..12]).ok()?.parse().ok()
}

async fn connect_from(source: &str, server: SocketAddr) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(format!("{source}:0").parse().unwrap()).unwrap();
    socket.connect(server).await.unwrap()
}

#[tokio::test]
async fn a_client_is_limited_as_the_address_in_its_proxy_header() {
    let flags = [
        BEHIND_PROXY,
        ONE_EACH,
        &["--exempt-address", "198.51.100.0/24"],
    ]
    .concat();
    let server = Server::with(Backend::Sqlite, &flags).await;
    let for_itself = [VERSION_2, b"\x20\0\0\0"].concat();
    let mut held = Vec::new();
    for (header, is_served) in [
        (version_1("203.0.113.7"), true),
        (version_1("203.0.113.7"), false),
        (version_2([203, 0, 113, 7]), false),
        (version_1("::ffff:203.0.113.7"), false),
        (version_2([203, 0, 113, 8]), true),
        (version_1("2001:db8::1"), true),
        (version_1("2001:db8::2"), false),
        (version_1("198.51.100.1"), true),
        (version_1("198.51.100.1"), true),
        (b"PROXY UNKNOWN\r\n".into(), true),
        (for_itself.clone(), true),
        (for_itself, true),
    ] {
        let mut stream = TcpStream::connect(server.address()).await.unwrap();
        let status = ask(&mut stream, &header, "").await;
        assert_eq!(
            status,
            is_served.then_some(200),
            "{}",
            header.escape_ascii()
        );
        held.push(stream);
    }
}

#[tokio::test]
async fn a_client_behind_a_proxy_header_cannot_name_another() {
    let flags = [BEHIND_PROXY, &["--max-address-rate", "2"]].concat();
    let server = Server::with(Backend::Sqlite, &flags).await;
    let mut stream = TcpStream::connect(server.address()).await.unwrap();
    stream.write_all(&version_1("203.0.113.7")).await.unwrap();
    let mut statuses = Vec::new();
    for n in 0..100 {
        statuses.push(
            ask(
                &mut stream,
                b"",
                &format!("X-Forwarded-For: 192.0.2.{n}\r\n"),
            )
            .await,
        );
    }
    assert!(statuses.contains(&Some(429)));
}

#[tokio::test]
async fn a_proxy_header_is_required_of_a_trusted_proxy_and_believed_of_no_other() {
    let flags = [BEHIND_PROXY, &["--peer-timeout", "2s"]].concat();
    let mut server = Server::with(Backend::Sqlite, &flags).await;
    let from = async |source, header: &[u8]| {
        ask(
            &mut connect_from(source, server.address()).await,
            header,
            "",
        )
        .await
    };

    assert_eq!(from("127.0.0.2", b"").await, Some(200));
    assert_eq!(
        from("127.0.0.2", &version_1("203.0.113.7")).await,
        Some(400)
    );
    let unfinished = [VERSION_2, b"\x21\x11\xff\xff"].concat();
    let endless = [&b"PROXY "[..], &[b'x'; 200]].concat();
    for header in [&b""[..], b"PROXY TCP4 nobody\r\n", &endless, &unfinished] {
        assert_eq!(from("127.0.0.1", header).await, None);
    }
    server.process.says("no valid PROXY header").await;
}

#[tokio::test]
async fn every_listener_with_tls_reads_the_proxy_header_first() {
    let server = AppServer::with(Backend::Sqlite, &[BEHIND_PROXY, ONE_EACH].concat()).await;
    let connector = tokio_rustls::TlsConnector::from(std::sync::Arc::new(server.tls_config(None)));
    let handshake = async |port: &Port, client| {
        let mut stream = TcpStream::connect(port.address()).await?;
        stream.write_all(&version_2(client)).await?;
        connector
            .connect("localhost".try_into().unwrap(), stream)
            .await
    };
    let _held = handshake(&server.ppns, [192, 0, 2, 0]).await.unwrap();
    for (n, port) in (1..).zip([&server.ppns, &server.apns, &server.feedback]) {
        handshake(port, [192, 0, 2, n]).await.unwrap();
        handshake(port, [192, 0, 2, 0]).await.unwrap_err();
    }
}

#[tokio::test]
async fn a_unix_socket_is_served_and_only_a_stale_one_is_replaced() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("http.sock");
    let serve = |data_dir| {
        pushbell(
            folder.path(),
            &[
                "serve",
                "--listen",
                "unix:http.sock",
                "--data-dir",
                data_dir,
            ],
        )
    };
    let status =
        async |header: &[u8]| ask(&mut UnixStream::connect(&path).await.unwrap(), header, "").await;

    let mut first = ready(&mut serve("first")).await;
    assert_contains(&first.stderr(), "set --public-url");
    assert_eq!(
        fs::metadata(&path).unwrap().permissions().mode() & 0o777,
        0o666
    );
    assert_contains(
        &Process::error(&mut serve("second")).await,
        "another server is listening",
    );
    assert_eq!(status(b"").await, Some(200));

    first.kill();
    assert!(path.exists());
    let mut second = ready(serve("second").arg("--proxy-protocol")).await;
    assert_eq!(status(&version_1("203.0.113.7")).await, Some(200));
    assert!(second.terminate().await.success() && !path.exists());

    fs::write(&path, "precious").unwrap();
    assert_contains(&Process::error(&mut serve("first")).await, "no socket");
    assert_eq!(fs::read_to_string(&path).unwrap(), "precious");
}

#[tokio::test]
async fn an_idle_connection_lasts_for_the_idle_timeout_and_no_longer() {
    let idle_for = async |timeout| {
        let flags = ["--http-idle-timeout", timeout, "--peer-timeout", "1s"];
        let server = Server::with(Backend::Sqlite, &flags).await;
        let mut stream = TcpStream::connect(server.address()).await.unwrap();
        let asked = Instant::now();
        assert_eq!(ask(&mut stream, b"", "").await, Some(200));
        (server, stream, asked)
    };
    let (_server, mut patient, _) = idle_for("11m").await;
    let (_server, mut hasty, asked) = idle_for("3s").await;

    // The wait gives up before the default of 75 seconds would end it.
    assert!(
        soon("the end of the stream", hasty.read_u8())
            .await
            .is_err()
    );
    assert!(asked.elapsed() >= Duration::from_secs(3));
    assert_eq!(ask(&mut patient, b"", "").await, Some(200));
}

#[tokio::test]
async fn a_stray_slash_never_looks_like_gone() {
    let mut server = Server::start().await;
    for prefix in ["", "/notify", "/a//b"] {
        server
            .restart_with(&["--public-url", &server.url(prefix)])
            .await;
        let mut browser = Device::connect(&server.socket_url(&format!("{prefix}//")))
            .await
            .greeted()
            .await;
        let endpoint = browser.subscribe().await;
        for joint in ["//push/", "/push//", "///push/"] {
            let joined = endpoint.at(&endpoint.url.replace("/push/", joint));
            let reply = joined.push(joint).accepted().await;
            assert_eq!(browser.take().await.text(), joint);
            let message = endpoint.at(&reply.header("location").replace("/m/", "//m/"));
            message.request(Method::DELETE).send().await.is(204);
        }
        let with_query = endpoint.url.replace("/push/", "//push/") + "/?version=7";
        endpoint.at(&with_query).put("").send().await.is(200);
        browser.take().await;
    }
}
