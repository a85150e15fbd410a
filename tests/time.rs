//! Only absence ends a subscription: downtime and wrong clocks delete nothing.

use pushbell_testkit::Postgres;

use crate::apns_http::{bearer, post, with_token};
use crate::support::*;

const DAY: i64 = 24 * 60 * 60 * 1000;

on_both_databases!(
    only_time_during_which_the_service_was_up_counts_as_absence,
    a_database_from_before_the_timeline_loses_nothing_to_downtime,
);

/// A subscriber that is away, with a message that waits for an hour.
async fn absent_subscriber(server: &Server) -> (Device, Endpoint) {
    let (mut browser, endpoint) = server.subscriber().await;
    browser.go_offline().await;
    endpoint.push("kept").header("ttl", "3600").accepted().await;
    (browser, endpoint)
}

/// Returns once a pass has deleted the messages that it may.
async fn expire_a_message(server: &Server) {
    let expired = async || {
        Admin::of(server)
            .metric("pushbell_messages_expired_total")
            .await
    };
    let before = expired().await;
    let (mut browser, endpoint) = server.subscriber().await;
    browser.go_offline().await;
    endpoint.push("").header("ttl", "1").accepted().await;
    eventually("a message has expired", async || expired().await > before).await;
}

/// Makes a stopped server's database look as if it had last been used `days` ago.
async fn age(server: &Server, days: i64) {
    let (by, now) = (days * DAY, unix_time() * 1000);
    server
        .sql(&format!(
            "UPDATE devices SET seen_at = seen_at - {by}, position = position - {by};
             UPDATE messages SET position = position - {by}, expires_at = expires_at - {by};
             UPDATE settings SET value = '{} 0' WHERE name = 'timeline'",
            now - by
        ))
        .await;
}

async fn only_time_during_which_the_service_was_up_counts_as_absence(backend: Backend) {
    let mut server = Server::on(backend).await;
    let (_, abandoned) = absent_subscriber(&server).await;
    server
        .sql(&format!(
            "UPDATE devices SET seen_at = seen_at - {}",
            62 * DAY
        ))
        .await;
    let (mut browser, endpoint) = absent_subscriber(&server).await;
    assert!(server.process.terminate().await.success());

    age(&server, 90).await;
    server.kill_and_restart().await;

    server.process.says("or the service was down").await;
    server.process.says("--device-expiry devices=1\n").await;
    abandoned.push("").send().await.is(410);
    endpoint.push("new").accepted().await;
    browser.reconnect().await;
    // The old message's TTL did run out, so it is not delivered.
    assert_eq!(browser.take().await.text(), "new");
}

async fn a_database_from_before_the_timeline_loses_nothing_to_downtime(backend: Backend) {
    let mut server = Server::with(backend, ADMIN).await;
    let (mut browser, _) = absent_subscriber(&server).await;
    assert!(server.process.terminate().await.success());

    age(&server, 90).await;
    server
        .sql("DELETE FROM settings WHERE name = 'timeline'")
        .await;
    for _ in 0..2 {
        server.kill_and_restart().await;
        expire_a_message(&server).await;
    }

    browser.reconnect().await;
}

#[tokio::test]
async fn a_start_with_the_clock_ahead_deletes_nothing() {
    let Some(clock) = Clock::find() else { return };
    let mut server = clock.server(Backend::Sqlite, ADMIN).await;
    let (mut browser, endpoint) = absent_subscriber(&server).await;
    let group = endpoint
        .at(&server.url("/groups"))
        .push("")
        .send()
        .await
        .json();
    Process::output(&mut server.command(&["recovery", "start"])).await;

    server.process.kill();
    clock.set_days_ahead(90);
    server.kill_and_restart().await;
    server.process.says("the clock has jumped ahead").await;
    expire_a_message(&server).await;
    assert_contains(&server.process.stderr(), "Recovery mode is on");
    endpoint.push("meanwhile").accepted().await;
    clock.set_days_ahead(0);
    server.kill_and_restart().await;

    browser.reconnect().await;
    assert_eq!(browser.take().await.text(), "kept");
    assert_eq!(browser.take().await.text(), "meanwhile");
    get(group["pushEndpoint"].as_str().unwrap())
        .send()
        .await
        .is(200);
    expire_a_message(&server).await;
}

