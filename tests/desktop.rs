//! SimplePush's desktop notifications.

use crate::support::*;

on_both_databases!(
    a_body_is_stored_and_acked_like_any_message,
    a_body_expires_with_its_ttl
);

async fn next_update(phone: &mut Device) -> Value {
    let mut frame = phone.receive().await;
    assert_eq!(frame["messageType"], "desktopNotification", "{frame}");
    frame["updates"][0].take()
}

async fn a_body_is_stored_and_acked_like_any_message(backend: Backend) {
    let mut server = Server::on(backend).await;
    let mut phone = server.phone().await;
    let endpoint = phone.subscribe_as("chat", None).await;
    for form in [
        "body=%3Cb%3E+%22caf%C3%A9%22%0A%00&ttl=600",
        "body=second",
        "body=third&version=40",
        "body=fourth",
    ] {
        assert_eq!(endpoint.put(form).send().await.is(200).body, "");
    }
    let first = next_update(&mut phone).await;
    let id = first["_internal_id"].as_str().unwrap();
    assert_eq!(
        first,
        json!({ "channelID": "chat", "version": 1, "_internal_id": id, "body": "<b> \"café\"\n\0" })
    );

    server.kill_and_restart().await;
    phone.reconnect().await;
    assert_eq!(next_update(&mut phone).await, first);
    let [second, third, fourth] = [
        next_update(&mut phone).await,
        next_update(&mut phone).await,
        next_update(&mut phone).await,
    ];
    assert_eq!(
        [&second["version"], &third["version"], &fourth["version"]],
        [2, 40, 41]
    );
    let acks = json!([first, { "channelID": "chat", "version": 2 }, { "_internal_id": third["_internal_id"] }]);
    phone
        .send(json!({ "messageType": "ack", "updates": acks }))
        .await;

    phone.reconnect().await;
    assert_eq!(next_update(&mut phone).await, fourth);
    phone.assert_nothing_waits().await;
}

async fn a_body_expires_with_its_ttl(backend: Backend) {
    let server = Server::on(backend).await;
    let mut phone = server.phone().await;
    let endpoint = phone.subscribe().await;
    phone.go_offline().await;
    for form in ["version=5", "body=never&ttl=0", "body=briefly&ttl=1"] {
        endpoint.put(form).send().await.is(200);
    }
    // The passing of the TTL is the condition.
    tokio::time::sleep(std::time::Duration::from_millis(1001)).await;
    phone.reconnect().await;
    assert_eq!(phone.take().await.0["updates"][0]["version"], 5);
    endpoint.put("body=now&ttl=0").send().await.is(200);
    assert_eq!(next_update(&mut phone).await["body"], "now");
}

#[tokio::test]
async fn a_body_that_cannot_be_delivered_is_refused() {
    let server = Server::with(Backend::Sqlite, &["--max-channel-messages", "1"]).await;
    let mut phone = server.phone().await;
    let endpoint = phone.subscribe().await;
    endpoint
        .put("body=x&ttl=-1")
        .send()
        .await
        .refused(400, 121, "ttl must be");
    endpoint
        .put("body=x&version=new")
        .send()
        .await
        .refused(400, 121, "whole number");
    endpoint
        .put("body=caf%E9")
        .send()
        .await
        .refused(400, 121, "UTF-8");
    server
        .subscriber()
        .await
        .1
        .put("body=x")
        .send()
        .await
        .refused(400, 122, "cannot carry");
    endpoint
        .put("body=&ttl=5")
        .send()
        .await
        .refused(400, 121, "must not be empty");
    phone.assert_nothing_waits().await;

    endpoint.put("body=x").send().await.is(200);
    endpoint
        .put("body=y")
        .send()
        .await
        .refused(429, 123, "too many messages");
}
