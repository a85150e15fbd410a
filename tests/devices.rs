//! Operators list and remove devices, by handles that are no credentials.

use std::collections::BTreeSet;

use reqwest::Method;
use tokio_tungstenite::tungstenite::Message as Frame;

use crate::support::*;

on_both_databases!(
    devices_are_listed_in_pages_by_token_last_seen_or_backlog,
    a_removed_device_is_disconnected_and_forgotten,
);

fn column(page: &Value, field: &str) -> Vec<Value> {
    let devices = page["devices"].as_array().unwrap();
    devices.iter().map(|device| device[field].clone()).collect()
}

async fn devices_are_listed_in_pages_by_token_last_seen_or_backlog(backend: Backend) {
    let server = Server::with(backend, ADMIN).await;
    let (admin, token) = (Admin::of(&server), server.access_token(&["ann"]).await);
    let mut uaids = Vec::new();
    for (token, backlog) in [(&*token, 1), ("none", 3), (&*token, 2)] {
        let (mut browser, endpoint) = server.subscriber_with(token).await;
        browser.go_offline().await;
        for _ in 0..backlog {
            endpoint.push("").accepted().await;
        }
        uaids.push(browser.uaid);
    }
    let (connected, _) = server.subscriber().await;

    for (flags, query, waiting) in [
        (&["--sort", "seen"][..], "", &[0, 2, 3, 1][..]),
        (&["--sort", "away"], "sort=away", &[1, 3, 2, 0]),
        (&["--sort", "backlog"], "sort=backlog", &[3, 2, 1, 0]),
        (&["--token", "ann"], "token=ann", &[2, 1]),
        (&["--limit", "3", "--page", "2"], "limit=3&page=2", &[1]),
    ] {
        let page = server.json(&[&["device", "list"], flags].concat()).await;
        assert_eq!(column(&page, "waiting"), waiting, "{flags:?}");
        assert_eq!(page["next_page"], Value::Null);
        let from_api = admin.read(&format!("devices?{query}")).await;
        assert_eq!(column(&from_api, "handle"), column(&page, "handle"));
    }
    let all = admin.read("devices").await;
    assert_eq!(column(&all, "connected"), [true, false, false, false]);
    assert_eq!(
        json!(column(&all, "token")),
        json!([null, "ann", null, "ann"])
    );
    assert_eq!(admin.read("devices?limit=3").await["next_page"], 2);
    assert_eq!(admin.read("access-tokens").await[0]["devices"], 2);
    let text = Process::output(&mut server.command(&["device", "list", "--limit", "3"])).await;
    assert_contains(&text, "add --page 2");

    let handles = BTreeSet::from_iter(column(&all, "handle").iter().map(Value::to_string));
    assert_eq!(handles.len(), 4);
    for uaid in uaids.iter().chain([&connected.uaid]) {
        assert!(!format!("{all}{text}").contains(&uaid[..10]));
    }
    let mut impostor = Device::connect(&server.socket_url("/")).await;
    impostor
        .hello(json!({ "uaid": all["devices"][0]["handle"] }))
        .await;
    assert_ne!(impostor.uaid, connected.uaid);
}

async fn a_removed_device_is_disconnected_and_forgotten(backend: Backend) {
    let server = AppServer::with(backend, ADMIN).await;
    let admin = Admin::of(&server);
    let (mut kept, kept_endpoint) = server.subscriber().await;
    let mut only_greeted = server.browser().await;

    for uses_api in [false, true] {
        let (mut browser, endpoint) = server.subscriber().await;
        browser.reconnect().await;
        let found = admin.ask("lookup", &endpoint.url).await;
        let handle = found["device"]["handle"].as_str().unwrap();
        assert_eq!(
            admin.ask("lookup", handle).await["channels"],
            found["channels"]
        );

        let answer = match uses_api {
            true => admin.ask("remove-device", handle).await,
            false => server.json(&["device", "remove", handle]).await,
        };

        assert_eq!(answer, json!({ "removed": 1 }));
        assert_eq!(browser.closed().await.0, 4410);
        endpoint.push("").send().await.is(410);
        admin.about("remove-device", handle).send().await.is(404);
    }
    // A register that comes before the server has noticed must not create the device again.
    let (mut browser, _) = server.subscriber().await;
    let newest = "(SELECT id FROM devices ORDER BY created_at DESC LIMIT 1)";
    let delete = format!(
        "DELETE FROM channels WHERE device = {newest}; DELETE FROM devices WHERE id = {newest}"
    );
    server.sql(&delete).await;
    let channel = "00000000-0000-4000-8000-000000000000";
    browser
        .send(json!({ "messageType": "register", "channelID": channel }))
        .await;
    let close = loop {
        match browser.frame().await {
            Frame::Close(close) => break close.unwrap(),
            reply => assert_contains(reply.to_text().unwrap(), "410"),
        }
    };
    assert_eq!(u16::from(close.code), 4410);

    let mut thing = server.thing("lamp").await;
    let newest = admin.read("devices").await;
    admin
        .ask(
            "remove-device",
            newest["devices"][0]["handle"].as_str().unwrap(),
        )
        .await;
    thing.assert_reset().await;

    kept_endpoint.push("unharmed").accepted().await;
    assert_eq!(kept.take().await.text(), "unharmed");
    only_greeted.subscribe().await;
    server.assert_consistent().await;
}

#[tokio::test]
async fn a_bad_query_or_handle_is_named_and_removes_nothing() {
    let server = Server::with(Backend::Sqlite, ADMIN).await;
    let (admin, (browser, _)) = (Admin::of(&server), server.subscriber().await);

    for query in [
        "sort=age",
        "page=0",
        "page=x",
        "limit=0",
        "limit=1001",
        "page=4294967295",
    ] {
        let reply = admin
            .request(Method::GET, &format!("devices?{query}"))
            .send()
            .await;
        assert_contains(&reply.is(400).body, "sort must be");
    }
    admin
        .request(Method::GET, "devices?token=bob")
        .send()
        .await
        .is(404);
    for (handle, reason) in [
        ("0123456789abcdef", "no device has that handle"),
        ("+123456789abcdef", "give a device's handle"),
    ] {
        let error =
            Process::error(&mut server.command(&["device", "remove", &browser.uaid, handle])).await;
        assert_contains(&error, reason);
        assert!(!error.contains(&browser.uaid));
    }
    assert_eq!(server.count("devices").await, 1);
}
