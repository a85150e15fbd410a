//! Nodes that share a Postgres and nothing else.

use std::fs;

use futures_util::future::join_all;
use pushbell_testkit::{Postgres, PostgresServer};
use reqwest::Method;

use crate::apns_http::post;
use crate::support::*;

/// So long that only a hint can explain a delivery.
const NO_RESCAN: &[&str] = &["--retry-interval", "1d"];

async fn nodes<const N: usize>(database: &Postgres, roles: [&str; N], flags: &[&str]) -> [Node; N] {
    let started = join_all(roles.map(|role| Node::start(database.url(), role, flags))).await;
    started.try_into().ok().unwrap()
}

async fn get(server: &Server, path: &str) -> Reply {
    crate::support::get(&server.url(path)).send().await
}

#[tokio::test]
async fn nodes_that_start_together_migrate_once_and_share_one_key() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let nodes = nodes(&database, ["all"; 6], &[]).await;

    let keys = nodes
        .each_ref()
        .map(|node| fs::read_to_string(node.data_file("secret.key")).unwrap());
    assert!(
        keys.iter()
            .all(|key| *key == keys[0] && key.lines().count() == 1)
    );
    let (mut browser, endpoint) = nodes[0].subscriber().await;
    for node in &nodes {
        node.serving(&endpoint).push("hello").accepted().await;
        assert_eq!(browser.take().await.text(), "hello");
        assert!(!node.process.stderr().contains("Recovery"));
    }
}

#[tokio::test]
async fn web_push_and_simplepush_work_across_nodes() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let [devices, senders] = nodes(&database, ["connection", "endpoint"], NO_RESCAN).await;
    let (mut browser, mut phone) = (devices.browser().await, devices.phone().await);
    let (issued, web, simple) = {
        let (web, simple) = (browser.subscribe().await, phone.subscribe().await);
        (
            simple.url.clone(),
            senders.serving(&web),
            senders.serving(&simple),
        )
    };

    for ttl in ["60", "0"] {
        web.push(ttl).header("ttl", ttl).accepted().await;
        assert_eq!(browser.take().await.text(), ttl);
    }
    simple.put("version=7").send().await.is(200);
    assert_eq!(phone.take().await.0["updates"][0]["version"], 7);
    simple.push("").header("ttl", "0").accepted().await;
    phone.take().await;

    let created = web
        .at(&senders.url("/groups"))
        .request(Method::POST)
        .send()
        .await
        .json();
    let group = senders.serving(&web.at(created["pushEndpoint"].as_str().unwrap()));
    group
        .put(&format!("op=ADD&url={issued}"))
        .send()
        .await
        .is(200);
    assert_eq!(group.put("body=hello").send().await.json()["notified"], 1);
    assert_eq!(phone.receive().await["updates"][0]["body"], "hello");

    let polled = get(&devices, "/v1/register/news").await.json();
    senders
        .serving(&web.at(polled["pushEndpoint"].as_str().unwrap()))
        .put("version=a")
        .send()
        .await
        .is(200);
    let poll = web
        .at(&devices.url("/v1/update/"))
        .request(Method::GET)
        .header("x-useragent-id", polled["uaid"].as_str().unwrap());
    assert_eq!(
        poll.send().await.json()["updates"],
        json!([{ "channelID": "news", "version": "a" }])
    );
}

#[tokio::test]
async fn ppns_parse_and_apns_work_across_nodes() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let one = AppServer::with(Backend::Postgres(database), NO_RESCAN).await;
    let other = one.second_node().await;
    let (mut thing, token) = (one.thing("lamp").await, other.token_of("lamp").await);

    other.alert("lamp", "Parse").await;
    assert_eq!(thing.alert().await, "Parse");
    other
        .provide([Frame::alert(1, &token, "binary").with(4, [0; 4])])
        .await;
    assert_eq!(thing.alert().await, "binary");
    post(&other, Some(&other.app), &token, r#"{"alert":"HTTP/2"}"#)
        .send()
        .await
        .is(200);
    let last = thing.push().await;
    assert_eq!(last["data"]["alert"], "HTTP/2");

    let mut moved = other.reconnect("lamp", last["time"].clone()).await;
    thing.assert_reset().await;
    one.alert("lamp", "moved").await;
    assert_eq!(moved.alert().await, "moved");
}

