//! `pushbell lookup` says what became of each push, though nobody asked beforehand.

use pushbell_testkit::Postgres;
use reqwest::Method;

use crate::apns_http;
use crate::support::*;

on_both_databases!(
    the_lookup_explains_each_way_in_which_a_message_can_fail_to_arrive,
    refused_requests_neither_flush_nor_inflate_the_history,
    the_history_stays_within_its_bound_and_keeps_a_quiet_subscription,
    the_history_outlasts_a_stop_and_needs_no_admin_port,
);

fn states(found: &Value) -> Vec<&str> {
    let history = found["history"].as_array().unwrap();
    history
        .iter()
        .map(|entry| entry["state"].as_str().unwrap())
        .collect()
}

/// Waits until the newest entry has this state, checks its advice, and returns it.
async fn newest(admin: &Admin, target: &str, state: &str, advice: &str) -> Value {
    let mut found = Value::Null;
    eventually(&format!("the newest entry is {state}"), async || {
        found = admin.about("lookup", target).send().await.json();
        found["history"][0]["state"] == state
    })
    .await;
    assert_contains(found["advice"].as_str().unwrap(), advice);
    found["history"][0].take()
}

async fn ack_with(browser: &mut Device, code: u16) -> Value {
    let Notification(frame) = browser.peek().await;
    let update =
        json!({ "channelID": frame["channelID"], "version": frame["version"], "code": code });
    browser
        .send(json!({ "messageType": "ack", "updates": [update] }))
        .await;
    frame
}

async fn the_lookup_explains_each_way_in_which_a_message_can_fail_to_arrive(backend: Backend) {
    let server = Server::with(backend, ADMIN).await;
    let (admin, (mut browser, endpoint)) = (Admin::of(&server), server.subscriber().await);
    let expect = |state, advice| newest(&admin, &endpoint.url, state, advice);
    let never_sent = admin.ask("lookup", &endpoint.url).await;
    assert_eq!(never_sent["history"], json!([]));
    assert_contains(
        never_sent["advice"].as_str().unwrap(),
        "none has reached this server",
    );

    let first = endpoint.push("secret payload").accepted().await;
    let unacked = browser.peek().await;
    expect("sent", "has not acked").await;
    browser.ack(&unacked).await;
    expect("delivered", "service worker").await;
    endpoint.push("").accepted().await;
    ack_with(&mut browser, 101).await;
    expect("undecryptable", "p256dh").await;
    endpoint.push("").accepted().await;
    let frame = ack_with(&mut browser, 100).await;
    browser
        .send(json!({ "messageType": "nack", "version": frame["version"], "code": 302 }))
        .await;
    expect("failed", "push handler").await;
    endpoint.push("").without("ttl").send().await.is(400);
    let refusal = expect("refused", "got 400: add a TTL").await;
    assert_eq!(
        (&refusal["status"], &refusal["reason"]),
        (&json!(400), &json!("ttl"))
    );

    browser.go_offline().await;
    eventually("the device is away", async || {
        admin.ask("lookup", &endpoint.url).await["device"]["connected"] == false
    })
    .await;
    let asking = endpoint
        .push("")
        .header("ttl", "0")
        .header("prefer", "respond-async");
    asking.send().await.is(202);
    expect("dropped", "TTL was 0").await;
    endpoint.push("").header("ttl", "1").accepted().await;
    expect("expired", "longer TTL").await;
    eventually("it is deleted", async || {
        server.count("messages").await == 0
    })
    .await;
    endpoint.push("").header("topic", "score").accepted().await;
    let last = endpoint.push("").header("topic", "score").accepted().await;
    expect("stored", "not connected").await;
    endpoint
        .at(last.header("location"))
        .request(Method::DELETE)
        .send()
        .await
        .is(204);
    expect("withdrawn", "deleted it").await;
    browser.reconnect().await;
    browser
        .ask(json!({ "messageType": "urgency", "min": "high" }))
        .await;
    endpoint.push("").accepted().await;
    expect("stored", "higher Urgency").await;
    browser.unregister(&endpoint.channel).await;
    expect("gone", "subscribe again").await;
    endpoint.push("").send().await.is(410);

    let mut lookup = Process::spawn(&mut server.command(&["lookup", &endpoint.url, "--json"]));
    assert_eq!(lookup.exit().await.code(), Some(1));
    assert_contains(&lookup.stderr(), "gone already");
    let found: Value = serde_json::from_str(&lookup.stdout()).unwrap();
    let expected =
        "refused gone withdrawn replaced expired dropped refused failed undecryptable delivered";
    assert_eq!(states(&found).join(" "), expected);
    let times = found["history"]
        .as_array()
        .unwrap()
        .iter()
        .map(|entry| entry["at"].as_str());
    assert!(times.rev().is_sorted());
    assert!(!found.to_string().contains(&browser.uaid));

    let one = server.json(&["lookup", first.header("location")]).await;
    assert_eq!(states(&one), ["delivered"]);
    assert_eq!(one["history"][0], found["history"][9]);
    assert_eq!(one["history"][0]["message"], first.header("location"));
    let stored = server.folder().join("backup");
    Process::output(server.command(&["backup"]).arg(&stored)).await;
    let stored = std::fs::read(stored.join("pushbell.db")).unwrap();
    assert!(!String::from_utf8_lossy(&stored).contains("secret payload"));
}

