//! `serve --private`: only holders of an access token create devices and groups.

use std::fs::{self, File};

use futures_util::future::join_all;
use pushbell_testkit::Postgres;
use reqwest::Method;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use uuid::Uuid;

use crate::support::*;

const PRIVATE: &[&str] = &["--private"];

on_both_databases!(
    a_stranger_is_told_why_on_every_protocol_and_stores_nothing,
    a_token_works_in_the_path_the_query_and_the_header,
    making_a_server_private_breaks_no_device,
    a_token_has_no_more_devices_than_its_limit,
    revoking_a_token_asks_first_and_then_forgets_its_devices_and_groups,
);

/// The Close frame that answers a hello.
async fn refusal(server: &Server, path: &str, mut hello: Value) -> (u16, String) {
    let mut device = Device::connect(&server.socket_url(path)).await;
    hello["messageType"] = "hello".into();
    device.send(hello).await;
    device.closed().await
}

fn post(server: &Server, path: &str) -> Push {
    Endpoint::new("", &server.url(path)).request(Method::POST)
}

async fn device_count(server: &Server) -> usize {
    server.json(&["device", "list"]).await["devices"]
        .as_array()
        .unwrap()
        .len()
}

async fn a_stranger_is_told_why_on_every_protocol_and_stores_nothing(backend: Backend) {
    let vendor = Vendor::start().await;
    let server = AppServer::with(backend, &["--private", "--bridge", &vendor.bridges()]).await;
    let expired = server.access_token(&["old", "--expires", "1ms"]).await;

    for (prefix, reason) in [
        ("", "this server is private"),
        ("/t/guess", "unknown or has been revoked"),
        (&format!("/t/{expired}"), "has expired"),
    ] {
        for path in ["/", "/v1/"] {
            for hello in [json!({}), json!({ "uaid": Uuid::new_v4().to_string() })] {
                let (code, text) = refusal(&server, &format!("{prefix}{path}"), hello).await;
                assert_eq!(code, 4401);
                assert_contains(&text, reason);
            }
        }
        let phone = post(&server, &format!("{prefix}/v1/fcm/android/registration"));
        for request in [
            get(&server.url(&format!("{prefix}/v1/register/news"))),
            post(&server, &format!("{prefix}/groups")),
            phone.body(r#"{"token":"0123456789"}"#),
        ] {
            let reply = request.send().await.refused(401, 133, reason);
            assert_eq!(reply.header("www-authenticate"), "Bearer");
        }
    }
    // An app's ID is no key.
    server
        .reconnect("lamp", Value::Null)
        .await
        .assert_reset()
        .await;

    assert_eq!(device_count(&server).await, 0);
    assert_eq!(server.count("push_groups").await, 0);
}

async fn a_token_works_in_the_path_the_query_and_the_header(backend: Backend) {
    let vendor = Vendor::start().await;
    let flags = ["--private", "--log", "debug", "--bridge", &vendor.bridges()];
    let server = Server::with(backend, &flags).await;
    let created = server.json(&["access", "create", "ann"]).await;
    let token = created["token"].as_str().unwrap();
    assert_eq!(
        created["server_url"],
        server.socket_url(&format!("/t/{token}/"))
    );
    let bearer = format!("Bearer {token}");

    let paths = [
        format!("/t/{token}/"),
        format!("/t/{token}"),
        format!("/t/{token}/v1/"),
        format!("/?token={token}"),
        format!("/v1/?token={token}"),
    ];
    for path in &paths {
        let mut device = Device::connect(&server.socket_url(path))
            .await
            .greeted()
            .await;
        let endpoint = device.subscribe().await;
        assert!(endpoint.url.starts_with(&server.url("/push/")));
        endpoint.push("").accepted().await;
        device.take().await;
    }
    let mut request = server.socket_url("/").into_client_request().unwrap();
    request
        .headers_mut()
        .insert("authorization", bearer.parse().unwrap());
    let mut device = Device::connect(&server.socket_url("/")).await;
    device.socket = tokio_tungstenite::connect_async(request).await.unwrap().0;
    device.greeted().await.subscribe().await;

    let phone = |path: &str| post(&server, path).body(r#"{"token":"0123456789"}"#);
    for request in [
        get(&server.url(&format!("/t/{token}/v1/register/news"))),
        get(&server.url("/v1/register/news")).header("authorization", &bearer),
        phone(&format!("/t/{token}/v1/fcm/android/registration")),
        phone("/v1/fcm/android/registration").header("authorization", &bearer),
        post(&server, &format!("/t/{token}/groups")),
        post(&server, &format!("/groups?token={token}")),
    ] {
        assert!(!request.send().await.is(200).body.contains(token));
    }

    let listed = server.json(&["access", "list"]).await;
    assert_eq!(
        (&listed[0]["devices"], &listed[0]["groups"]),
        (&json!(10), &json!(2))
    );
    let backup = server.folder().join("backup");
    Process::output(server.command(&["backup"]).arg(&backup)).await;
    let stored =
        String::from_utf8_lossy(&fs::read(backup.join("pushbell.db")).unwrap()).into_owned();
    assert!(stored.contains("ann"));
    for text in [stored, listed.to_string(), server.process.stderr()] {
        assert!(!text.contains(&token[4..]));
    }
}

async fn making_a_server_private_breaks_no_device(backend: Backend) {
    let mut server = Server::on(backend).await;
    assert_contains(&server.process.stdout(), "Anyone may subscribe; --private");
    let (mut browser, endpoint) = server.subscriber().await;
    let (mut phone, mut poller) = (server.phone().await, Poller::new(&server));
    let kept = phone.subscribe_as("kept", None).await;
    let dropped = phone.subscribe_as("dropped", None).await;
    poller.register("first").await;

    server.restart_with(PRIVATE).await;

    endpoint.push("still here").accepted().await;
    browser.reconnect().await;
    assert_eq!(browser.take().await.text(), "still here");
    browser.subscribe().await;
    poller.register("second").await;
    let mut with_wrong_token = Device::connect(&server.socket_url("/t/guess/")).await;
    with_wrong_token
        .hello(json!({ "uaid": browser.uaid }))
        .await;
    assert_eq!(with_wrong_token.uaid, browser.uaid);
    // An unknown channel would reset this device, and it could not come back.
    let mut again = Device::connect(&server.socket_url("/v1/")).await;
    again
        .hello(json!({ "uaid": phone.uaid, "channelIDs": ["kept", "unknown"] }))
        .await;
    assert_eq!(again.uaid, phone.uaid);
    kept.put("version=1").send().await.is(200);
    dropped.put("version=1").send().await.is(404);
}

#[tokio::test]
async fn a_public_server_refuses_no_token_and_warns_that_they_have_no_effect() {
    let mut server = Server::start().await;
    let token = server.access_token(&["ann", "--max-devices", "1"]).await;
    for token in [&token, &token, "guess"] {
        server.subscriber_with(token).await;
    }
    assert_eq!(server.json(&["access", "list"]).await[0]["devices"], 1);

    server.kill_and_restart().await;
    server
        .process
        .says("without --private anyone may subscribe")
        .await;
}

async fn a_token_has_no_more_devices_than_its_limit(backend: Backend) {
    let server = Server::with(backend, PRIVATE).await;
    let path = format!(
        "/t/{}/",
        server.access_token(&["ann", "--max-devices", "3"]).await
    );

    assert_eq!(race_to_subscribe(&[&server], &path).await, 3);

    assert_eq!(refusal(&server, &path, json!({})).await.0, 4403);
    let poll = get(&server.url(&format!("{path}v1/register/news")));
    poll.send()
        .await
        .refused(403, 133, "all the devices that it may");
    let listed = server.json(&["device", "list"]).await;
    server
        .json(&[
            "device",
            "remove",
            listed["devices"][0]["handle"].as_str().unwrap(),
        ])
        .await;
    assert_eq!(race_to_subscribe(&[&server], &path).await, 1);
}

/// Twenty devices say hello, and then register at once. Returns how many succeed.
async fn race_to_subscribe(nodes: &[&Server], path: &str) -> usize {
    let greet = async |node: &&Server| {
        Device::connect(&node.socket_url(path))
            .await
            .greeted()
            .await
    };
    let mut devices = join_all(nodes.iter().cycle().take(20).map(greet)).await;
    let register =
        async |device: &mut Device| device.register(&Uuid::new_v4().to_string(), None).await;
    let replies = join_all(devices.iter_mut().map(register)).await;
    let count = |status: u16| {
        replies
            .iter()
            .filter(|reply| reply["status"] == status)
            .count()
    };
    assert_eq!(count(200) + count(403), 20, "{replies:?}");
    count(200)
}

async fn revoking_a_token_asks_first_and_then_forgets_its_devices_and_groups(backend: Backend) {
    let server = Server::with(backend, PRIVATE).await;
    let (ann, bob) = (
        server.access_token(&["ann"]).await,
        server.access_token(&["bob"]).await,
    );
    let (mut connected, endpoint) = server.subscriber_with(&ann).await;
    server.subscriber_with(&ann).await.0.go_offline().await;
    let path = format!("/t/{ann}/");
    let mut only_greeted = Device::connect(&server.socket_url(&path))
        .await
        .greeted()
        .await;
    let group = post(&server, &format!("{path}groups")).send().await.json();
    let (mut other, other_endpoint) = server.subscriber_with(&bob).await;

    let revoke = || server.command(&["access", "revoke", "ann"]);
    assert_contains(
        &Process::error(&mut revoke()).await,
        "its 2 devices and 1 group",
    );
    endpoint.push("").accepted().await;
    connected.take().await;
    let answer = server.folder().join("answer");
    fs::write(&answer, "y\n").unwrap();
    Process::output(revoke().stdin(File::open(answer).unwrap())).await;

    assert_eq!(connected.closed().await.0, 4410);
    assert_eq!(only_greeted.closed().await.0, 4410);
    let hello = json!({ "uaid": connected.uaid });
    assert_contains(&refusal(&server, &path, hello).await.1, "revoked");
    endpoint.push("").send().await.is(410);
    get(group["pushEndpoint"].as_str().unwrap())
        .send()
        .await
        .is(404);
    other_endpoint.push("unharmed").accepted().await;
    assert_eq!(other.take().await.text(), "unharmed");
    assert_eq!(device_count(&server).await, 1);
    assert_contains(
        &Process::error(revoke().arg("--yes")).await,
        "no access token has that name",
    );
    server.assert_consistent().await;
}

#[tokio::test]
async fn limits_and_revocations_hold_on_every_node() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let url = database.url();
    let first = Server::with(Backend::Postgres(database), PRIVATE).await;
    let second = Node::start(url, "connection", PRIVATE).await;
    let token = first.access_token(&["ann", "--max-devices", "7"]).await;
    let mut devices = [
        first.subscriber_with(&token).await.0,
        second.subscriber_with(&token).await.0,
    ];

    assert_eq!(
        race_to_subscribe(&[&first, &second], &format!("/t/{token}/")).await,
        5
    );
    assert_eq!(
        first.json(&["access", "revoke", "ann", "--yes"]).await["devices"],
        7
    );

    for device in &mut devices {
        assert_eq!(device.closed().await.0, 4410);
    }
}

#[tokio::test]
async fn a_server_finishes_a_revocation_that_was_interrupted() {
    let mut server = Server::with(Backend::Sqlite, PRIVATE).await;
    let token = server.access_token(&["ann"]).await;
    let (_, endpoint) = server.subscriber_with(&token).await;
    server.sql("UPDATE access_tokens SET revoked_at = 1").await;
    assert_eq!(
        refusal(&server, &format!("/t/{token}/"), json!({})).await.0,
        4401
    );

    server.kill_and_restart().await;

    eventually("the token is gone", async || {
        server.json(&["access", "list"]).await == json!([])
    })
    .await;
    endpoint.push("").send().await.is(410);
}

#[tokio::test]
async fn a_revoked_device_cannot_restore_itself_in_recovery_mode() {
    let server = Server::with(Backend::Sqlite, PRIVATE).await;
    let (ann, bob) = (
        server.access_token(&["ann"]).await,
        server.access_token(&["bob"]).await,
    );
    let mut poller = Poller::at(&server, &format!("/t/{ann}/v1"));
    let endpoint = poller.register("news").await;
    server.json(&["access", "revoke", "ann", "--yes"]).await;
    Process::output(&mut server.command(&["recovery", "start"])).await;

    let channels = json!({ "channels": [{ "channelID": "news", "pushEndpoint": endpoint.url }] });
    let restore = |token: &str| {
        let request = post(&server, &format!("/t/{token}/v1/update/"));
        request
            .header("x-useragent-id", &poller.uaid)
            .body(channels.to_string())
            .send()
    };
    restore(&ann).await.refused(401, 133, "revoked");
    restore(&bob).await.is(200);
}

#[tokio::test]
async fn apps_keep_their_own_keys() {
    let server = AppServer::with(Backend::Sqlite, PRIVATE).await;
    server.install("lamp", json!({})).await;
    let mut thing = server.thing("lamp").await;
    server.alert("lamp", "on").await;
    assert_eq!(thing.alert().await, "on");
}

#[tokio::test]
async fn the_server_url_follows_the_public_url_that_the_server_last_ran_with() {
    let mut server = Server::with(Backend::Sqlite, PRIVATE).await;
    for prefix in ["/push", "/t"] {
        let public_url = format!("https://push.test{prefix}");
        server
            .restart_with(&[
                "--private",
                "--public-url",
                &public_url,
                "--network",
                "name=t",
            ])
            .await;

        let created = server.json(&["access", "create", prefix]).await;
        let token = created["token"].as_str().unwrap();
        assert_eq!(
            created["server_url"],
            format!("wss://push.test{prefix}/t/{token}/")
        );
        // A proxy may strip the prefix or not.
        for prefix in [prefix, ""] {
            Device::connect(&server.socket_url(&format!("{prefix}/t/{token}/")))
                .await
                .greeted()
                .await;
        }
    }
    let taken = Process::error(&mut server.command(&["access", "create", "/t"])).await;
    assert_contains(&taken, "of that name already");
}

#[tokio::test]
async fn listen_doctor_and_bench_take_the_server_url_and_never_print_its_token() {
    let server = Server::with(Backend::Sqlite, PRIVATE).await;
    let token = server.access_token(&["ann"]).await;
    let commands: [&[&str]; 3] = [
        &["listen", "--count", "0", "--server"],
        &["doctor"],
        &[
            "bench",
            "--devices",
            "2",
            "--duration",
            "1s",
            "--rate",
            "20",
            "--server",
        ],
    ];
    for command in commands {
        let run = |path: &str| {
            Process::spawn(pushbell(server.folder(), command).arg(server.socket_url(path)))
        };
        for (path, reason) in [
            ("/", "this server is private"),
            ("/t/pbt_guess/", "unknown"),
        ] {
            let mut stranger = run(path);
            assert_eq!(stranger.exit().await.code(), Some(1));
            let said = stranger.stdout() + &stranger.stderr();
            assert!(said.contains(reason) && !said.contains("pbt_"), "{said}");
        }
        for path in [format!("/t/{token}/"), format!("?token={token}")] {
            let mut holder = run(&path);
            let is_success = holder.exit().await.success();
            let said = holder.stdout() + &holder.stderr();
            assert!(is_success && !said.contains(&token), "{said}");
        }
    }

    let mut listener = Process::spawn(&mut pushbell(server.folder(), &["listen"]));
    listener.says("Listening").await;
    server.json(&["access", "revoke", "ann", "--yes"]).await;
    assert_eq!(listener.exit().await.code(), Some(1));
    assert_contains(&listener.stderr(), "revoked");
}

#[tokio::test]
async fn a_restore_names_the_tokens_that_it_brings_back() {
    let mut server = Server::with(Backend::Sqlite, PRIVATE).await;
    server.access_token(&["ann"]).await;
    Process::output(&mut server.command(&["backup", "monday"])).await;
    server.json(&["access", "revoke", "ann", "--yes"]).await;
    server.access_token(&["bob"]).await;
    server.process.kill();

    let said = Process::output(&mut server.command(&["restore", "monday"])).await;

    assert_contains(&said, "The access token ann works again");
    assert_contains(&said, "The access token bob is gone");
}

#[tokio::test]
async fn a_settings_file_can_make_the_server_private() {
    let mut server = Server::start().await;
    std::fs::write(server.folder().join("private.toml"), "private = true").unwrap();
    server.restart_with(&["--config", "private.toml"]).await;
    assert_eq!(refusal(&server, "/", json!({})).await.0, 4401);
}
