//! A peer that has answered in time is never taken for silent, however late the server reads its answer.

use std::time::Duration;

use futures_util::future::join_all;
use futures_util::{SinkExt, StreamExt};
use pushbell_testkit::Postgres;
use sqlx::{Connection, PgConnection};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio::time::sleep;
use tokio_tungstenite::client_async;
use tokio_tungstenite::tungstenite::Message as Frame;

use crate::support::{self, *};

/// A server that picked at random between the socket and the timer would get one of these wrong.
const DEVICES: usize = 6;

/// Skips repeated notifications. The Pong leaves with the socket's next flush or read.
async fn await_ping(device: &mut Device) {
    loop {
        match device.frame().await {
            Frame::Ping(_) => return,
            Frame::Text(_) => {}
            other => panic!("expected a Ping frame, got {other:?}"),
        }
    }
}

/// Sends a request's head, and returns once the server waits for the body.
async fn begin_post(server: &Server, path: &str, body: &str) -> TcpStream {
    let mut http = TcpStream::connect(server.address()).await.unwrap();
    let head = format!(
        "POST {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nTTL: 60\r\n\
         Content-Encoding: aes128gcm\r\nExpect: 100-continue\r\nContent-Length: {}\r\n\r\n",
        body.len()
    );
    http.write_all(head.as_bytes()).await.unwrap();
    let mut interim = [0; 25];
    let read = soon("100 Continue", http.read_exact(&mut interim));
    read.await.unwrap();
    assert_eq!(&interim, b"HTTP/1.1 100 Continue\r\n\r\n");
    http
}

async fn response(mut http: TcpStream) -> String {
    let mut response = String::new();
    let read = soon("a response", http.read_to_string(&mut response));
    read.await.unwrap();
    response
}

/// Sends a frame and the start of another in one write, and returns the rest.
async fn begin_frame(server: &AppServer, token: &str) -> (Provider, Vec<u8>) {
    let mut provider = server.provider().await;
    let frame = support::Frame::alert(1, token, "x").bytes();
    let (start, rest) = frame.split_at(10);
    provider.write(&[&frame, start].concat()).await;
    (provider, rest.to_vec())
}

#[tokio::test]
async fn a_pong_that_arrives_during_a_wait_for_the_store_counts() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let mut db = PgConnection::connect(database.url().as_str())
        .await
        .unwrap();
    let flags = [
        "--ping-interval=2s",
        "--peer-timeout=2s",
        "--retry-interval=100ms",
    ];
    let server = Server::with(Backend::Postgres(database), &flags).await;
    // Each keeps a message unacked, so its session keeps reading that from the store.
    let mut devices = join_all([(); DEVICES].map(async |()| {
        let (mut device, endpoint) = server.subscriber().await;
        endpoint.push("x").accepted().await;
        await_ping(&mut device).await;
        device
    }))
    .await;

    let lock = sqlx::raw_sql("BEGIN; LOCK TABLE messages");
    lock.execute(&mut db).await.unwrap();
    eventually("the sessions wait for the store", async || {
        let waiting = sqlx::query_scalar::<_, i64>(
            "SELECT count(*) FROM pg_locks WHERE relation = 'messages'::regclass AND NOT granted
             AND database = (SELECT oid FROM pg_database WHERE datname = current_database())",
        );
        // The rest wait for one of the three connections that reads share.
        waiting.fetch_one(&mut db).await.unwrap() >= 3
    })
    .await;
    for device in &mut devices {
        device.socket.flush().await.unwrap();
    }
    // Once this has timed out, every Pong's deadline has passed too.
    let mut silent = Device::connect(&server.socket_url("/")).await;
    silent.closed().await;
    db.close().await.unwrap();

    join_all(devices.iter_mut().map(await_ping)).await;
}