#[tokio::test]
async fn messages_that_a_jump_has_hidden_arrive_once_the_clock_is_corrected() {
    let Some(clock) = Clock::find() else { return };
    let mut server = clock.server(Backend::Sqlite, ADMIN).await;
    let (mut browser, _) = absent_subscriber(&server).await;

    clock.set_days_ahead(90);
    server.process.says("the clock has jumped ahead").await;
    expire_a_message(&server).await;
    browser.reconnect().await;
    browser.assert_nothing_waits().await;
    clock.set_days_ahead(0);

    assert_eq!(browser.closed().await.0, 1001);
    browser.reconnect().await;
    assert_eq!(browser.take().await.text(), "kept");
}

#[tokio::test]
async fn what_was_accepted_while_the_clock_was_behind_outlasts_the_correction() {
    let Some(clock) = Clock::find() else { return };
    let mut server = clock.server(Backend::Sqlite, ADMIN).await;
    server.subscriber().await;

    clock.set_days_ahead(-90);
    server.kill_and_restart().await;
    server.process.says("the clock is behind").await;
    let (mut browser, _) = absent_subscriber(&server).await;
    clock.set_days_ahead(0);
    server.kill_and_restart().await;
    expire_a_message(&server).await;

    browser.reconnect().await;
    assert_eq!(browser.take().await.text(), "kept");
}

#[tokio::test]
async fn one_node_s_wrong_clock_deletes_hides_and_refuses_nothing() {
    let (Some(clock), Some(database)) = (Clock::find(), Postgres::create().await) else {
        return;
    };
    let url = database.url();
    let flags = [
        ADMIN,
        &["--database", url.as_str(), "--public-url", PUBLIC_URL],
    ]
    .concat();
    let right = Node::start(database.url(), "all", &[]).await;
    for days in [90, -90] {
        let (mut browser, endpoint) = right.subscriber().await;
        browser.go_offline().await;
        right.serving(&endpoint).push("right").accepted().await;

        clock.set_days_ahead(days);
        let mut wrong = clock.server(Backend::Sqlite, &flags).await;
        wrong.process.says("differs from Postgres's").await;
        let at_wrong = endpoint.at(&endpoint.url.replace(PUBLIC_URL, &wrong.url("")));
        let signed = Signer::new().header_for(PUBLIC_URL);
        at_wrong
            .push("wrong")
            .header("authorization", signed)
            .accepted()
            .await;

        let mut moved = Device::connect(&wrong.socket_url("/")).await;
        moved.hello(json!({ "uaid": browser.uaid })).await;
        assert_eq!(moved.peek().await.text(), "right");
        browser.reconnect().await;
        for text in ["right", "wrong"] {
            assert_eq!(browser.take().await.text(), text);
        }
    }
}

#[tokio::test]
async fn time_with_only_endpoint_nodes_does_not_count_as_absence() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let mut server = Server::on(Backend::Postgres(database)).await;
    let (_, abandoned) = absent_subscriber(&server).await;
    let (long_ago, longer) = (90 * DAY, 62 * DAY);
    server
        .sql(&format!("UPDATE devices SET seen_at = seen_at - {longer}"))
        .await;
    let (mut browser, _) = absent_subscriber(&server).await;
    assert!(server.process.terminate().await.success());
    // The last node for devices stopped 90 days ago, while the timeline has had no gap.
    server
        .sql(&format!(
            "UPDATE devices SET seen_at = seen_at - {long_ago};
             UPDATE settings SET value = (split_part(value, ' ', 1)::bigint - {long_ago}) || ' 0'
             WHERE name = 'device_timeline'"
        ))
        .await;

    server.restart_with(&["--role", "endpoint"]).await;
    server.process.says("--device-expiry devices=1\n").await;
    abandoned.push("").send().await.is(410);
    // Recovery mode began then too, and was to last for a day.
    let began = unix_time() * 1000 - long_ago;
    let until = began + DAY;
    server
        .sql(&format!(
            "INSERT INTO settings VALUES ('recovery_since', '{began}'), ('recovery_until', '{until}')"
        ))
        .await;
    server.kill_and_restart().await;

    assert_contains(&server.process.stderr(), "Recovery mode is on");
    browser.reconnect().await;
    assert_eq!(browser.take().await.text(), "kept");
}

