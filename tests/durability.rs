//! Accepted means stored, and trouble never looks like "gone".

use std::cell::RefCell;
use std::collections::BTreeSet;

use futures_util::future::join_all;
use pushbell_testkit::Postgres;
use reqwest::Method;

use crate::support::*;

on_both_databases!(
    an_accepted_message_survives_a_crash,
    a_message_that_was_sent_but_not_acked_survives_a_crash,
    a_crash_amid_many_senders_loses_nothing_that_was_accepted,
    the_latest_version_survives_a_crash,
    a_clean_stop_saves_acks_and_tells_devices_why,
);

async fn an_accepted_message_survives_a_crash(backend: Backend) {
    let mut server = Server::on(backend).await;
    let (mut browser, endpoint) = server.subscriber().await;
    browser.go_offline().await;
    endpoint.push("train delayed").accepted().await;

    server.kill_and_restart().await;
    browser.reconnect().await;

    assert_eq!(browser.take().await.text(), "train delayed");
    endpoint.push("the URL still works").accepted().await;
    assert_eq!(browser.take().await.text(), "the URL still works");
}

async fn a_message_that_was_sent_but_not_acked_survives_a_crash(backend: Backend) {
    let mut server = Server::on(backend).await;
    let (mut browser, endpoint) = server.subscriber().await;
    endpoint.push("train delayed").accepted().await;
    let before = browser.peek().await;

    server.kill_and_restart().await;
    browser.reconnect().await;

    assert_eq!(browser.take().await, before);
}

async fn a_crash_amid_many_senders_loses_nothing_that_was_accepted(backend: Backend) {
    let server = RefCell::new(Server::on(backend).await);
    let url = server.borrow().socket_url("/");
    let mut browser = Device::connect(&url).await.greeted().await;
    let endpoint = browser.subscribe().await;
    let accepted = RefCell::new(BTreeSet::new());
    let sender = async |sender| {
        for text in (0..50).map(|n| format!("{sender}.{n}")) {
            let Ok(reply) = endpoint.push(text.clone()).try_send().await else {
                break;
            };
            reply.is(201);
            accepted.borrow_mut().insert(text);
            if accepted.borrow().len() == 300 {
                server.borrow_mut().process.kill();
            }
        }
    };
    join_all((0..16).map(sender)).await;

    let (mut server, mut missing) = (server.into_inner(), accepted.into_inner());
    assert!((300..800).contains(&missing.len()));
    server.kill_and_restart().await;
    browser.reconnect().await;
    while !missing.is_empty() {
        missing.remove(&browser.take().await.text());
    }
}

async fn the_latest_version_survives_a_crash(backend: Backend) {
    let mut server = Server::on(backend).await;
    let mut phone = server.phone().await;
    let endpoint = phone.subscribe().await;
    endpoint.put("version=7").send().await.is(200);

    server.kill_and_restart().await;
    phone.reconnect().await;

    assert_eq!(phone.take().await.0["updates"][0]["version"], 7);
}

async fn a_clean_stop_saves_acks_and_tells_devices_why(backend: Backend) {
    let mut server = Server::on(backend).await;
    let (mut browser, endpoint) = server.subscriber().await;
    for text in ["acked", "unacked"] {
        endpoint.push(text).accepted().await;
    }
    let (acked, unacked) = (browser.peek().await, browser.peek().await);
    browser.ack(&acked).await;

    assert!(server.process.terminate().await.success());
    assert_eq!(browser.closed().await.0, 1001);

    server.kill_and_restart().await;
    browser.reconnect().await;
    assert_eq!(browser.take().await, unacked);
}

