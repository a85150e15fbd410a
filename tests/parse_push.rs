//! Parse's `/1/push`.

use std::future::pending;
use std::time::{Duration, SystemTime};

use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt, stream};
use reqwest::Method;

use crate::support::*;

on_both_databases!(
    channels_and_queries_pick_their_installations,
    a_scheduled_push_survives_a_crash_and_goes_to_whoever_matches_by_then,
    a_local_push_time_follows_each_time_zone,
    a_full_installation_is_skipped_and_counted,
);

fn iso(seconds_from_now: i64) -> String {
    let time =
        SystemTime::UNIX_EPOCH + Duration::from_secs((unix_time() + seconds_from_now) as u64);
    humantime::format_rfc3339(time).to_string()
}

async fn send(server: &AppServer, text: &str, mut push: Value) -> Value {
    push["data"] = json!({ "alert": text });
    server.parse_push(push).send().await.is(200).json()
}

async fn channels_and_queries_pick_their_installations(backend: Backend) {
    let server = AppServer::on(backend).await;
    let lamp = server
        .install(
            "lamp",
            json!({ "deviceType": "embedded", "channels": ["", "Giants", "Mets"], "floor": 1 }),
        )
        .await;
    server
        .install(
            "phone",
            json!({ "deviceType": "android", "channels": ["Mets"], "floor": 2 }),
        )
        .await;
    server
        .install("quiet", json!({ "deviceType": "embedded" }))
        .await;

    for (name, target) in [
        (
            "any of",
            json!({ "channels": ["Giants", "Mets", "Giants", "nobody's"] }),
        ),
        ("broadcast", json!({ "channels": [""] })),
        ("everyone", json!({ "where": {} })),
        ("type", json!({ "where": { "deviceType": "android" } })),
        (
            "ids",
            json!({ "where": { "installationId": { "$in": ["QUIET", "phone", "unknown"] } } }),
        ),
        (
            "object",
            json!({ "where": { "objectId": lamp["objectId"] } }),
        ),
        (
            "token",
            json!({ "where": { "deviceToken": lamp["deviceToken"] } }),
        ),
        (
            "both",
            json!({ "where": { "channels": "Mets", "floor": { "$gt": 1 } } }),
        ),
        (
            "either",
            json!({ "where": { "$or": [{ "channels": "Giants" }, { "floor": { "$exists": false } }] } }),
        ),
        (
            "nobody",
            json!({ "where": { "channels": "nul\0", "deviceType": "embedded" } }),
        ),
    ] {
        assert_eq!(send(&server, name, target).await, json!({ "result": true }));
    }

    for (id, expected) in [
        (
            "lamp",
            &[
                "any of",
                "broadcast",
                "everyone",
                "object",
                "token",
                "either",
            ][..],
        ),
        ("phone", &["any of", "everyone", "type", "ids", "both"]),
        ("quiet", &["everyone", "ids", "either"]),
    ] {
        assert_eq!(
            server.reconnect(id, Value::Null).await.alerts().await,
            expected,
            "{id}"
        );
    }
}