#[tokio::test]
async fn a_wrong_clock_on_postgres_s_machine_deletes_nothing() {
    let Some(clock) = Clock::find() else { return };
    let Some(postgres) = clock.postgres() else {
        return;
    };
    let url = postgres.url();
    let flags = [ADMIN, &["--database", url.as_str()]].concat();
    let mut server = Server::with(Backend::Sqlite, &flags).await;
    let (mut browser, _) = absent_subscriber(&server).await;
    let set_clock = |days| {
        postgres.crash();
        clock.set_days_ahead(days);
        postgres.restart();
    };

    set_clock(90);
    server.process.says("the clock has jumped ahead").await;
    server.kill_and_restart().await;
    expire_a_message(&server).await;
    set_clock(0);
    server.process.says("the clock has been set back").await;

    server.kill_and_restart().await;
    browser.reconnect().await;
    assert_eq!(browser.take().await.text(), "kept");
}

#[tokio::test]
async fn a_node_whose_clock_is_ahead_takes_provider_tokens_and_seals_with_no_key_too_early() {
    let (Some(clock), Some(database)) = (Clock::find(), Postgres::create().await) else {
        return;
    };
    clock.set_days_ahead(1);
    let mut server = AppServer::under(&clock.launcher(), Backend::Postgres(database), &[]).await;
    let (mut browser, endpoint, token) = server.app_subscriber().await;

    let (key, in_an_hour) = ("A".repeat(43), (unix_time() + 3_600) * 1000);
    let rotate = format!("INSERT INTO settings VALUES ('rotated_key_0', '{key} {in_an_hour}')");
    server.sql(&rotate).await;
    server.kill_and_restart().await;
    browser.reconnect().await;
    let again = browser
        .register_for_app(&endpoint.channel, server.app.get("app_id"))
        .await;
    assert_eq!(again["pushEndpoint"], endpoint.url);

    let push = post(&server, None, &token, "{}");
    with_token(push, &bearer(&server.app, 0))
        .send()
        .await
        .is(200);
    browser.take().await;
}

#[tokio::test]
async fn a_push_whose_expiry_only_seems_past_arrives_once_the_clock_is_corrected() {
    let Some(clock) = Clock::find() else { return };
    let mut server = AppServer::under(&clock.launcher(), Backend::Sqlite, ADMIN).await;
    let (mut browser, _, token) = server.app_subscriber().await;
    server.install("lamp", json!({})).await;
    browser.go_offline().await;
    clock.set_days_ahead(90);
    server.process.says("the clock has jumped ahead").await;

    // A certificate is known by its fingerprint, so the server's clock does not matter to it.
    let send = async |text: &str, expiry: i64| {
        let push = post(
            &server,
            Some(&server.app),
            &token,
            &json!({ "t": text }).to_string(),
        );
        push.header("apns-expiration", expiry.to_string())
            .send()
            .await
            .is(200);
    };
    let (in_an_hour, an_hour_ago) = (unix_time() + 3_600, unix_time() - 3_600);
    send("away", in_an_hour).await;
    send("truly expired", an_hour_ago).await;
    send("seems to have seconds left", unix_time() + 90 * 86_400 + 2).await;
    for (text, expiry) in [("kept", in_an_hour), ("truly expired", an_hour_ago)] {
        let push = json!({ "where": {}, "expiration_time": expiry, "data": { "alert": text } });
        server.parse_push(push).send().await.is(200);
    }
    eventually("those seconds are over", async || {
        browser.reconnect().await;
        send("connected", in_an_hour).await;
        browser.peek().await.text() == r#"{"t":"connected"}"#
    })
    .await;
    browser.go_offline().await;
    expire_a_message(&server).await;
    clock.set_days_ahead(0);
    server.process.says("the clock has been set back").await;

    browser.reconnect().await;
    for text in ["away", "seems to have seconds left", "connected"] {
        assert_eq!(
            browser.take().await.text(),
            json!({ "t": text }).to_string()
        );
    }
    assert_eq!(
        server.reconnect("lamp", Value::Null).await.alerts().await,
        ["kept"]
    );
}

