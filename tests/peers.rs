//! No peer pins memory or starves another.

use std::fs;

use futures_util::SinkExt;
use futures_util::future::join_all;
use pushbell_testkit::Postgres;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::Message as Frame;

use crate::support::*;

const SMALL_BUDGET: &[&str] = &["--max-unfinished-bytes", "1MB", "--peer-timeout", "1d"];

fn resident_kilobytes(server: &Server) -> usize {
    let status = fs::read_to_string(format!("/proc/{}/status", server.process.id())).unwrap();
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("RssAnon:"));
    line.unwrap()
        .trim()
        .trim_end_matches(" kB")
        .parse()
        .unwrap()
}

/// Whether the server resets the connection, rather than ending it when a timer runs out.
async fn is_reset(stream: &mut (impl AsyncRead + Unpin)) -> bool {
    stream.read_to_end(&mut Vec::new()).await.is_err()
}

async fn evictions(server: &Server) -> Option<f64> {
    let series = r#"pushbell_refusals_total{protocol="tcp",reason="input_budget"}"#;
    Admin::of(server).metric(series).await
}

/// Sends `bytes` on so many connections that together they exceed the budget.
async fn assert_exceeds_budget<S: AsyncWrite + Unpin>(
    bytes: &[u8],
    connect: impl AsyncFn(&AppServer) -> S,
) {
    let server = AppServer::with(Backend::Sqlite, &[SMALL_BUDGET, ADMIN].concat()).await;
    let mut streams = Vec::new();
    for _ in 0..1_300_000 / bytes.len() {
        let mut stream = connect(&server).await;
        let _ = stream.write_all(bytes).await;
        let _ = stream.flush().await;
        streams.push(stream);
    }
    eventually("one is evicted", async || {
        evictions(&server).await.is_some()
    })
    .await;
    get(&server.url("/health")).send().await.is(200);
}

#[tokio::test]
async fn a_socket_gives_its_buffer_back_after_a_large_frame() {
    let server = Server::start().await;
    let (before, mut phones) = (resident_kilobytes(&server), Vec::new());
    for _ in 0..40 {
        let mut phone = server.phone().await;
        phone.send(format!("{{{}}}", " ".repeat(1_000_000))).await;
        assert_eq!(phone.receive().await, json!({}));
        phones.push(phone);
    }
    let growth = resident_kilobytes(&server).saturating_sub(before);
    assert!(growth < 20_000, "40 idle sockets hold {growth} kB");
}

#[tokio::test]
async fn beyond_the_budget_the_socket_with_the_most_unfinished_input_is_dropped() {
    let server = Server::with(Backend::Sqlite, SMALL_BUDGET).await;
    let (mut small, mut large) = (server.phone().await, server.phone().await);
    let first_fragment = |length: usize| {
        let header = [&[0x01, 0xfe][..], &(length as u16).to_be_bytes(), &[0; 4]].concat();
        [header, vec![b' '; length]].concat()
    };
    small
        .socket
        .get_mut()
        .write_all(&first_fragment(1_000))
        .await
        .unwrap();

    // Fragments with Pings between them, so that neither a frame's end nor a reply counts as finished.
    let mut fragment = first_fragment(60_000);
    // Either a write or the next read sees the reset, but not both.
    let mut has_failed = false;
    for _ in 0..17 {
        has_failed |= large.socket.get_mut().write_all(&fragment).await.is_err();
        has_failed |= large.socket.send(Frame::Ping("".into())).await.is_err();
        fragment[0] = 0x00;
    }

    assert!(has_failed || soon("a reset", is_reset(large.socket.get_mut())).await);
    let last_fragment = [0x80, 0x82, 0, 0, 0, 0, b'{', b'}'];
    small
        .socket
        .get_mut()
        .write_all(&last_fragment)
        .await
        .unwrap();
    assert_eq!(small.receive().await, json!({}));
}

