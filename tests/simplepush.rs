//! The `/v1/` dialect, and SimplePush's PUT.

use reqwest::Method;
use reqwest::multipart::Form;

use crate::support::*;

on_both_databases!(
    a_version_arrives_as_an_update,
    a_channel_is_registered_and_unregistered,
    only_the_latest_version_waits,
    an_ack_clears_only_the_version_that_it_names,
    a_hello_with_an_unknown_channel_starts_the_device_over,
    a_hello_deletes_the_channels_that_it_leaves_out,
);

async fn next_version(phone: &mut Device) -> i64 {
    phone.take().await.0["updates"][0]["version"]
        .as_i64()
        .unwrap()
}

async fn hello(server: &Server, uaid: &str, channels: Value) -> Device {
    let mut phone = Device::connect(&server.socket_url("/v1/")).await;
    phone
        .hello(json!({ "uaid": uaid, "channelIDs": channels }))
        .await;
    phone
}

async fn a_channel_is_registered_and_unregistered(backend: Backend) {
    let server = Server::on(backend).await;
    let mut phone = Device::connect(&server.socket_url("/v1/")).await;
    phone.hello(json!({ "uaid": null, "channelIDs": [] })).await;
    let reply = phone.register("mail", None).await;
    let endpoint = Endpoint::new("mail", reply["pushEndpoint"].as_str().unwrap());
    assert_eq!(
        reply,
        json!({ "messageType": "register", "status": 200, "pushEndpoint": endpoint.url, "channelID": "mail" })
    );
    assert_eq!(
        phone.unregister("mail").await,
        json!({ "messageType": "unregister", "status": 200, "channelID": "mail" })
    );
    endpoint.put("version=1").send().await.is(404);
}

async fn a_version_arrives_as_an_update(backend: Backend) {
    let server = Server::on(backend).await;
    let mut phone = Device::connect(&server.socket_url("/v1/")).await;
    let interface = json!({ "ip": "127.0.0.1", "port": "4000" });
    let reply = phone
        .hello(json!({ "uaid": "", "channelIDs": [], "interface": interface }))
        .await;
    assert_eq!(
        reply,
        json!({ "messageType": "hello", "status": 200, "uaid": phone.uaid })
    );
    let endpoint = phone.subscribe_as("Inbox \"é\" <1>", None).await;

    assert_eq!(endpoint.put("version=23").send().await.is(200).body, "");

    let updates = json!([{ "channelID": "Inbox \"é\" <1>", "version": 23 }]);
    assert_eq!(
        phone.take().await.0,
        json!({ "messageType": "notification", "updates": updates })
    );
}

#[tokio::test]
async fn a_version_is_read_from_a_form_multipart_or_the_query() {
    let server = Server::start().await;
    let mut phone = server.phone().await;
    let endpoint = phone.subscribe().await;
    let with_query = |version| endpoint.at(&format!("{}?version={version}", endpoint.url));
    let requests = [
        endpoint.put("version=1"),
        endpoint.put("version=2").without("content-type"),
        endpoint
            .put("other=x&version=%33\r\n")
            .header("content-type", "text/plain"),
        endpoint
            .request(Method::PUT)
            .map(|put| put.multipart(Form::new().text("a", "b").text("version", "4"))),
        with_query(5).request(Method::PUT),
        with_query(99).put("version=6"),
    ];
    for (version, request) in (1..).zip(requests) {
        request.send().await.is(200);
        assert_eq!(next_version(&mut phone).await, version);
    }
}

#[tokio::test]
async fn no_version_means_the_time_and_always_notifies() {
    let server = Server::start().await;
    let mut phone = server.phone().await;
    let endpoint = phone.subscribe().await;
    let mut last = unix_time() - 1;
    for request in [
        endpoint.request(Method::PUT),
        endpoint.put("version="),
        endpoint.put(""),
        endpoint.push(""),
    ] {
        assert!(matches!(request.send().await.status, 200 | 201));
        let told = next_version(&mut phone).await;
        assert!(
            last < told && told <= unix_time() + 4,
            "{told} after {last}"
        );
        last = told;
    }
}

async fn only_the_latest_version_waits(backend: Backend) {
    let server = Server::on(backend).await;
    let mut phone = server.phone().await;
    let endpoint = phone.subscribe().await;
    phone.go_offline().await;
    for version in [1, 5, 3] {
        endpoint
            .put(&format!("version={version}"))
            .send()
            .await
            .is(200);
    }
    phone.reconnect().await;
    assert_eq!(next_version(&mut phone).await, 5);
    endpoint.put("version=5").send().await.is(200);
    phone.assert_nothing_waits().await;
}

