//! A retry with the same key gets the first answer, and stores nothing.

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use pushbell_testkit::Postgres;
use reqwest::Method;

use crate::support::*;

const KEY: &str = "idempotency-key";
const REQUEST_ID: &str = "x-parse-request-id";
/// Three slices.
const AUDIENCE: i64 = 600;

on_both_databases!(
    a_repeat_gets_the_first_answer_also_after_the_ack_and_a_crash,
    requests_that_arrive_at_once_store_one_message,
    keys_count_against_the_device_s_quota_until_they_expire,
    a_group_push_that_failed_half_way_is_finished_by_its_retry,
    a_parse_push_that_failed_half_way_is_finished_by_its_retry,
);

/// Without the message URL's host, which is each node's own.
fn answer(reply: &Reply) -> (u16, &str, &str) {
    let (_, message) = reply.header("location").rsplit_once('/').unwrap();
    (reply.status, message, reply.header("ttl"))
}

async fn a_repeat_gets_the_first_answer_also_after_the_ack_and_a_crash(backend: Backend) {
    let mut server = Server::on(backend).await;
    let (mut browser, endpoint) = server.subscriber().await;
    let push = || endpoint.push("once").header(KEY, "order-17");
    let first = push()
        .header("prefer", "respond-async")
        .send()
        .await
        .is(202);

    assert_eq!(
        answer(&push().header("ttl", "5").send().await),
        answer(&first)
    );
    assert_eq!(browser.take().await.text(), "once");
    eventually("the ack is saved", async || {
        server.count("messages").await == 0
    })
    .await;
    server.kill_and_restart().await;
    let repeat = push().header(KEY, "\"order-17\"").send().await;

    assert_eq!(
        (answer(&repeat), repeat.header("link")),
        (answer(&first), first.header("link"))
    );
    push()
        .body("other")
        .send()
        .await
        .refused(422, 134, "another body");
    browser.reconnect().await;
    browser.assert_nothing_waits().await;
    let other = browser.subscribe().await;
    other
        .push("elsewhere")
        .header(KEY, "order-17")
        .accepted()
        .await;
    assert_eq!(browser.take().await.text(), "elsewhere");
    other.push("").accepted().await;
    other.push("").header(KEY, "").accepted().await;
    assert_eq!(server.count("idempotency_keys").await, 2);
}

async fn requests_that_arrive_at_once_store_one_message(backend: Backend) {
    let server = Server::on(backend).await;
    let (_browser, endpoint) = server.subscriber().await;
    assert_stored_once(&server, &[endpoint]).await;
}

async fn assert_stored_once(server: &Server, endpoints: &[Endpoint]) {
    for round in 1..=10 {
        let push =
            |endpoint: &Endpoint| endpoint.push("x").header(KEY, round.to_string()).accepted();
        let replies = join_all(endpoints.iter().cycle().take(8).map(push)).await;
        assert!(
            replies
                .iter()
                .all(|reply| answer(reply) == answer(&replies[0]))
        );
        assert_eq!(server.count("messages").await, round);
    }
}

#[tokio::test]
async fn requests_to_two_nodes_at_once_store_each_message_once() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let server = AppServer::on(Backend::Postgres(database)).await;
    let second = server.second_node().await;
    let on_both = |endpoint: &Endpoint| {
        [
            &endpoint.url,
            &endpoint.url.replace(&server.url(""), &second.url("")),
        ]
        .map(|url| endpoint.at(url))
    };
    let (_browser, endpoint) = server.subscriber().await;
    assert_stored_once(&server, &on_both(&endpoint)).await;

    let groups = on_both(&large_group(&server).await);
    install_audience(&server).await;
    let to_group = |group: &Endpoint| group.put("body=once").header(KEY, "1").send();
    let to_app = |node: &AppServer| {
        node.parse_push(json!({ "where": {}, "data": {} }))
            .header(REQUEST_ID, "1")
            .send()
    };
    let (of_group, of_app) = tokio::join!(
        join_all(groups.iter().cycle().take(4).map(to_group)),
        join_all([&server, &second, &server, &second].map(to_app)),
    );

    assert!(
        of_group
            .iter()
            .all(|reply| reply.json()["notified"] == AUDIENCE),
        "{of_group:?}"
    );
    let id = |reply: &Reply| reply.header("x-parse-push-status-id").to_owned();
    assert!(of_app.iter().all(|reply| id(reply) == id(&of_app[0])));
    assert_eq!(server.count("messages").await, 10 + 2 * AUDIENCE);
    server.assert_consistent().await;
}