#[tokio::test]
async fn a_ppns_device_gets_a_hidden_push_that_a_later_one_has_overtaken() {
    let Some(clock) = Clock::find() else { return };
    let mut server = AppServer::under(&clock.launcher(), Backend::Sqlite, &[]).await;
    server.install("lamp", json!({})).await;
    let brief = json!({ "where": {}, "expiration_time": unix_time() + 3_600, "data": { "alert": "hidden" } });
    server.parse_push(brief).send().await.is(200);
    server.alert("lamp", "later").await;
    clock.set_days_ahead(1);
    server.process.says("the clock has jumped ahead").await;

    let mut lamp = server.reconnect("lamp", Value::Null).await;
    let later = lamp.push().await;
    assert_eq!(later["data"]["alert"], "later");
    lamp.assert_nothing_waits().await;
    let mut lamp = server.reconnect("lamp", later["time"].clone()).await;
    lamp.assert_nothing_waits().await;
    clock.set_days_ahead(0);
    server.process.says("the clock has been set back").await;

    let mut lamp = server.reconnect("lamp", later["time"].clone()).await;
    let hidden = lamp.push().await;
    assert_eq!(hidden["data"]["alert"], "hidden");
    assert!(hidden["time"].as_str() > later["time"].as_str());
    let mut lamp = server.reconnect("lamp", hidden["time"].clone()).await;
    lamp.assert_nothing_waits().await;
    assert_eq!(server.count("messages").await, 0);
    server.assert_consistent().await;
}

#[tokio::test]
async fn a_frame_that_seems_expired_evicts_no_waiting_message() {
    let Some(clock) = Clock::find() else { return };
    let flags = ["--max-channel-messages", "1"];
    let mut server = AppServer::under(&clock.launcher(), Backend::Sqlite, &flags).await;
    let token = server.token_of("lamp").await;
    server.provide([Frame::alert(1, &token, "kept")]).await;
    clock.set_days_ahead(1);
    server.process.says("the clock has jumped ahead").await;

    let in_an_hour = unix_time() as u32 + 3_600;
    let late = Frame::alert(2, &token, "late").with(4, in_an_hour.to_be_bytes());
    server.provide([late]).await;

    let mut lamp = server.reconnect("lamp", Value::Null).await;
    assert_eq!(lamp.alerts().await, ["kept"]);
}

#[tokio::test]
async fn a_node_whose_clock_is_behind_gives_apple_the_right_expiry() {
    let (Some(clock), Some(database)) = (Clock::find(), Postgres::create().await) else {
        return;
    };
    let vendor = Vendor::start().await;
    clock.set_days_ahead(-1);
    let flags = ["--bridge", &vendor.bridges()];
    let server = clock.server(Backend::Postgres(database), &flags).await;
    let (_, endpoint) = Phone::register(&server, "apns/legacy", "0123456789abcdef").await;

    endpoint.push("").header("ttl", "600").accepted().await;

    let taken = vendor.next().await;
    let expiry = taken["options"]["expiration"].as_str().unwrap();
    assert!((500..=600).contains(&(expiry.parse::<i64>().unwrap() - unix_time())));
}