#[tokio::test]
async fn what_is_not_understood_is_refused_and_never_widened() {
    let server = AppServer::start().await;
    server
        .install("lamp", json!({ "channels": ["news"], "room": "hall" }))
        .await;
    let to = |query: Value| json!({ "where": query });

    for (mut push, code, advice) in [
        (json!({}), 115, "either `channels` or `where`"),
        (
            json!({ "where": null }),
            115,
            "either `channels` or `where`",
        ),
        (
            json!({ "where": {}, "channels": ["news"] }),
            115,
            "either `channels` or `where`",
        ),
        (json!({ "channels": [] }), 115, "at least one"),
        (json!({ "channels": "news" }), 112, "list of names"),
        (
            json!({ "channels": ["news"], "type": "ios" }),
            115,
            "`type` is none of",
        ),
        (
            json!({ "where": {}, "data": "text" }),
            115,
            "`data` must be a JSON object",
        ),
        (
            json!({ "where": {}, "push_time": "tomorrow" }),
            115,
            "`push_time` must be an ISO 8601",
        ),
        (
            json!({ "where": {}, "push_time": iso(15 * 86_400) }),
            115,
            "two weeks",
        ),
        (json!({ "where": {}, "push_time": 1e300 }), 115, "two weeks"),
        (
            json!({ "where": {}, "expiration_interval": -1 }),
            115,
            "not negative",
        ),
        (
            json!({ "where": {}, "expiration_interval": 1, "expiration_time": 1 }),
            115,
            "not both",
        ),
        (to(json!("")), 102, "not valid JSON"),
        (to(json!("null")), 102, "must be an object"),
        (to(json!(r#""{}""#)), 102, "must be an object"),
        (to(json!([])), 102, "must be an object"),
        (to(json!({ "$nor": [] })), 102, "list of queries"),
        (to(json!({ "$or": [[], {}] })), 102, "must be an object"),
        (
            json!({ "audience_id": "abc" }),
            115,
            "either `channels` or `where`",
        ),
        (
            to(json!({ "channels": { "$containedBy": "news" } })),
            102,
            "$containedBy takes a list",
        ),
        (
            to(json!({ "room": { "$regex": "^(?!h)" } })),
            102,
            "$regex: look-around is not supported",
        ),
        (
            to(json!({ "room": { "$ne": "attic", "$nearSphere": {} } })),
            102,
            "$nearSphere needs one $maxDistance",
        ),
        (
            to(json!({ "user": { "$inQuery": { "where": {} } } })),
            102,
            "`$inQuery` is none of",
        ),
        (
            to(json!({ "$or": [{}, { "$relatedTo": {} }] })),
            102,
            "`$relatedTo` is not a field name",
        ),
        (to(json!({ "$and": [] })), 102, "list of queries"),
        (
            to(json!({ "room..name": { "$ne": 1 } })),
            102,
            "`room..name` is not a field name",
        ),
        (
            to(json!({ "room": { "$nin": "hall" } })),
            102,
            "$nin takes a list",
        ),
        (
            to(json!({ "room": { "$ne": { "$regex": "h" } } })),
            102,
            "nested",
        ),
        (to(json!({ "channels": ["news"] })), 102, "use $in or $all"),
    ] {
        push.as_object_mut()
            .unwrap()
            .entry("data")
            .or_insert(json!({}));
        server
            .parse_push(push)
            .send()
            .await
            .failed(400, code, advice);
    }

    server.thing("lamp").await;
}

#[tokio::test]
async fn a_push_expires_at_its_time_or_after_its_interval() {
    let server = AppServer::start().await;
    let mut present = server.thing("here").await;
    server.install("away", json!({})).await;

    for (name, key, value) in [
        ("iso", "expiration_time", json!(iso(3_600))),
        ("seconds", "expiration_time", json!(unix_time() + 3_600)),
        ("interval", "expiration_interval", json!(3_600)),
        ("too late", "expiration_time", json!(unix_time() - 1)),
        ("zero", "expiration_interval", json!(0)),
    ] {
        send(&server, name, json!({ "where": {}, key: value })).await;
    }
    assert_eq!(
        present.alerts().await,
        ["iso", "seconds", "interval", "zero"]
    );
    send(
        &server,
        "brief",
        json!({ "where": {}, "expiration_interval": 1 }),
    )
    .await;

    let only_lasting = async || {
        server.reconnect("away", Value::Null).await.alerts().await == ["iso", "seconds", "interval"]
    };
    eventually("only the lasting ones are left", only_lasting).await;
}

async fn a_scheduled_push_survives_a_crash_and_goes_to_whoever_matches_by_then(backend: Backend) {
    let mut server = AppServer::with(backend, &["--max-scheduled-pushes", "2"]).await;
    server.install("lamp", json!({})).await;
    let due = iso(6);
    let push =
        |time: &str| json!({ "channels": ["news"], "push_time": time, "data": { "alert": time } });

    server
        .parse_push(push(&iso(13 * 86_400)))
        .send()
        .await
        .is(200);
    let scheduled = server.parse_push(push(&due)).send().await.is(200);
    server
        .parse_push(push(&iso(3_600)))
        .send()
        .await
        .failed(429, 155, "too many pushes scheduled");
    server
        .install("lamp", json!({ "channels": ["news"] }))
        .await;
    server.kill_and_restart().await;

    let mut thing = server.reconnect("lamp", Value::Null).await;
    let arrived = thing.push().await;
    assert_eq!(
        (&arrived["data"]["alert"], &arrived["push_id"]),
        (
            &json!(due),
            &json!(scheduled.header("x-parse-push-status-id"))
        )
    );
    assert!(
        arrived["time"].as_str().unwrap()[..19] >= due[..19],
        "{arrived}"
    );
    // That has made room, and one whose time has passed needs none.
    server.parse_push(push(&iso(3_600))).send().await.is(200);
    server
        .parse_push(push("2015-03-19T12:00:00Z"))
        .send()
        .await
        .is(200);
    assert_eq!(thing.alerts().await, ["2015-03-19T12:00:00Z"]);
}

async fn a_local_push_time_follows_each_time_zone(backend: Backend) {
    let server = AppServer::on(backend).await;
    let zones = [
        json!("Asia/Kathmandu"),
        json!("UTC"),
        json!("America/New_York"),
        json!("Nowhere"),
        Value::Null,
    ];
    let connect = async |zone: &Value| {
        server
            .install(&zone.to_string(), json!({ "timeZone": zone }))
            .await;
        server.thing(&zone.to_string()).await
    };
    let mut things = join_all(zones.iter().map(connect)).await;

    // In Kathmandu it has been that time for hours, and in New York it will not be for hours.
    send(
        &server,
        "noon",
        json!({ "where": {}, "push_time": iso(2).trim_end_matches('Z') }),
    )
    .await;

    assert_eq!(
        [things[0].alert().await, things[1].alert().await],
        ["noon"; 2]
    );
    for thing in &mut things {
        thing.assert_nothing_waits().await;
    }
}

#[tokio::test]
async fn a_clock_that_is_ahead_drops_no_scheduled_push_as_expired() {
    let Some(clock) = Clock::find() else { return };
    let mut server = AppServer::under(&clock.launcher(), Backend::Sqlite, ADMIN).await;
    server.install("lamp", json!({ "timeZone": "UTC" })).await;
    let tomorrow = iso(86_400 - 60);
    for (text, time) in [
        ("fixed", &*tomorrow),
        ("local", tomorrow.trim_end_matches('Z')),
    ] {
        let push = json!({ "where": {}, "push_time": time, "expiration_interval": 3_600 });
        send(&server, text, push).await;
    }

    clock.set_days_ahead(90);
    server.kill_and_restart().await;
    // Once this is stored, the schedule has run with the wrong clock.
    let later = json!({ "where": {}, "push_time": iso(90 * 86_400 + 3) });
    send(&server, "later", later).await;
    let admin = Admin::of(&server);
    let stored = async || admin.metric("pushbell_messages_stored_total").await == Some(1.0);
    eventually("only that push is stored", stored).await;

    clock.set_days_ahead(1);
    server.kill_and_restart().await;
    let mut thing = server.reconnect("lamp", Value::Null).await;
    let mut alerts = Vec::new();
    while !(alerts.contains(&json!("fixed")) && alerts.contains(&json!("local"))) {
        alerts.push(json!(thing.alert().await));
    }
}

#[tokio::test]
async fn a_clock_that_is_ahead_skips_no_time_zone_as_expired() {
    let Some(clock) = Clock::find() else { return };
    let mut server = AppServer::under(&clock.launcher(), Backend::Sqlite, ADMIN).await;
    server.install("lamp", json!({ "timeZone": "UTC" })).await;
    // A day ahead, this has expired in UTC, and is still to come further west.
    let time = iso(86_400 - 2 * 3_600);
    let push = json!({ "where": {}, "push_time": time.trim_end_matches('Z'), "expiration_interval": 3_600 });
    send(&server, "local", push).await;

    clock.set_days_ahead(1);
    server.process.says("the clock has jumped ahead").await;
    let admin = Admin::of(&server);
    let stored = async || admin.metric("pushbell_messages_stored_total").await == Some(1.0);
    eventually("the round for UTC has run", stored).await;
    server.thing("lamp").await;
    clock.set_days_ahead(0);
    server.process.says("the clock has been set back").await;

    assert_eq!(
        server.reconnect("lamp", Value::Null).await.alerts().await,
        ["local"]
    );
}

async fn a_full_installation_is_skipped_and_counted(backend: Backend) {
    let server = AppServer::with(backend, &["--max-channel-messages", "1"]).await;
    server.install("full", json!({})).await;
    server.install("free", json!({})).await;
    server.alert("full", "first").await;

    assert_eq!(
        send(&server, "second", json!({ "where": {} })).await,
        json!({ "result": true, "skipped": 1 })
    );

    assert_eq!(
        server.reconnect("full", Value::Null).await.alerts().await,
        ["first"]
    );
    assert_eq!(
        server.reconnect("free", Value::Null).await.alerts().await,
        ["second"]
    );
}

#[tokio::test]
async fn a_broadcast_goes_on_after_its_sender_has_hung_up() {
    let server = AppServer::start().await;
    let install = |n: u32| {
        server
            .parse(
                "client_key",
                Method::POST,
                "/1/installations",
                json!({ "installationId": n.to_string() }),
            )
            .send()
    };
    stream::iter(0..600).map(install).buffered(20).count().await;
    // These lie scattered over the three slices in which it goes out.
    let mut things = join_all((0..20).map(async |n| server.thing(&n.to_string()).await)).await;

    let mut alerts: FuturesUnordered<_> = things.iter_mut().map(Thing::alert).collect();
    let request = send(&server, "all", json!({ "where": {} })).then(|_| pending::<()>());
    tokio::select! {
        _ = alerts.next() => {}
        () = request => {}
    }

    assert_eq!(alerts.collect::<Vec<_>>().await, ["all"; 19]);
}