#[tokio::test]
async fn a_refused_push_leaves_its_key_free() {
    let server = AppServer::with(Backend::Sqlite, &["--max-channel-messages", "1"]).await;
    let (mut browser, endpoint) = server.subscriber().await;
    let group = server.group().await;
    group.add(&endpoint).await;
    server.install("lamp", json!({})).await;
    server.alert("lamp", "first").await;
    endpoint.push("first").accepted().await;
    let second = || endpoint.push("second").header(KEY, "1").send();
    let to_app = || {
        server
            .parse_push(json!({ "where": {}, "data": { "alert": "second" } }))
            .header(REQUEST_ID, "1")
            .send()
    };

    second().await.is(429);
    to_app().await.is(429);
    group.put("body=text").header(KEY, "1").send().await.is(400);
    assert_eq!(server.count("idempotency_keys").await, 0);

    browser.take().await;
    let mut thing = server.reconnect("lamp", Value::Null).await;
    assert_eq!(thing.alert().await, "first");
    eventually("both have room", async || {
        second().await.status == 201 && to_app().await.status == 200
    })
    .await;
    assert_eq!(browser.take().await.text(), "second");
    assert_eq!(thing.alerts().await, ["second"]);
}

#[tokio::test]
async fn a_repeated_put_notifies_once() {
    let server = Server::start().await;
    let mut phone = server.phone().await;
    let endpoint = phone.subscribe().await;
    for (key, form) in [("1", ""), ("2", "body=hello"), ("3", "version=9999999999")] {
        endpoint.put(form).header(KEY, key).send().await.is(200);
        let notification = Notification(phone.receive().await);
        phone.ack(&notification).await;
        endpoint.put(form).header(KEY, key).send().await.is(200);
        endpoint
            .put("version=1")
            .header(KEY, key)
            .send()
            .await
            .is(422);
        phone.assert_nothing_waits().await;
    }
}

async fn keys_count_against_the_device_s_quota_until_they_expire(backend: Backend) {
    // Room for 19 keys beside one empty message. A channel's share is half of that.
    let flags = ["--max-device-bytes", "2560", "--max-channel-messages", "3"];
    let mut server = Server::with(backend, &flags).await;
    let (mut browser, busy) = server.subscriber().await;
    let mut others = Vec::new();
    for _ in 0..4 {
        others.push(browser.subscribe().await);
    }
    let group = server.group().await;
    browser.go_offline().await;
    eventually("the device is away", async || {
        busy.push("").header("ttl", "0").accepted().await;
        server.count("messages").await == 0
    })
    .await;
    // With TTL 0 only the key is stored.
    let push = |to: &Endpoint, key: usize| {
        to.push("")
            .header("ttl", "0")
            .header(KEY, key.to_string())
            .send()
    };
    let fill = async |to: &Endpoint| {
        for key in 0..100 {
            let reply = if to.url == group.url {
                to.put("").header(KEY, key.to_string()).send().await
            } else {
                push(to, key).await
            };
            if reply.status >= 400 {
                reply.refused(429, 123, "idempotency keys have used up the quota");
                return key;
            }
        }
        panic!("no key was refused")
    };

    let mut counts = Vec::new();
    for to in [&busy].into_iter().chain(&others).chain([&group]) {
        counts.push(fill(to).await);
    }

    assert_eq!(counts, [10, 3, 3, 3, 0, 20]);
    push(&busy, 0).await.is(201);
    busy.push("").header("ttl", "0").accepted().await;
    server
        .restart_with(&[&flags[..], &["--idempotency-expiry", "1s"]].concat())
        .await;
    eventually("the keys have expired", async || {
        server.count("idempotency_keys").await == 0
    })
    .await;
    busy.push("another body").header(KEY, "0").accepted().await;
}

async fn large_group(server: &Server) -> Endpoint {
    let group = server.group().await;
    let fill = async |_| {
        let mut phone = server.phone().await;
        for _ in 0..AUDIENCE / 20 {
            group.add(&phone.subscribe().await).await;
        }
    };
    join_all((0..20).map(fill)).await;
    group
}

async fn install_audience(server: &AppServer) {
    let install = |n: i64| {
        let fields = json!({ "installationId": n.to_string() });
        server
            .parse("client_key", Method::POST, "/1/installations", fields)
            .send()
    };
    stream::iter(0..AUDIENCE)
        .map(install)
        .buffered(20)
        .count()
        .await;
}