async fn refused_requests_neither_flush_nor_inflate_the_history(backend: Backend) {
    let server = Server::with(backend, ADMIN).await;
    let (admin, (mut browser, endpoint)) = (Admin::of(&server), server.subscriber().await);
    endpoint.push("").accepted().await;
    browser.take().await;
    endpoint
        .push("")
        .header("urgency", "now")
        .send()
        .await
        .is(400);
    newest(&admin, &endpoint.url, "refused", "Urgency").await;

    let audience = |n: usize| json!({ "aud": format!("https://{}.test", "x".repeat(n)), "exp": unix_time() + 60 });
    let signer = Signer::new();
    for n in 1..=200 {
        let signed = endpoint
            .push("")
            .header("authorization", signer.header(&audience(n)));
        signed.send().await.is(401);
        endpoint
            .at(&format!("{}x{n}", endpoint.url))
            .push("")
            .send()
            .await
            .is(404);
    }

    newest(&admin, &endpoint.url, "refused", "got 401").await;
    let found = admin.ask("lookup", &endpoint.url).await;
    assert_eq!(states(&found), ["refused", "refused", "delivered"]);
    // A count may miss refusals in the same millisecond as a save.
    assert!((150..=200).contains(&found["history"][0]["count"].as_u64().unwrap()));
    assert_eq!(server.count("history_log WHERE size > 1100").await, 0);
}

async fn the_history_stays_within_its_bound_and_keeps_a_quiet_subscription(backend: Backend) {
    let server = Server::with(backend, &[ADMIN, &["--max-store-bytes", "4MB"]].concat()).await;
    let (admin, (mut browser, quiet)) = (Admin::of(&server), server.subscriber().await);
    for _ in 0..3 {
        quiet.push("").accepted().await;
        browser.take().await;
    }
    let (mut noisy, group) = (server.browser().await, server.group().await);
    let busy = noisy.subscribe().await;
    group.add(&busy).await;
    for _ in 1..100 {
        group.add(&server.subscriber().await.1).await;
    }

    // Each round makes 100 entries, and at this bound the log is compacted at about 1,000.
    for _ in 0..30 {
        group.put("").send().await.is(200);
    }

    eventually("the log has been compacted", async || {
        let is_short = "(SELECT coalesce(sum(size), 0) FROM history_log) < 32000";
        server.count(&format!("history WHERE {is_short}")).await > 0
    })
    .await;
    assert_eq!(server.count("history WHERE size > 40 * 33").await, 0);
    assert_eq!(
        states(&admin.ask("lookup", &quiet.url).await),
        ["delivered"; 3]
    );
    let kept = states(&admin.ask("lookup", &busy.url).await).len();
    // Several of the busy devices may share its bucket.
    assert!((4..=20).contains(&kept), "{kept}");
}

