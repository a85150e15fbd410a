//! A bad request gets an error that says what to do, and stores nothing.

use reqwest::Method;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::*;

#[tokio::test]
async fn each_bad_header_is_named() {
    let server = Server::start().await;
    let (mut browser, endpoint) = server.subscriber().await;
    let push = || endpoint.push("x");
    let aesgcm = || push().header("content-encoding", "aesgcm");
    for (request, errno, advice) in [
        (push().without("ttl"), 111, "add a TTL header"),
        (push().header("ttl", "abc"), 111, "whole number"),
        (push().header("ttl", ""), 111, "whole number"),
        (push().header("ttl", "1.5"), 111, "whole number"),
        (push().header("ttl", [0xff]), 111, "whole number"),
        (push().another("ttl", "0"), 111, "one whole number"),
        (push().header("ttl", "-1"), 114, "negative"),
        (push().header("topic", "x".repeat(33)), 113, "1 to 32"),
        (push().header("topic", "no spaces"), 113, "1 to 32"),
        (push().header("urgency", "asap"), 120, "very-low"),
        (
            push().header("urgency", "low").another("urgency", "high"),
            120,
            "one of",
        ),
        (
            push().without("content-encoding"),
            110,
            "Content-Encoding: aes128gcm",
        ),
        (
            push().header("content-encoding", "gzip"),
            110,
            "aes128gcm or aesgcm",
        ),
        (
            push().header("encryption", "salt=S"),
            110,
            "label the body aesgcm",
        ),
        (
            push().header("crypto-key", "dh=D"),
            110,
            "label the body aesgcm",
        ),
        (aesgcm(), 110, "salt="),
        (
            push().header("crypto-key", "x".repeat(513)),
            110,
            "512 bytes",
        ),
        (
            aesgcm().header("encryption", "salt=not base64"),
            110,
            "salt=",
        ),
        (
            aesgcm()
                .header("encryption", "salt=S")
                .header("crypto-key", "keyid=k"),
            110,
            "dh=",
        ),
    ] {
        request.send().await.refused(400, errno, advice);
    }
    browser.assert_nothing_waits().await;
}

#[tokio::test]
async fn a_body_over_the_limit_is_told_the_limit() {
    let server = Server::start().await;
    let (mut browser, endpoint) = server.subscriber().await;
    endpoint
        .push(vec![0; 5633])
        .send()
        .await
        .refused(413, 104, "5632 bytes");
    browser.assert_nothing_waits().await;
}

/// A sender that writes its whole request before it reads must still get the answer.
#[tokio::test]
async fn a_huge_body_is_answered_rather_than_reset() {
    let server = Server::start().await;
    let (_browser, endpoint) = server.subscriber().await;
    let body = "x".repeat(8_000_000);
    let head = format!(
        "POST {} HTTP/1.1\r\nHost: x\r\nTTL: 1\r\nContent-Length: {}\r\n\r\n",
        endpoint.url,
        body.len()
    );
    assert_contains(
        &exchange(&server, &(head + &body)).await,
        "413 Payload Too Large",
    );
}

#[tokio::test]
async fn a_url_that_was_never_issued_is_404() {
    let server = Server::start().await;
    let (_browser, endpoint) = server.subscriber().await;
    let other_server = Server::start().await;
    let foreign = other_server
        .subscriber()
        .await
        .1
        .url
        .replace(&other_server.url(""), &server.url(""));
    let cut_short = endpoint.url[..endpoint.url.len() - 4].to_owned();
    for url in [
        foreign,
        cut_short,
        server.url("/push/%ff%00"),
        server.url("/push/"),
        server.url("/wpush/v1/x"),
    ] {
        endpoint
            .at(&url)
            .push("x")
            .send()
            .await
            .refused(404, 102, "never issued");
        endpoint
            .at(&url)
            .put("version=1")
            .send()
            .await
            .refused(404, 102, "never issued");
    }
    let not_a_message = endpoint.url.replace("/push/", "/m/");
    endpoint
        .at(&not_a_message)
        .request(Method::DELETE)
        .send()
        .await
        .refused(404, 102, "never issued");
}

#[tokio::test]
async fn a_wrong_method_is_told_the_right_ones() {
    let server = Server::start().await;
    let (_browser, endpoint) = server.subscriber().await;
    let reply = endpoint.request(Method::GET).send().await.is(405);
    assert_eq!(
        (reply.header("allow"), &reply.json()["code"]),
        ("POST,PUT", &json!(405))
    );
    assert_contains(
        &endpoint
            .at(&server.url("/"))
            .request(Method::GET)
            .send()
            .await
            .is(426)
            .body,
        "WebSocket",
    );
}

#[tokio::test]
async fn broken_http_disturbs_nobody() {
    let server = Server::start().await;
    let (mut browser, endpoint) = server.subscriber().await;
    let post = format!(
        "POST {} HTTP/1.1\r\nHost: x\r\nTTL: 60\r\nContent-Encoding: aes128gcm\r\n",
        endpoint.url
    );
    for (request, status) in [
        ("\0\u{1}nonsense\r\n\r\n".to_owned(), "400 Bad Request"),
        (
            format!("{post}Transfer-Encoding: chunked\r\n\r\nzz\r\n"),
            "badly chunked",
        ),
        (
            format!(
                "{post}Transfer-Encoding: chunked\r\n\r\n2000\r\n{}\r\n0\r\n\r\n",
                "x".repeat(0x2000)
            ),
            "5632 bytes",
        ),
        (
            format!("{post}X-Padding: {}\r\n\r\n", "x".repeat(100_000)),
            "431 Request Header Fields Too Large",
        ),
    ] {
        assert_contains(&exchange(&server, &request).await, status);
    }
    let mut cut_off = TcpStream::connect(server.address()).await.unwrap();
    cut_off
        .write_all(format!("{post}Content-Length: 10\r\n\r\nhalf").as_bytes())
        .await
        .unwrap();
    cut_off.shutdown().await.unwrap();
    soon(
        "the end of the stream",
        cut_off.read_to_end(&mut Vec::new()),
    )
    .await
    .unwrap();
    browser.assert_nothing_waits().await;
}

async fn exchange(server: &Server, request: &str) -> String {
    let mut stream = TcpStream::connect(server.address()).await.unwrap();
    stream.write_all(request.as_bytes()).await.unwrap();
    let mut response = String::new();
    soon("a response", stream.read_to_string(&mut response))
        .await
        .unwrap();
    response
}