/// The first attempt stores one slice. The server is then killed, and the retry stores the rest.
async fn fail_half_way_and_retry(server: &mut Server, request: impl Fn() -> Push) -> Reply {
    let is_full = "(SELECT count(*) FROM messages) >= 300";
    let (create, remove) = match server.backend {
        Backend::Sqlite => (
            format!("CREATE TRIGGER fail BEFORE INSERT ON messages WHEN {is_full} BEGIN SELECT RAISE(ABORT, 'no'); END"),
            "DROP TRIGGER fail",
        ),
        Backend::Postgres(_) => (
            format!(
                "CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN IF {is_full} THEN RAISE 'no'; END IF; RETURN NULL; END $$;
                 CREATE TRIGGER fail AFTER INSERT ON messages EXECUTE FUNCTION fail()"
            ),
            "DROP TRIGGER fail ON messages",
        ),
    };
    server.sql(&create).await;
    request().send().await.is(503);
    assert_eq!(server.count("messages").await, 256);
    server.sql(remove).await;
    server.kill_and_restart().await;

    let finished = request().send().await.is(200);
    assert_eq!(request().send().await.is(200).body, finished.body);
    assert_eq!(server.count("messages").await, AUDIENCE);
    assert_eq!(
        server
            .count("(SELECT DISTINCT device, channel FROM messages) AS reached")
            .await,
        AUDIENCE
    );
    finished
}

async fn a_group_push_that_failed_half_way_is_finished_by_its_retry(backend: Backend) {
    let mut server = Server::on(backend).await;
    let group = large_group(&server).await;

    let finished =
        fail_half_way_and_retry(&mut server, || group.put("body=once").header(KEY, "1")).await;

    assert_eq!(finished.json()["notified"], AUDIENCE);
    group
        .put("body=other")
        .header(KEY, "1")
        .send()
        .await
        .refused(422, 134, "another body");
}

async fn a_parse_push_that_failed_half_way_is_finished_by_its_retry(backend: Backend) {
    let mut server = AppServer::on(backend).await;
    install_audience(&server).await;
    let (app, url) = (
        server.app.clone(),
        Endpoint::new("", &server.url("/1/push")),
    );
    let push = |id: &str, body: Value| {
        let request = url
            .request(Method::POST)
            .body(body.to_string())
            .header(REQUEST_ID, id);
        request
            .header("x-parse-application-id", app.get("app_id"))
            .header("x-parse-master-key", app.get("master_key"))
    };

    let finished = fail_half_way_and_retry(&mut server, || {
        push("1", json!({ "where": {}, "data": {} }))
    })
    .await;

    let id = finished.header("x-parse-push-status-id");
    assert_eq!(
        server
            .count(&format!("messages WHERE push_id = '{id}'"))
            .await,
        AUDIENCE
    );
    let later = json!({ "where": {}, "data": {}, "push_time": unix_time() + 3_600 });
    push("1", later.clone())
        .send()
        .await
        .failed(422, 159, "another push");
    for _ in 0..2 {
        push("2", later.clone()).send().await.is(200);
    }
    assert_eq!(server.count("scheduled_pushes").await, 1);
}

#[tokio::test]
async fn send_retries_with_a_key_after_a_lost_answer_and_an_outage() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let link = Link::to(database.url()).await;
    let mut server = Server::with(Backend::Sqlite, &["--database", link.url.as_str()]).await;
    let (folder, socket) = (server.folder().to_owned(), server.socket_url("/"));
    let listen = async |count| {
        Process::output(&mut pushbell(
            &folder,
            &["listen", "--server", &socket, "--count", count],
        ))
        .await
    };
    let send = |text: &str| pushbell(&folder, &["send", "subscription.json", text]);
    listen("0").await;

    // The fault may hit the health probe's commit instead.
    let mut sent = Vec::new();
    eventually("a send has had to retry", async || {
        sent.push(format!("text {}\n", sent.len()));
        link.sabotage(Fault::LoseAnswer);
        let mut sending = Process::spawn(&mut send(sent.last().unwrap().trim()));
        assert!(sending.exit().await.success(), "{}", sending.stderr());
        sending.stderr().contains("retrying")
    })
    .await;
    server.process.kill();
    assert_contains(
        &Process::error(send("never").args(["--retry-for", "0"])).await,
        "not accepted",
    );
    let mut sending = Process::spawn(send("last").args(["--retry-for", "1m"]));
    sending.says("retrying").await;
    server.kill_and_restart().await;
    assert!(sending.exit().await.success());

    assert_eq!(
        listen(&(sent.len() + 1).to_string()).await,
        sent.concat() + "last\n"
    );
}

#[tokio::test]
async fn a_keyed_push_may_use_the_quota_of_the_message_that_it_replaces() {
    let server = Server::with(Backend::Sqlite, &["--max-device-bytes", "6000"]).await;
    let (_browser, endpoint) = server.subscriber().await;
    for key in ["1", "2"] {
        let push = endpoint.push("x".repeat(3_500)).header("topic", "a");
        push.header(KEY, key).accepted().await;
    }
}