#[tokio::test]
async fn the_budget_covers_unfinished_input_on_every_protocol() {
    let http = async |server: &AppServer| TcpStream::connect(server.address()).await.unwrap();
    let tls = async |server: &AppServer| TcpStream::connect(server.ppns.address()).await.unwrap();
    let padded = |start: &[u8], padding| [start, &vec![b'x'; padding]].concat();
    let post = b"POST /1/push HTTP/1.1\r\nhost: x\r\ncontent-length: 65000\r\n\r\n";

    assert_exceeds_budget(&padded(b"GET / HTTP/1.1\r\nx: ", 15_000), http).await;
    assert_exceeds_budget(&padded(post, 60_000), http).await;
    assert_exceeds_budget(&padded(&[22, 3, 1, 0x40, 0], 15_000), tls).await;
    assert_exceeds_budget(&padded(b"{", 8_000), async |server| {
        server.stranger().await.0
    })
    .await;
    let frame = padded(&[2, 0, 0, 0xff, 3, 2, 0xff, 0], 60_000);
    assert_exceeds_budget(&frame, async |server| server.provider_of(None).await.0).await;
}

#[tokio::test]
async fn the_budget_covers_the_streams_of_one_http_2_connection() {
    let server = Server::with(Backend::Sqlite, &[SMALL_BUDGET, ADMIN].concat()).await;
    let mut stream = TcpStream::connect(server.address()).await.unwrap();
    let frame = |kind: u8, flags: u8, id: u32, payload: &[u8]| {
        let length = (payload.len() as u32).to_be_bytes();
        [&length[1..], &[kind, flags], &id.to_be_bytes(), payload].concat()
    };
    // In HPACK: POST, http, an authority, and a path of 127 + 115 * 128 bytes.
    let path = format!("{:x<14847}", "/1/push?");
    let head = [
        &[0x83, 0x86, 0x01, 1, b'x', 0x04, 127, 0x80, 115],
        path.as_bytes(),
    ]
    .concat();
    let mut bytes = [
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n",
        &frame(4, 0, 0, &[])[..],
    ]
    .concat();
    bytes.extend((0..100).flat_map(|number| frame(1, 4, 2 * number + 1, &head)));

    let _ = stream.write_all(&bytes).await;

    eventually("it is evicted", async || evictions(&server).await.is_some()).await;
}

#[tokio::test]
async fn finished_input_does_not_count_against_the_budget() {
    let flags = [SMALL_BUDGET, ADMIN, &["--max-channel-rate", "0"]].concat();
    let server = AppServer::with(Backend::Sqlite, &flags).await;
    let (mut browser, mut endpoint, token) = server.app_subscriber().await;
    let keeps_connections = || http_client().pool_max_idle_per_host(1);
    for client in [
        keeps_connections(),
        keeps_connections().http2_prior_knowledge(),
    ] {
        endpoint.http = client.build().unwrap();
        for _ in 0..250 {
            endpoint.push([0; 5_000]).accepted().await;
            let padded =
                json!({ "messageType": "ack", "updates": [], "padding": "x".repeat(5_000) });
            browser.send(padded).await;
            browser.take().await;
        }
    }
    let text = "x".repeat(1_900);
    server
        .provide((0..700).map(|id| crate::support::Frame::alert(id, &token, &text)))
        .await;

    assert_eq!(evictions(&server).await, None);
}

#[tokio::test]
async fn a_quiet_channel_gets_a_turn_while_others_are_never_acked() {
    let server = Server::start().await;
    let (mut browser, quiet) = server.subscriber().await;
    let mut noisy = Vec::new();
    for _ in 0..5 {
        noisy.push(browser.subscribe().await);
    }
    for endpoint in &noisy {
        join_all((0..110).map(|_| endpoint.push("noise").accepted())).await;
    }

    for (text, reconnects) in [("live", false), ("stored", true)] {
        if reconnects {
            browser.go_offline().await;
        }
        quiet.push(text).accepted().await;
        if reconnects {
            browser.reconnect().await;
        }
        // With fewer than the unacked ones' first repeats before it.
        let mut frames = Vec::new();
        while frames
            .last()
            .is_none_or(|last: &Notification| last.text() != text)
        {
            frames.push(browser.peek().await);
            assert!(frames.len() < 410);
        }
        browser.ack(frames.last().unwrap()).await;
    }
}