async fn the_history_outlasts_a_stop_and_needs_no_admin_port(backend: Backend) {
    let mut server = Server::on(backend).await;
    let (mut browser, endpoint) = server.subscriber().await;
    let lookup = ["lookup", &endpoint.url];
    endpoint.push("").accepted().await;
    browser.peek().await;
    assert_eq!(states(&server.json(&lookup).await), ["sent"]);

    browser.reconnect().await;
    browser.take().await;
    assert!(server.process.terminate().await.success());

    assert_eq!(states(&server.json(&lookup).await), ["delivered"]);
    let text = Process::output(&mut server.command(&lookup)).await;
    assert_contains(&text, "  delivered\n      The device has acked it.");
}

#[tokio::test]
async fn the_history_covers_every_node() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let for_devices = Node::start(database.url(), "connection", &[]).await;
    let for_senders = Node::start(database.url(), "endpoint", &[]).await;
    let asked = Node::start(database.url(), "endpoint", ADMIN).await;
    let (mut browser, endpoint) = for_devices.subscriber().await;

    for_senders.serving(&endpoint).push("").accepted().await;
    ack_with(&mut browser, 101).await;
    for_senders
        .serving(&endpoint)
        .push("")
        .without("ttl")
        .send()
        .await
        .is(400);

    eventually("both nodes' entries are there", async || {
        states(&Admin::of(&asked).ask("lookup", &endpoint.url).await)
            == ["refused", "undecryptable"]
    })
    .await;
}

#[tokio::test]
async fn an_outcome_that_the_history_has_missed_is_not_taken_for_waiting() {
    let server = Server::with(Backend::Sqlite, ADMIN).await;
    let (admin, (mut browser, endpoint)) = (Admin::of(&server), server.subscriber().await);
    browser.go_offline().await;
    let accepted = endpoint.push("").accepted().await;
    let message = accepted.header("location");

    // As if its ack had been saved just before a crash.
    server.sql("DELETE FROM messages").await;
    newest(&admin, message, "stored", "outcome is not on record").await;

    server.json(&["device", "remove", &browser.uaid]).await;
    newest(&admin, message, "gone", "subscribe again").await;
}

#[tokio::test]
async fn versions_polls_groups_apps_and_bridges_are_in_the_history() {
    let vendor = Vendor::start().await;
    let bridges = vendor.bridges();
    let flags = [
        ADMIN,
        &["--max-channel-messages", "1", "--bridge", &bridges],
    ]
    .concat();
    let server = AppServer::with(Backend::Sqlite, &flags).await;
    let (admin, mut phone, mut poller) = (
        Admin::of(&server),
        server.phone().await,
        Poller::new(&server),
    );

    let versioned = phone.subscribe().await;
    for version in ["version=5", "version=4"] {
        versioned.put(version).send().await.is(200);
    }
    newest(&admin, &versioned.url, "replaced", "higher version").await;
    let polled = poller.register("news").await;
    polled.put("version=1").send().await.is(200);
    newest(&admin, &polled.url, "stored", "next poll").await;
    poller.poll().await;
    newest(&admin, &polled.url, "sent", "never acks").await;
    let group = server.group().await;
    group.add(&polled).await;
    group.put("body=text").send().await.is(400);
    newest(
        &admin,
        &polled.url,
        "refused",
        "skipped this one: cannot_carry",
    )
    .await;

    let (_browser, endpoint, token) = server.app_subscriber().await;
    for status in [200, 429] {
        apns_http::post(&server, Some(&server.app), &token, "{}")
            .send()
            .await
            .is(status);
    }
    newest(&admin, &endpoint.url, "refused", "got 429: TooManyRequests").await;
    server.install("lamp", json!({})).await;
    for status in [200, 429] {
        server
            .parse_push(json!({ "where": {}, "data": {} }))
            .send()
            .await
            .is(status);
    }
    let lamp = admin.read("devices").await["devices"][0]["handle"].take();
    newest(&admin, lamp.as_str().unwrap(), "refused", "channel_full").await;
    let expired = json!({ "where": {}, "data": {}, "expiration_time": unix_time() - 3_600 });
    server.parse_push(expired).send().await.is(200);
    newest(&admin, lamp.as_str().unwrap(), "refused", "expiration_time").await;

    let (_, bridged) = Phone::register(&server, "fcm/android", "0123456789").await;
    bridged.push("").accepted().await;
    newest(
        &admin,
        &bridged.url,
        "delivered",
        "FCM or APNs has taken it",
    )
    .await;
}