async fn an_ack_clears_only_the_version_that_it_names(backend: Backend) {
    let server = Server::on(backend).await;
    let mut phone = server.phone().await;
    let endpoint = phone.subscribe().await;
    let ack = |version| json!({ "messageType": "ack", "updates": [{ "channelID": endpoint.channel, "version": version }] });
    for version in [1, 2] {
        endpoint
            .put(&format!("version={version}"))
            .send()
            .await
            .is(200);
        phone.peek().await;
    }
    phone.send(ack(json!(1))).await;
    phone.send(ack(json!(3))).await;

    phone.reconnect().await;
    assert_eq!(phone.peek().await.0["updates"][0]["version"], 2);
    phone.send(ack(json!("2"))).await;

    phone.reconnect().await;
    phone.assert_nothing_waits().await;
}

async fn a_hello_with_an_unknown_channel_starts_the_device_over(backend: Backend) {
    let server = Server::on(backend).await;
    let mut phone = server.phone().await;
    let endpoint = phone.subscribe_as("known", None).await;
    endpoint.put("version=1").send().await.is(200);

    let mut reset = hello(&server, &phone.uaid, json!(["known", "unknown"])).await;

    assert_ne!(reset.uaid, phone.uaid);
    endpoint.put("version=2").send().await.is(404);
    reset.subscribe_as("known", None).await;
    reset.assert_nothing_waits().await;
}

async fn a_hello_deletes_the_channels_that_it_leaves_out(backend: Backend) {
    let server = Server::on(backend).await;
    let mut phone = server.phone().await;
    let (kept, dropped) = (
        phone.subscribe_as("kept", None).await,
        phone.subscribe_as("dropped", None).await,
    );

    assert_eq!(
        hello(&server, &phone.uaid, Value::Null).await.uaid,
        phone.uaid
    );
    dropped.put("version=1").send().await.is(200);

    let mut again = hello(&server, &phone.uaid, json!(["kept"])).await;
    assert_eq!(again.uaid, phone.uaid);
    dropped.put("version=2").send().await.is(404);
    kept.put("version=3").send().await.is(200);
    assert_eq!(next_version(&mut again).await, 3);
}

#[tokio::test]
async fn a_malformed_channel_list_deletes_nothing() {
    let server = Server::start().await;
    let mut phone = server.phone().await;
    let endpoint = phone.subscribe().await;
    for list in [
        json!("x"),
        json!([1]),
        json!([""]),
        json!(["x".repeat(101)]),
    ] {
        let mut broken = Device::connect(&server.socket_url("/v1/")).await;
        broken
            .send(json!({ "messageType": "hello", "uaid": phone.uaid, "channelIDs": list }))
            .await;
        assert_contains(&broken.closed().await.1, "channelIDs must be");
    }
    endpoint.put("version=1").send().await.is(200);
    assert_eq!(next_version(&mut phone).await, 1);
}

#[tokio::test]
async fn aerogear_may_register_before_the_hello_is_answered_and_ack_bare() {
    let server = Server::start().await;
    let mut phone = Device::connect(&server.socket_url("/v1")).await;
    phone.send(json!({ "messageType": "hello" })).await;
    phone
        .send(json!({ "messageType": "register", "channelID": "mail" }))
        .await;
    phone.uaid = phone.receive().await["uaid"].as_str().unwrap().to_owned();
    let endpoint = Endpoint::new(
        "mail",
        phone.receive().await["pushEndpoint"].as_str().unwrap(),
    );
    endpoint.put("version=4").send().await.is(200);
    phone.peek().await;
    phone
        .send(json!({ "channelId": "mail", "version": 4 }))
        .await;
    phone.reconnect().await;
    phone.assert_nothing_waits().await;
}

#[tokio::test]
async fn a_version_reaches_a_browser_as_flat_text() {
    let server = Server::start().await;
    let (mut browser, endpoint) = server.subscriber().await;
    endpoint.put("version=23").send().await.is(200);
    let flat =
        json!({ "messageType": "notification", "channelID": endpoint.channel, "version": "23" });
    assert_eq!(browser.peek().await.0, flat);
    browser.send(json!({ "messageType": "ack", "updates": [{ "channelID": endpoint.channel, "version": 23 }] })).await;
    browser.reconnect().await;
    browser.assert_nothing_waits().await;
}

#[tokio::test]
async fn what_simplepush_cannot_carry_is_refused_not_dropped() {
    let server = Server::start().await;
    let mut phone = server.phone().await;
    let endpoint = phone.subscribe().await;
    endpoint
        .push("ciphertext")
        .send()
        .await
        .refused(400, 122, "cannot carry");
    endpoint
        .put("version=1&data=text")
        .send()
        .await
        .refused(400, 122, "send text as `body`");
    for version in ["abc", "-1", "1.5", "9223372036854775808", "%00"] {
        endpoint
            .put(&format!("version={version}"))
            .send()
            .await
            .refused(400, 121, "whole number");
    }
    for body in [r#"{"version":1}"#, "verison=1"] {
        endpoint
            .put(body)
            .send()
            .await
            .refused(400, 121, "version=N");
    }
    for content_type in ["multipart/form-data", "multipart/form-data; boundary=x"] {
        endpoint
            .put("--x\r\ncut")
            .header("content-type", content_type)
            .send()
            .await
            .refused(400, 121, "version=N");
    }
    phone.assert_nothing_waits().await;
}
