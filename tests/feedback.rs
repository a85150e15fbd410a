//! APNs's feedback service.

use std::io::ErrorKind;

use reqwest::Method;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

on_both_databases!(feedback_lists_unregistered_tokens_until_it_has_been_read);

async fn feedback_lists_unregistered_tokens_until_it_has_been_read(backend: Backend) {
    let mut server = AppServer::on(backend).await;
    let other = App::create(&server, "other", &[]).await;
    let (mut browser, endpoint, unregistered) = server.app_subscriber().await;
    browser.unregister(&endpoint.channel).await;
    let installation = server.install("deleted", json!({})).await;
    let path = format!(
        "/1/installations/{}",
        installation["objectId"].as_str().unwrap()
    );
    server
        .parse("master_key", Method::DELETE, &path, Value::Null)
        .send()
        .await
        .is(200);
    let deleted = installation["deviceToken"].as_str().unwrap();
    let (mut thing, live) = (server.thing("lamp").await, server.token_of("lamp").await);
    assert_eq!(server.read_feedback(&server.app).await, []);

    let before = unix_time();
    server
        .provide(
            [&unregistered, deleted, &unregistered, &live]
                .map(|token| Frame::alert(1, token, "hello")),
        )
        .await;
    assert_eq!(thing.alerts().await, ["hello"]);
    server.kill_and_restart().await;

    assert_no_feedback(&server, None).await;
    assert_eq!(server.read_feedback(&other).await, []);
    let mut listed = server.read_feedback(&server.app).await;
    assert!(
        listed
            .iter()
            .all(|(_, time)| (before..=unix_time()).contains(time)),
        "{listed:?}"
    );
    listed.sort_by_key(|(token, _)| *token != unregistered);
    assert_eq!(
        Vec::from_iter(listed.iter().map(|(token, _)| token)),
        [&unregistered, deleted]
    );
    assert_eq!(server.read_feedback(&server.app).await, []);

    // Coming back gives a new token, and the old one stays dead.
    assert_ne!(server.token_of("deleted").await, deleted);
    server.provide([Frame::alert(1, deleted, "again")]).await;
    assert_eq!(server.read_feedback(&server.app).await.len(), 1);
}

#[tokio::test]
async fn feedback_is_kept_for_a_reader_whose_connection_broke() {
    let server = AppServer::with(Backend::Sqlite, &["--log", "debug"]).await;
    let (mut browser, endpoint, token) = server.app_subscriber().await;
    browser.unregister(&endpoint.channel).await;
    server.provide([Frame::alert(1, &token, "in vain")]).await;

    for (attempt, is_reset) in [true, false].into_iter().enumerate() {
        let Provider(broken) = server.feedback_reader(Some(&server.app)).await;
        if is_reset {
            broken.get_ref().0.set_zero_linger().unwrap();
        }
        drop(broken);
        // A reset can arrive before the server has read the end of the handshake.
        let failures = || {
            let log = server.process.stderr();
            let count = |text| log.matches(text).count();
            count("feedback list was not delivered") + count("TLS handshake failed")
        };
        eventually("the server has noticed", async || failures() > attempt).await;
    }

    // One that hangs up after reading it all has had it.
    let mut reader = server.feedback_reader(Some(&server.app)).await;
    reader.0.shutdown().await.unwrap();
    assert_eq!(hex::encode(&reader.rest().await[6..]), token);
    drop(reader);
    eventually("it is cleared", async || {
        server.read_feedback(&server.app).await.is_empty()
    })
    .await;
}

/// A reset, since a clean close would read as an empty list.
pub(crate) async fn assert_no_feedback(server: &AppServer, app: Option<&App>) {
    let read = soon(
        "a reset",
        server.feedback_reader(app).await.0.read(&mut [0]),
    )
    .await;
    assert_eq!(read.unwrap_err().kind(), ErrorKind::ConnectionReset);
}
