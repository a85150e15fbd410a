//! Limits on rates and connections, and running out of descriptors or disk.

use std::io::ErrorKind;
use std::net::SocketAddr;

use futures_util::future::join_all;
use reqwest::Method;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio_tungstenite::connect_async;
use tokio_tungstenite::tungstenite::Error as SocketError;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;

use crate::apns_http::{assert_reason, post};
use crate::support::*;

/// Repeats a request until it is refused, which at one a second takes only a few.
async fn first_refusal(request: impl Fn() -> Push) -> Reply {
    let replies = join_all((0..30).map(|_| request().send())).await;
    replies
        .into_iter()
        .find(|reply| reply.status == 429)
        .expect("one is refused")
}

async fn assert_reset(address: SocketAddr) {
    let read = async { TcpStream::connect(address).await?.read(&mut [0]).await };
    assert_eq!(
        soon("a reset", read).await.unwrap_err().kind(),
        ErrorKind::ConnectionReset
    );
}

#[tokio::test]
async fn a_channel_that_is_sent_to_too_fast_gets_429_and_its_neighbour_does_not() {
    let server = AppServer::with(
        Backend::Sqlite,
        &["--max-channel-rate", "1", "--max-channel-burst", "3"],
    )
    .await;
    let (mut browser, noisy, token) = server.app_subscriber().await;
    let quiet = browser.subscribe().await;
    server.install("lamp", json!({})).await;

    for _ in 0..3 {
        noisy.push("within the burst").accepted().await;
    }
    let refusal = first_refusal(|| noisy.push("flood"))
        .await
        .refused(429, 130, "too fast");
    assert_eq!(refusal.header("retry-after"), "1");
    first_refusal(|| noisy.put("version=1"))
        .await
        .refused(429, 130, "too fast");
    assert_reason(
        first_refusal(|| post(&server, Some(&server.app), &token, "{}")).await,
        429,
        "TooManyRequests",
    );
    first_refusal(|| server.parse_push(json!({ "where": {}, "data": {} })))
        .await
        .failed(429, 155, "too fast");

    quiet.push("unharmed").accepted().await;
    eventually("the noisy one may send again", async || {
        noisy.push("later").send().await.status == 201
    })
    .await;
}

#[tokio::test]
async fn an_address_s_rate_applies_to_the_client_that_a_trusted_proxy_names() {
    let limit = ["--max-address-rate", "1"];
    let server = Server::with(
        Backend::Sqlite,
        &[&limit[..], &["--trusted-proxy", "127.0.0.1,10.0.0.0/8"]].concat(),
    )
    .await;
    let get = |server: &Server, path: &str, hops: &str| {
        Endpoint::new("", &server.url(path))
            .request(Method::GET)
            .header("x-forwarded-for", hops)
    };

    // What a client puts in front cannot give it a fresh allowance.
    let forged = || format!("203.0.113.{}, 192.0.2.1, 10.1.2.3", fastrand::u8(..));
    first_refusal(|| get(&server, "/status", &forged()))
        .await
        .refused(429, 130, "this address");
    first_refusal(|| get(&server, "/1/push", "192.0.2.1:4711"))
        .await
        .failed(429, 155, "too many");
    assert_reason(
        first_refusal(|| get(&server, "/3/device/00", "192.0.2.1")).await,
        429,
        "TooManyRequests",
    );
    first_refusal(|| {
        get(
            &server,
            "/status",
            &format!("2001:db8::{:x}", fastrand::u16(..)),
        )
    })
    .await;
    for other in ["192.0.2.2", "2001:db8:0:1::1"] {
        get(&server, "/status", other).send().await.is(200);
    }

    let trusts_nobody = Server::with(Backend::Sqlite, &limit).await;
    for _ in 0..30 {
        get(&trusts_nobody, "/status", "192.0.2.1")
            .send()
            .await
            .is(200);
    }
}

#[tokio::test]
async fn websockets_count_against_the_address_that_a_trusted_proxy_names() {
    let server = Server::with(
        Backend::Sqlite,
        &[
            "--max-address-connections",
            "2",
            "--trusted-proxy",
            "127.0.0.0/8",
            "--peer-timeout",
            "1d",
        ],
    )
    .await;
    let connect = async |client: &str| {
        let mut request = server.socket_url("/").into_client_request().unwrap();
        request
            .headers_mut()
            .insert("x-forwarded-for", client.parse().unwrap());
        connect_async(request).await
    };
    let (first, _second) = (
        connect("192.0.2.1").await.unwrap(),
        connect("192.0.2.1").await.unwrap(),
    );

    assert!(
        matches!(connect("192.0.2.1").await, Err(SocketError::Http(reply)) if reply.status() == 429)
    );
    connect("192.0.2.2").await.unwrap();
    drop(first);
    eventually("there is room again", async || {
        connect("192.0.2.1").await.is_ok()
    })
    .await;
}

#[tokio::test]
async fn the_connection_limit_covers_every_listener_and_refuses_at_once() {
    let mut server = AppServer::with(
        Backend::Sqlite,
        &["--max-connections", "2", "--peer-timeout", "1d"],
    )
    .await;
    let (mut thing, phone) = (server.thing("lamp").await, server.phone().await);

    for address in [
        server.address(),
        server.ppns.address(),
        server.apns.address(),
        server.feedback.address(),
    ] {
        assert_reset(address).await;
    }

    server
        .process
        .says("refusing connections: --max-connections")
        .await;
    thing.assert_nothing_waits().await;
    drop(phone);
    eventually("there is room again", async || {
        connect_async(server.socket_url("/")).await.is_ok()
    })
    .await;
}

#[tokio::test]
async fn the_soft_limit_on_descriptors_is_raised_and_the_hard_one_is_survived() {
    let launcher = [
        "sh",
        "-c",
        r#"ulimit -Sn 40 && ulimit -Hn 164 && exec "$@""#,
        "sh",
    ];
    let mut server = Server::under(&launcher, Backend::Sqlite, &[]).await;
    let mut phones = Vec::new();
    for _ in 0..100 {
        phones.push(server.phone().await);
    }

    assert_reset(server.address()).await;

    server
        .process
        .says("refusing connections: the hard limit on open files")
        .await;
    // The database still has descriptors of its own.
    let endpoint = phones[0].subscribe().await;
    phones.truncate(1);
    eventually("a sender gets in", async || {
        endpoint.put("version=1").try_send().await.is_ok()
    })
    .await;
    assert_eq!(phones[0].take().await.0["updates"][0]["version"], 1);
}

#[tokio::test]
async fn a_full_disk_is_503_and_loses_nothing_that_was_accepted() {
    let Some(disk) = Disk::mount(8) else { return };
    let mut server = disk.server(&[]).await;
    let (mut browser, endpoint) = server.subscriber().await;
    browser.go_offline().await;
    endpoint.push("before").accepted().await;

    disk.fill();
    endpoint
        .push([0; 5_000])
        .send()
        .await
        .refused(503, 201, "retry later");
    server.process.says("disk is full").await;
    browser.reconnect().await;
    assert_eq!(browser.take().await.text(), "before");
    disk.free();

    endpoint.push("after").accepted().await;
    assert_eq!(browser.take().await.text(), "after");
    browser.reconnect().await;
    browser.assert_nothing_waits().await;
}
