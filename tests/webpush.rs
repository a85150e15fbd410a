//! Headers and bodies as HTTP clients send them.

use reqwest::Method;

use crate::support::*;

on_both_databases!(
    bodies_arrive_unchanged_live_or_stored,
    aesgcm_headers_are_relayed_in_order_and_unquoted
);

#[tokio::test]
async fn a_push_is_answered_and_delivered_as_autopush_would() {
    let server = Server::start().await;
    let (mut browser, endpoint) = server.subscriber().await;
    let reply = endpoint
        .push([0xfb, 0xff])
        .header("urgency", "High")
        .accepted()
        .await;
    let id = reply
        .header("location")
        .strip_prefix(&server.url("/m/"))
        .unwrap();
    assert_eq!((reply.body.as_str(), reply.header("ttl")), ("", "60"));

    let frame = json!({
        "messageType": "notification", "channelID": endpoint.channel, "version": id,
        "data": "-_8", "headers": { "encoding": "aes128gcm" },
    });
    assert_eq!(browser.take().await.0, frame);
}

#[tokio::test]
async fn an_empty_push_has_neither_data_nor_headers() {
    let server = Server::start().await;
    let (mut browser, endpoint) = server.subscriber().await;
    for push in [
        endpoint.push(""),
        endpoint.push("").without("content-encoding"),
    ] {
        push.accepted().await;
        let Notification(frame) = browser.take().await;
        assert_eq!((frame.get("data"), frame.get("headers")), (None, None));
    }
}

#[tokio::test]
async fn a_put_with_a_ttl_is_web_push() {
    let server = Server::start().await;
    let (mut browser, endpoint) = server.subscriber().await;
    let put = || {
        endpoint
            .request(Method::PUT)
            .body("version=1")
            .header("content-encoding", "AES128GCM")
    };
    put().send().await.refused(400, 111, "add a TTL header");
    put().header("ttl", "60").accepted().await;
    assert_eq!(browser.take().await.text(), "version=1");
}

#[tokio::test]
async fn a_long_ttl_is_shortened_and_the_reply_says_so() {
    let server = Server::start().await;
    let (_browser, endpoint) = server.subscriber().await;
    for (asked, given) in [
        ("2419200", "2419200"),
        ("2592001", "2592000"),
        (&"9".repeat(40), "2592000"),
        ("007", "7"),
    ] {
        assert_eq!(
            endpoint
                .push("x")
                .header("ttl", asked)
                .accepted()
                .await
                .header("ttl"),
            given
        );
    }
}

async fn bodies_arrive_unchanged_live_or_stored(backend: Backend) {
    let server = Server::on(backend).await;
    let (mut browser, endpoint) = server.subscriber().await;
    let bytes = |length| (0..=255).cycle().take(length).collect();
    let bodies: [Vec<u8>; 5] = [
        br#"{"plain": "JSON"}"#.into(),
        bytes(1),
        bytes(4096),
        bytes(4097),
        bytes(5632),
    ];
    for body in &bodies {
        endpoint.push(body.clone()).accepted().await;
        assert_eq!(browser.peek().await.bytes(), *body);
    }
    browser.reconnect().await;
    for body in &bodies {
        assert_eq!(browser.take().await.bytes(), *body);
    }
}

async fn aesgcm_headers_are_relayed_in_order_and_unquoted(backend: Backend) {
    let server = Server::on(backend).await;
    let (mut browser, endpoint) = server.subscriber().await;
    for (encryption, crypto_key, relayed_encryption, relayed_key) in [
        (r#"salt="S==""#, r#"dh="D=""#, "salt=S", "dh=D"),
        ("salt=S==", "dh=D=", "salt=S", "dh=D"),
        (
            r#"keyid="http://example.org/k";salt=S"#,
            r#"keyid="http://example.org/k";dh=AAECAwQFBgcICQoLDA0ODw"#,
            "keyid=http://example.org/k;salt=S",
            "keyid=http://example.org/k;dh=AAECAwQFBgcICQoLDA0ODw",
        ),
        (
            "Salt = a+b/ ; rs=4096;",
            " DH=c/d+ ",
            "salt=a-b_;rs=4096",
            "dh=c_d-",
        ),
        (
            "keyid=b;salt=S",
            "keyid=a;dh=A, keyid=b;dh=B",
            "keyid=b;salt=S",
            "keyid=a;dh=A,keyid=b;dh=B",
        ),
        ("salt=S", "p256ecdsa=K,dh=D", "salt=S", "dh=D"),
    ] {
        let push = endpoint.push("x").header("content-encoding", "aesgcm");
        push.header("encryption", encryption)
            .header("crypto-key", crypto_key)
            .accepted()
            .await;
        let headers = json!({ "encoding": "aesgcm", "encryption": relayed_encryption, "crypto_key": relayed_key });
        assert_eq!(browser.peek().await.0["headers"], headers);
        browser.reconnect().await;
        assert_eq!(browser.take().await.0["headers"], headers);
    }
}
