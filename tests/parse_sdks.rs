//! The requests that Parse's PHP, JavaScript and Python SDKs write.

use std::time::{Duration, SystemTime};

use reqwest::Method;

use crate::support::*;

on_both_databases!(a_scheduled_push_is_stored_without_an_sdk_s_spellings);

fn iso(seconds_from_now: u64) -> String {
    let time = SystemTime::now() + Duration::from_secs(seconds_from_now);
    humantime::format_rfc3339_seconds(time).to_string()
}

async fn alerts(server: &AppServer, id: &str) -> Vec<String> {
    server.reconnect(id, Value::Null).await.alerts().await
}

#[tokio::test]
async fn each_sdk_s_way_of_naming_an_audience_reaches_just_that_audience() {
    let server = AppServer::start().await;
    let user = |id: &str| json!({ "__type": "Pointer", "className": "_User", "objectId": id });
    let oslo = json!({ "__type": "GeoPoint", "latitude": 59.91, "longitude": 10.75 });
    let lamp = json!({ "channels": ["news"], "user": user("ann"), "at": { "room": "hall" }, "place": oslo });
    let lamp = server.install("lamp", lamp).await;
    let kettle = json!({ "channels": ["news", "tea"], "user": user("bob"), "note": "Boils water" });
    server.install("kettle", kettle).await;
    let created = lamp["createdAt"]
        .as_str()
        .unwrap()
        .replace('Z', "000+00:00");

    let (mut for_lamp, mut for_kettle) = (Vec::new(), Vec::new());
    for (query, reaches_lamp, reaches_kettle) in [
        (json!("{}"), true, true),
        (json!(r#" {"channels": "tea"} "#), false, true),
        (json!({ "$nor": [{ "channels": "tea" }] }), true, false),
        (json!({ "user": "ann" }), true, false),
        (json!({ "user": { "$ne": "ann" } }), false, true),
        (json!({ "at.room": "hall" }), true, false),
        (json!({ "channels": { "$regex": r"^\Qte\E" } }), false, true),
        (
            json!({ "note": { "$text": { "$search": { "$term": "boiling" } } } }),
            false,
            true,
        ),
        (
            json!({ "place": { "$nearSphere": oslo, "$maxDistance": 0.001 } }),
            true,
            false,
        ),
        (
            json!({ "createdAt": { "$gt": { "$relativeTime": "1 hour ago" } } }),
            true,
            true,
        ),
        (
            json!({ "createdAt": { "$lt": { "$relativeTime": "1 hour ago" } } }),
            false,
            false,
        ),
        (
            json!({ "channels": { "$containedBy": ["news", "sport"] } }),
            true,
            false,
        ),
        (
            json!({ "installationId": "lamp", "createdAt": created }),
            true,
            false,
        ),
    ] {
        let name = query.to_string();
        let push = json!({ "where": query, "audience_id": "abc", "data": { "alert": name } });
        server.parse_push(push).send().await.is(200);
        for_lamp.extend(reaches_lamp.then(|| name.clone()));
        for_kettle.extend(reaches_kettle.then_some(name));
    }

    assert_eq!(alerts(&server, "lamp").await, for_lamp);
    assert_eq!(alerts(&server, "kettle").await, for_kettle);
}

#[tokio::test]
async fn a_search_for_installations_takes_a_relative_time() {
    let server = AppServer::start().await;
    server.install("lamp", json!({})).await;

    for (time, count) in [("1 hour ago", 1), ("in 1 hour", 0)] {
        let query = json!({ "createdAt": { "$gt": { "$relativeTime": time } } });
        let body = json!({ "_method": "GET", "where": query, "count": 1 });
        let find = server.parse("master_key", Method::POST, "/1/installations", body);
        assert_eq!(find.send().await.is(200).json()["count"], count, "{time}");
    }
}

#[tokio::test]
async fn a_scheduled_push_counts_a_relative_time_from_its_push_time() {
    let server = AppServer::start().await;
    let push_time = iso(4);
    let trial = json!({ "trialEnds": { "__type": "Date", "iso": push_time } });
    server.install("lamp", trial).await;
    let mut lamp = server.thing("lamp").await;

    let now = json!({ "$relativeTime": "now" });
    let query = json!({ "trialEnds": { "$gte": now, "$lte": now } });
    let push = json!({ "where": query, "push_time": push_time, "data": { "alert": "ended" } });
    server.parse_push(push).send().await.is(200);

    assert_eq!(lamp.alert().await, "ended");
}

#[tokio::test]
async fn php_s_empty_data_is_an_empty_object() {
    let server = AppServer::start().await;
    let mut lamp = server.thing("lamp").await;
    let push = |data: Value| server.parse_push(json!({ "where": "{}", "data": data }));

    let list = push(json!(["alert"])).send().await;
    list.failed(400, 115, "must be a JSON object");
    push(json!([])).send().await.is(200);

    assert_eq!(lamp.push().await["data"], json!({}));
}

async fn a_scheduled_push_is_stored_without_an_sdk_s_spellings(backend: Backend) {
    let server = AppServer::on(backend).await;
    server.install("lamp", json!({ "timeZone": "UTC" })).await;
    let mut lamp = server.thing("lamp").await;
    let from_php = |time: &str| {
        let query = r#"{"$nor":[{"room":"attic"}]}"#;
        json!({ "where": query, "push_time": time, "local_time": true, "audience_id": "abc", "data": [] })
    };

    let tomorrow = iso(24 * 60 * 60).replace('Z', "");
    server.parse_push(from_php(&tomorrow)).send().await.is(200);
    // The first release reads this form.
    let stored =
        format!(r#"{{"data":{{}},"push_time":"{tomorrow}","where":{{"room":{{"$ne":"attic"}}}}}}"#);
    let rows = format!("scheduled_pushes WHERE request = '{stored}'");
    assert_eq!(server.count(&rows).await, 1);

    let soon = iso(2).replace('Z', "");
    server.parse_push(from_php(&soon)).send().await.is(200);
    assert_eq!(lamp.push().await["data"], json!({}));
}

#[tokio::test]
async fn the_api_is_served_under_parse_server_s_mount_too() {
    let server = AppServer::start().await;
    let call = |method, path: &str, body| server.parse("master_key", method, path, body).send();

    let fields = json!({ "installationId": "lamp", "channels": ["news"] });
    let created = call(Method::POST, "/parse/installations", fields).await;
    let id = created.json()["objectId"].as_str().unwrap().to_owned();
    assert_eq!(
        created.is(201).header("location"),
        server.url(&format!("/parse/installations/{id}"))
    );
    for collection in ["/1/installations", "/parse/classes/_Installation"] {
        let read = call(Method::GET, &format!("{collection}/{id}"), Value::Null).await;
        assert_eq!(read.is(200).json()["installationId"], "lamp");
    }
    for path in ["/parse/push", "/parse/push/", "/parse//push"] {
        let push = json!({ "channels": ["news"], "data": { "alert": path } });
        call(Method::POST, path, push).await.is(200);
    }
    let unknown = call(Method::GET, "/parse/classes/_PushStatus", Value::Null).await;
    unknown.failed(404, 108, "/parse/");

    assert_eq!(
        alerts(&server, "lamp").await,
        ["/parse/push", "/parse/push/", "/parse//push"]
    );
}

#[tokio::test]
async fn the_mount_works_under_a_path_and_beside_a_network_of_its_name() {
    for (prefix, mounts) in [
        ("/notify", ["/notify/parse", "/parse"]),
        ("/parse", ["/parse/parse", "/parse/1"]),
    ] {
        let url = format!("{PUBLIC_URL}{prefix}");
        let flags = ["--public-url", &url, "--network", "name=parse"];
        let server = AppServer::with(Backend::Sqlite, &flags).await;
        let mut lamp = server.thing("lamp").await;
        for mount in mounts {
            let push = json!({ "where": {}, "data": { "alert": mount } });
            let path = format!("{mount}/push");
            let request = server.parse("rest_key", Method::POST, &path, push);
            request.send().await.is(200);
            assert_eq!(lamp.alert().await, mount);
        }
        let mut poller = Poller::at(&server, &format!("{prefix}/parse"));
        assert_eq!(poller.register("mail").await.channel, "mail");
    }
}