#[tokio::test]
async fn a_database_outage_never_looks_like_gone() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let server = Server::on(Backend::Postgres(database)).await;
    let Backend::Postgres(database) = &server.backend else {
        unreachable!()
    };
    let (mut connected, endpoint) = server.subscriber().await;
    let (mut away, _) = server.subscriber().await;
    away.go_offline().await;
    let mut poller = Poller::new(&server);
    poller.register("mail").await;
    endpoint.push("acked during the outage").accepted().await;
    let notification = connected.peek().await;
    let get = async |path| {
        endpoint
            .at(&server.url(path))
            .request(Method::GET)
            .send()
            .await
    };

    database.go_down().await;
    connected.ack(&notification).await;
    for request in [
        endpoint.push("refused"),
        endpoint.put("version=1"),
        poller.get("/update/"),
        poller.get("/register/news"),
    ] {
        let reply = request.send().await.refused(503, 201, "retry later");
        assert_eq!(reply.header("retry-after"), "5");
    }
    assert_eq!(
        connected.register(&endpoint.channel, None).await["status"],
        500
    );
    assert_eq!(connected.unregister(&endpoint.channel).await["status"], 500);
    let mut returning = Device::connect(&server.socket_url("/")).await;
    returning
        .send(json!({ "messageType": "hello", "uaid": away.uaid }))
        .await;
    assert_eq!(returning.closed().await.0, 1011);
    assert_eq!(get("/health").await.is(503).json()["status"], "ERROR");
    get("/__lbheartbeat__").await.is(200);

    database.come_back().await;
    endpoint.push("after").accepted().await;
    assert_eq!(connected.take().await.text(), "after");
    connected.reconnect().await;
    connected.assert_nothing_waits().await;
    away.reconnect().await;
}

#[tokio::test]
async fn a_database_restart_between_requests_goes_unnoticed() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let server = Server::on(Backend::Postgres(database)).await;
    let Backend::Postgres(database) = &server.backend else {
        unreachable!()
    };
    let (mut browser, endpoint) = server.subscriber().await;

    database.go_down().await;
    database.come_back().await;

    endpoint.push("first try").accepted().await;
    assert_eq!(browser.take().await.text(), "first try");
}

#[tokio::test]
async fn a_commit_whose_answer_is_lost_still_reaches_the_device() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let link = Link::to(database.url()).await;
    let server = Server::with(Backend::Sqlite, &["--database", link.url.as_str()]).await;
    let mut phone = server.phone().await;
    let endpoint = phone.subscribe().await;

    eventually(
        "the fault hits this commit, not the health probe's",
        async || {
            link.sabotage(Fault::LoseAnswer);
            endpoint.put("version=5").send().await.status == 503
        },
    )
    .await;
    endpoint.put("version=5").send().await.is(200);

    assert_eq!(phone.take().await.0["updates"][0]["version"], 5);
}

#[tokio::test]
async fn a_connection_that_dies_in_a_transaction_does_not_keep_its_locks() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let link = Link::to(database.url()).await;
    let server = Server::with(Backend::Sqlite, &["--database", link.url.as_str()]).await;
    let (mut browser, endpoint) = server.subscriber().await;

    link.sabotage_push(Fault::LoseCommit, &endpoint, "lost", &mut browser)
        .await;

    eventually("writes resume", async || {
        endpoint.push("stored").send().await.status == 201
    })
    .await;
    assert_eq!(browser.take().await.text(), "stored");
}

/// `kill -9` cannot show this, since the kernel keeps what was written but not synced.
#[tokio::test]
async fn the_log_is_synced_between_the_request_and_its_201() {
    if std::process::Command::new("strace")
        .arg("-V")
        .output()
        .is_err()
    {
        return pushbell_testkit::skip("strace", "it is not installed");
    }
    // Each call is printed as it returns, with its file's name, and the server stays our child.
    let strace = [
        "strace",
        "-Dfzy",
        "-o",
        "trace",
        "-e",
        "trace=recvfrom,writev,pwrite64,fsync,fdatasync",
    ];
    let server = Server::under(&strace, Backend::Sqlite, &[]).await;
    let (_browser, endpoint) = server.subscriber().await;

    endpoint.push("to a connected device").accepted().await;

    let trace = || std::fs::read_to_string(server.folder().join("trace")).unwrap();
    eventually("strace has caught up", async || {
        trace().contains("HTTP/1.1 201")
    })
    .await;
    let trace = trace();
    let between = &trace[trace.find("POST /push/").unwrap()..trace.find("HTTP/1.1 201").unwrap()];
    let on_the_log: Vec<_> = between
        .lines()
        .filter(|call| call.contains("pushbell.db-wal>"))
        .collect();
    assert!(
        matches!(on_the_log[..], [first, .., last] if first.contains("pwrite64(") && last.contains("sync(")),
        "{between}"
    );
}