#[tokio::test]
async fn what_arrives_while_the_process_is_stalled_counts() {
    const BODY: &str = r#"{"token":"0123456789abcdef"}"#;
    let vendor = Vendor::start().await;
    let flags = [
        &format!("--bridge={}", vendor.bridges()),
        "--ping-interval=3s",
        "--peer-timeout=8s",
        "--retry-interval=8s",
    ];
    let server = AppServer::with(Backend::Sqlite, &flags).await;
    let mut peers = join_all((0..DEVICES).map(async |_| {
        let mut pinged = server.browser().await;
        await_ping(&mut pinged).await;
        let http = TcpStream::connect(server.address()).await.unwrap();
        let newcomer = Device::connect(&server.socket_url("/")).await;
        let thing = server.stranger().await;
        let (mut reader, endpoint) = server.subscriber().await;
        endpoint.push("x").accepted().await;
        let notification = reader.peek().await;
        (pinged, http, newcomer, thing, reader, notification)
    }))
    .await;
    let mut senders = join_all((0..DEVICES).map(async |_| {
        let (mut browser, endpoint, token) = server.app_subscriber().await;
        let provider = begin_frame(&server, &token).await;
        browser.peek().await;
        // The store has deadlines too. After this commit, it has no write for the stall to interrupt.
        endpoint.push("x").accepted().await;
        let path = endpoint.url.strip_prefix(&server.url("")).unwrap();
        let push = begin_post(&server, path, BODY).await;
        let phone = begin_post(&server, "/v1/fcm/android/registration", BODY).await;
        (push, phone, provider, browser)
    }))
    .await;

    server.process.stall().await;
    let app = server.app.get("app_id");
    for (id, (pinged, http, newcomer, thing, reader, notification)) in peers.iter_mut().enumerate()
    {
        pinged.socket.flush().await.unwrap();
        let request = b"GET /status HTTP/1.0\r\n\r\n";
        http.write_all(request).await.unwrap();
        newcomer.send(json!({ "messageType": "hello" })).await;
        let handshake = json!({ "oauth_key": app, "installation_id": id.to_string() });
        thing.write(format!("{handshake}\n")).await;
        reader.ack(notification).await;
    }
    for (push, phone, (provider, rest), _) in &mut senders {
        push.write_all(BODY.as_bytes()).await.unwrap();
        phone.write_all(BODY.as_bytes()).await.unwrap();
        provider.write(rest).await;
    }
    // The stall itself, which outlasts every deadline. The longest is a body's, and has no flag.
    sleep(Duration::from_secs(10)).await;
    server.process.signal("CONT");

    for (mut pinged, http, mut newcomer, mut thing, mut reader, _) in peers {
        await_ping(&mut pinged).await;
        assert_contains(&response(http).await, "200 OK");
        assert_eq!(newcomer.receive().await["status"], 200);
        thing.assert_nothing_waits().await;
        // A repeat would come between these.
        for _ in 0..2 {
            assert!(reader.frame().await.is_ping());
        }
    }
    for (push, phone, (provider, _), _browser) in senders {
        assert_contains(&response(push).await, "201 Created");
        assert_contains(&response(phone).await, "200 OK");
        provider.finish().await;
    }
}

#[tokio::test]
async fn a_ping_that_is_slow_to_write_leaves_the_full_time_for_its_pong() {
    // Unlike TCP, a Unix socket is full after about 200 kB.
    let folder = tempfile::tempdir().unwrap();
    let serve = [
        "serve",
        "--listen=unix:http.sock",
        "--ping-interval=1s",
        "--peer-timeout=2s",
    ];
    let _server = ready(&mut pushbell(folder.path(), &serve)).await;
    let stream = UnixStream::connect(folder.path().join("http.sock"))
        .await
        .unwrap();
    let (mut socket, _) = client_async("ws://localhost/", stream).await.unwrap();
    let hello = Frame::text(r#"{"messageType":"hello"}"#);
    socket.send(hello).await.unwrap();
    // The server's Pongs fill the socket, so its own Ping has to wait.
    for _ in 0..2_500 {
        socket.feed(Frame::Ping(vec![0; 125].into())).await.unwrap();
    }
    socket.flush().await.unwrap();
    // The device's pause: past the interval and the timeout together, but far from the 30 s for a write.
    sleep(Duration::from_secs(4)).await;

    for _ in 0..2 {
        loop {
            match soon("a Ping", socket.next()).await.unwrap().unwrap() {
                Frame::Ping(_) => break,
                Frame::Text(_) | Frame::Pong(_) => {}
                other => panic!("expected a Ping frame, got {other:?}"),
            }
        }
        // The Pong's way back, which takes longer than the 50 ms of grace.
        sleep(Duration::from_millis(300)).await;
    }
}

#[tokio::test]
async fn a_flood_of_ping_frames_does_not_put_off_the_hello_timeout() {
    let server = Server::with(Backend::Sqlite, &["--peer-timeout=500ms"]).await;
    let (mut sink, mut frames) = Device::connect(&server.socket_url("/"))
        .await
        .socket
        .split();
    let flood =
        tokio::spawn(
            async move { while sink.send(Frame::Ping(Default::default())).await.is_ok() {} },
        );
    let closed = async {
        while let Some(Ok(frame)) = frames.next().await {
            if let Frame::Close(close) = frame {
                return close.map(|close| close.reason.to_string());
            }
        }
        None
    };
    let reason = soon("a Close frame", closed).await;
    assert_eq!(reason.as_deref(), Some("no hello arrived in time"));
    flood.abort();
}
