//! The listener: HTTP versions, CORS, health and bounds.

use reqwest::{Method, Version};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::*;

on_both_databases!(the_health_routes_answer);

async fn the_health_routes_answer(backend: Backend) {
    let server = Server::on(backend).await;
    let get = async |path| {
        Endpoint::new("", &server.url(path))
            .request(Method::GET)
            .send()
            .await
            .is(200)
    };
    let version = env!("CARGO_PKG_VERSION");
    for path in ["/health", "/__heartbeat__", "/status"] {
        assert_eq!(
            get(path).await.json(),
            json!({ "status": "OK", "version": version })
        );
    }
    assert_eq!(get("/__lbheartbeat__").await.body, "");
    assert_eq!(get("/__version__").await.json()["version"], version);
}

#[tokio::test]
async fn the_plain_port_speaks_http_2_as_well() {
    let server = Server::start().await;
    let (mut browser, mut endpoint) = server.subscriber().await;
    endpoint.http = http_client().http2_prior_knowledge().build().unwrap();
    assert_eq!(
        endpoint.push("over h2c").accepted().await.version,
        Version::HTTP_2
    );
    assert_eq!(browser.take().await.text(), "over h2c");
}

#[tokio::test]
async fn any_page_may_send_and_read_the_answer() {
    let server = Server::start().await;
    let (_browser, endpoint) = server.subscriber().await;
    let from_page = |push: Push| push.header("origin", "https://app.example").send();

    let preflight = endpoint
        .request(Method::OPTIONS)
        .header("access-control-request-method", "POST");
    let preflight =
        from_page(preflight.header("access-control-request-headers", "authorization,ttl"))
            .await
            .is(200);
    assert_eq!(
        preflight.header("access-control-allow-headers"),
        "authorization,ttl"
    );
    assert_eq!(
        preflight.header("access-control-allow-methods"),
        "GET,POST,PUT,DELETE"
    );

    for push in [
        endpoint.push("x"),
        endpoint.push("x").without("ttl"),
        endpoint.at(&server.url("/nowhere")).push("x"),
    ] {
        let reply = from_page(push).await;
        assert_eq!(reply.header("access-control-allow-origin"), "*");
        assert_contains(reply.header("access-control-expose-headers"), "location");
    }
}

#[tokio::test]
async fn a_peer_that_never_finishes_a_request_is_dropped() {
    let tls = Port::reserve();
    let server = Server::with(
        Backend::Sqlite,
        &[
            "--peer-timeout",
            "100ms",
            "--tls-listen",
            &tls.address().to_string(),
        ],
    )
    .await;
    let stall = async |address, start: &str| {
        let mut stream = TcpStream::connect(address).await.unwrap();
        stream.write_all(start.as_bytes()).await.unwrap();
        // A reset ends the stream as well as anything.
        let _ = soon("the end of the stream", stream.read_to_end(&mut Vec::new())).await;
        assert_eq!(stream.read(&mut [0]).await.unwrap_or(0), 0);
    };
    let plain = server.address();
    tokio::join!(
        stall(plain, ""),
        stall(plain, "PRI * HT"),
        stall(plain, "POST / HTTP/1.1\r\nHo"),
        stall(tls.address(), "")
    );
}