/// The server finds the hello and the end of its stream together, as after a stall.
async fn say_hello_and_leave(server: &Server, uaid: &str) {
    let mut late = Device::connect(&server.socket_url("/v1/")).await;
    server.process.stall().await;
    late.send(json!({ "messageType": "hello", "uaid": uaid, "channelIDs": [] }))
        .await;
    late.socket.get_mut().shutdown().await.unwrap();
    server.process.signal("CONT");
    soon("the end", is_reset(late.socket.get_mut())).await;
}

#[tokio::test]
async fn a_hello_whose_client_has_gone_does_not_evict_the_live_socket() {
    let server = Server::start().await;
    let mut phone = server.phone().await;
    let endpoint = phone.subscribe().await;

    say_hello_and_leave(&server, &phone.uaid).await;

    endpoint.put("version=1").send().await.is(200);
    phone.take().await;
}

#[tokio::test]
async fn a_hello_whose_client_has_gone_does_not_evict_the_live_socket_on_another_node() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let first = Node::start(database.url(), "all", &[]).await;
    let second = Node::start(database.url(), "all", &[]).await;
    let mut phone = first.phone().await;
    let endpoint = phone.subscribe().await;

    say_hello_and_leave(&second, &phone.uaid).await;

    second
        .serving(&endpoint)
        .put("version=1")
        .send()
        .await
        .is(200);
    phone.take().await;
}

#[tokio::test]
async fn a_ppns_handshake_whose_client_has_gone_does_not_evict_the_live_connection() {
    let server = AppServer::start().await;
    let (mut live, mut late) = (server.thing("lamp").await, server.stranger().await);
    let handshake = json!({ "oauth_key": server.app.get("app_id"), "installation_id": "lamp" });

    server.process.stall().await;
    late.write(format!("{handshake}\n")).await;
    late.write("{}\n").await;
    late.0.shutdown().await.unwrap();
    server.process.signal("CONT");
    soon("the end", is_reset(&mut late.0)).await;

    server.alert("lamp", "on").await;
    assert_eq!(live.alert().await, "on");
}

#[tokio::test]
async fn a_flood_of_pings_gets_few_answers_and_keeps_its_socket() {
    let server = Server::start().await;
    let mut phone = server.phone().await;
    for _ in 0..1_000 {
        phone.send("{}").await;
    }
    let (mut frame, mut answers) = (phone.register("mail", None).await, 0);
    while frame == json!({}) {
        (frame, answers) = (phone.receive().await, answers + 1);
    }
    assert_eq!(frame["status"], 200);
    assert!((1..60).contains(&answers), "{answers}");
}

#[tokio::test]
async fn forwarding_headers_from_an_untrusted_peer_bring_one_warning() {
    for (flags, warnings) in [(&[][..], 1), (&["--trusted-proxy", "127.0.0.1"], 0)] {
        let server = Server::with(Backend::Sqlite, flags).await;
        for header in ["x-forwarded-for", "x-real-ip", "forwarded"] {
            get(&server.url("/status"))
                .header(header, "192.0.2.1")
                .send()
                .await
                .is(200);
        }
        let log = server.process.stderr();
        assert_eq!(
            log.matches("add --trusted-proxy 127.0.0.1").count(),
            warnings,
            "{log}"
        );
    }
}

#[tokio::test]
async fn private_metrics_need_the_token_on_loopback_too() {
    let server = Server::with(Backend::Sqlite, &[ADMIN, &["--private-metrics"]].concat()).await;
    let admin = Admin::of(&server);
    let scrape = || get(&format!("{}metrics", admin.url));
    scrape().send().await.is(401);
    let bearer = format!("Bearer {}", admin.token);
    scrape()
        .header("authorization", bearer)
        .send()
        .await
        .is(200);
}