#[tokio::test]
async fn a_device_that_reconnects_elsewhere_takes_over_and_its_acks_count() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let nodes = nodes(
        &database,
        ["connection", "connection", "endpoint"],
        NO_RESCAN,
    )
    .await;
    let (mut browser, endpoint) = nodes[0].subscriber().await;
    let endpoint = nodes[2].serving(&endpoint);

    for round in 1..=10 {
        endpoint.push(round.to_string()).accepted().await;
        assert_eq!(browser.take().await.text(), round.to_string());
        let moved = nodes[round % 2].welcome(&browser, "/").await;
        assert_eq!(
            std::mem::replace(&mut browser, moved).closed().await.0,
            4409
        );
    }
}

#[tokio::test]
async fn ttl_0_never_waits_for_a_device_that_has_left_another_node() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let [mut devices, other, senders] = nodes(
        &database,
        ["connection", "connection", "endpoint"],
        NO_RESCAN,
    )
    .await;
    let (mut browser, mut phone) = (devices.browser().await, devices.phone().await);
    let (web, simple) = (
        senders.serving(&browser.subscribe().await),
        senders.serving(&phone.subscribe().await),
    );

    assert!(devices.process.terminate().await.success());
    for endpoint in [&web, &simple] {
        endpoint.push("").header("ttl", "0").accepted().await;
    }

    let (mut browser, mut phone) = (
        other.welcome(&browser, "/").await,
        other.welcome(&phone, "/v1/").await,
    );
    web.push("marker").accepted().await;
    assert_eq!(browser.take().await.text(), "marker");
    simple.put("version=1").send().await.is(200);
    assert_eq!(phone.take().await.0["updates"][0]["version"], 1);
}

#[tokio::test]
async fn a_node_that_was_cut_off_catches_up_and_lets_go_of_devices_that_have_moved() {
    for trouble in [State::Cut, State::Blackhole] {
        let Some(database) = Postgres::create().await else {
            return;
        };
        let [lonely, other] = nodes(&database, ["connection", "all"], NO_RESCAN).await;
        let ((mut stays, endpoint), (mut leaves, _)) =
            (lonely.subscriber().await, lonely.subscriber().await);

        lonely.link.set(trouble);
        other
            .serving(&endpoint)
            .push("while cut off")
            .accepted()
            .await;
        let _moved = other.welcome(&leaves, "/").await;
        lonely.link.set(State::Up);

        assert_eq!(stays.take().await.text(), "while cut off");
        assert_eq!(leaves.closed().await.0, 4409);
    }
}

#[tokio::test]
async fn a_node_closes_the_connections_that_a_blackhole_has_killed() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let [node] = nodes(&database, ["all"], &[]).await;

    node.link.set(State::Blackhole);
    eventually("they are dead", async || node.link.dead_connections() > 0).await;
    node.link.set(State::Up);

    eventually("they are closed", async || {
        get(&node, "/health").await.status == 200 && node.link.dead_connections() == 0
    })
    .await;
}

#[tokio::test]
async fn a_hello_that_resets_a_device_closes_its_socket_on_another_node() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let [one, other] = nodes(&database, ["all"; 2], NO_RESCAN).await;
    let mut old = one.phone().await;
    old.subscribe().await;

    let mut new = Device::connect(&other.socket_url("/v1/")).await;
    new.hello(json!({ "uaid": old.uaid, "channelIDs": ["unknown"] }))
        .await;

    assert_ne!(new.uaid, old.uaid);
    assert_eq!(old.closed().await.0, 4409);
}

#[tokio::test]
async fn a_message_whose_hint_was_never_sent_is_found_by_the_rescan() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let [devices, mut senders] = nodes(
        &database,
        ["connection", "endpoint"],
        &["--retry-interval", "2s"],
    )
    .await;
    let (mut browser, endpoint) = devices.subscriber().await;

    // It commits, but cannot learn that or tell anyone.
    let to = senders.serving(&endpoint);
    senders
        .link
        .sabotage_push(Fault::LoseAnswer, &to, "in doubt", &mut browser)
        .await;
    senders.process.kill();

    assert_eq!(browser.take().await.text(), "in doubt");
}