#[tokio::test]
async fn old_entries_are_dropped_on_an_idle_server_too() {
    let Some(clock) = Clock::find() else { return };
    let mut server = clock.server(Backend::Sqlite, &[]).await;
    let (_browser, endpoint) = server.subscriber().await;
    endpoint.push("").without("ttl").send().await.is(400);
    assert!(server.process.terminate().await.success());
    // The timeline is told that the service was up all along.
    let mut run_until = async |days: i32| {
        server.process.kill();
        clock.set_days_ahead(days);
        let now = (unix_time() + i64::from(days) * 86_400) * 1000;
        server
            .sql(&format!(
                "UPDATE settings SET value = '{now} 0' WHERE name = 'timeline'"
            ))
            .await;
        server.kill_and_restart().await;
        let compacted =
            format!("history WHERE saved_at >= {now} AND NOT EXISTS (SELECT 1 FROM history_log)");
        eventually("the history is compacted", async || {
            server.count(&compacted).await == 1
        })
        .await;
        server.count("history WHERE size > 0").await
    };

    assert_eq!(run_until(29).await, 1);
    assert_eq!(run_until(31).await, 0);
}

#[tokio::test]
async fn the_history_has_an_off_switch() {
    let mut server = Server::with(Backend::Sqlite, &[ADMIN, &["--history", "off"]].concat()).await;
    let (mut browser, endpoint) = server.subscriber().await;
    endpoint.push("").accepted().await;
    endpoint.push("").without("ttl").send().await.is(400);
    browser.take().await;

    let from_server = server.json(&["lookup", &endpoint.url]).await;
    assert!(server.process.terminate().await.success());
    let from_database = server.json(&["lookup", &endpoint.url]).await;

    for found in [from_server, from_database] {
        assert_eq!(found["history"], Value::Null);
        assert_contains(found["advice"].as_str().unwrap(), "--history off");
    }
    assert_eq!(server.count("history_log").await, 0);
}

#[tokio::test]
async fn a_campaign_of_refusals_and_a_full_store_are_on_record() {
    let mut server = Server::start().await;
    let mut endpoints = Vec::new();
    for _ in 0..6 {
        let mut browser = server.browser().await;
        for _ in 0..60 {
            endpoints.push(browser.subscribe().await);
        }
    }
    let refused = |endpoint: &Endpoint| endpoint.push("").header("ttl", "soon").send();
    futures_util::future::join_all(endpoints.iter().map(refused)).await;
    let last = endpoints.last().unwrap();
    for endpoint in &endpoints[..200] {
        endpoint.push("x".repeat(4_000)).accepted().await;
    }
    let handle = server.json(&["device", "list"]).await["devices"][0]["handle"].take();
    let found = server.json(&["lookup", handle.as_str().unwrap()]).await;
    assert_eq!(states(&found), ["refused"; 60]);

    server.restart_with(&["--max-store-bytes", "1MB"]).await;
    last.push("").send().await.is(429);
    eventually("the refusal is saved", async || {
        server.json(&["lookup", &last.url]).await["history"][0]["status"] == 429
    })
    .await;
}

#[tokio::test]
async fn after_a_crash_lookup_reads_the_database_and_does_not_blame_the_sender() {
    let mut server = Server::with(Backend::Sqlite, ADMIN).await;
    let (_browser, endpoint) = server.subscriber().await;
    endpoint.push("").accepted().await;
    server.process.kill();
    server
        .sql("DELETE FROM history_log; DELETE FROM history")
        .await;

    let found = server.json(&["lookup", &endpoint.url]).await;

    assert_contains(found["advice"].as_str().unwrap(), "what is waiting");
}