#[tokio::test]
async fn while_postgres_is_down_nothing_looks_gone_and_afterwards_delivery_resumes() {
    let Some(postgres) = PostgresServer::start() else {
        return;
    };
    let [devices, senders] = join_all(
        ["connection", "endpoint"].map(|role| Node::start(postgres.url(), role, NO_RESCAN)),
    )
    .await
    .try_into()
    .ok()
    .unwrap();
    let ((mut browser, endpoint), (absent, _)) =
        (devices.subscriber().await, devices.subscriber().await);
    let endpoint = senders.serving(&endpoint);
    endpoint.push("acked during the outage").accepted().await;
    let notification = browser.peek().await;

    postgres.crash();
    browser.ack(&notification).await;
    endpoint
        .push("refused")
        .send()
        .await
        .refused(503, 201, "retry later");
    let mut returning = Device::connect(&devices.socket_url("/")).await;
    returning
        .send(json!({ "messageType": "hello", "uaid": absent.uaid }))
        .await;
    assert_eq!(returning.closed().await.0, 1011);
    for node in [&devices, &senders] {
        assert_eq!(
            [
                get(node, "/health").await.status,
                get(node, "/status").await.status
            ],
            [503, 200]
        );
    }
    postgres.restart();

    endpoint.push("first try").accepted().await;
    assert_eq!(browser.take().await.text(), "first try");
    browser.reconnect().await;
    endpoint.push("marker").accepted().await;
    assert_eq!(browser.take().await.text(), "marker");
}

#[tokio::test]
async fn a_stopping_node_closes_its_sockets_in_turn_and_serves_the_rest_meanwhile() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let [mut devices, other] = nodes(&database, ["connection", "all"], NO_RESCAN).await;
    let mut subscribers = Vec::new();
    for _ in 0..100 {
        subscribers.push(devices.subscriber().await);
    }
    let first_has_closed = tokio::sync::watch::Sender::new(false);

    let await_close = async |(browser, endpoint): &mut (Device, Endpoint)| {
        let push = async {
            let _ = first_has_closed
                .subscribe()
                .wait_for(|closed| *closed)
                .await
                .map(drop);
            other
                .serving(endpoint)
                .push("during the drain")
                .accepted()
                .await;
        };
        let listen = async {
            let served = browser.frame().await.is_text();
            first_has_closed.send_replace(true);
            if served {
                assert_eq!(browser.closed().await.0, 1001);
            }
            served
        };
        tokio::join!(push, listen).1
    };
    let (exit, served) = tokio::join!(
        devices.process.terminate(),
        join_all(subscribers.iter_mut().map(await_close))
    );

    assert!(exit.success());
    assert!(
        served.contains(&true) && served.contains(&false),
        "{served:?}"
    );
}

#[tokio::test]
async fn the_other_role_s_requests_get_503_and_its_listeners_are_refused() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let [devices, senders] = nodes(&database, ["connection", "endpoint"], &[]).await;
    let (_, endpoint) = devices.subscriber().await;

    devices
        .serving(&endpoint)
        .push("astray")
        .send()
        .await
        .refused(503, 201, "does not serve that URL");
    get(&devices, "/1/installations")
        .await
        .failed(503, 1, "does not serve that URL");
    for path in ["/", "/v1/", "/v1/register/news"] {
        get(&senders, path)
            .await
            .refused(503, 201, "does not serve that URL");
    }
    get(&senders, "/push/never-issued/").await.is(404);

    let url = database.url();
    for (flags, advice) in [
        (&["--role", "endpoint"][..], "they need --database"),
        (
            &["--role", "connection", "--database", url.as_str()],
            "needs --public-url",
        ),
        (
            &[
                "--role",
                "endpoint",
                "--database",
                url.as_str(),
                "--ppns-listen",
                "127.0.0.1:0",
            ],
            "is for devices",
        ),
        (
            &["--database-direct", url.as_str()],
            "needs the pooler's URL",
        ),
    ] {
        let folder = tempfile::tempdir().unwrap();
        let mut serve = pushbell(
            folder.path(),
            &[&["serve", "--listen", "127.0.0.1:0"], flags].concat(),
        );
        assert_contains(&Process::error(&mut serve).await, advice);
    }
}

#[tokio::test]
async fn a_postgres_without_durable_commits_is_warned_of() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let mut url = database.url();
    url.query_pairs_mut()
        .append_pair("options", "-c synchronous_commit=off");

    let server = Server::with(Backend::Sqlite, &["--database", url.as_str()]).await;

    assert_contains(
        &server.process.stderr(),
        "Postgres has synchronous_commit off",
    );
}
