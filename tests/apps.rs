//! `pushbell app`, the walls between apps, and `pushbell listen` as an app's device.

use std::fs;

use reqwest::Method;

use crate::apns_http::{assert_reason, bearer, post, with_token};
use crate::support::*;

on_both_databases!(
    one_app_cannot_reach_list_or_learn_of_another_s_devices,
    rotating_replaces_the_senders_credentials_and_keeps_the_devices,
    removing_an_app_leaves_nothing_to_its_successor,
);

async fn push_to_all(server: &AppServer, app: &App, key: &str) -> Reply {
    let push = json!({ "where": {}, "data": { "alert": app.get("name") } });
    server
        .parse_as(app, key, Method::POST, "/1/push", push)
        .send()
        .await
}

async fn one_app_cannot_reach_list_or_learn_of_another_s_devices(backend: Backend) {
    let mut server = AppServer::on(backend).await;
    let ours = server
        .install("lamp", json!({ "channels": ["news"] }))
        .await;
    let mut thing = server.thing("lamp").await;
    let (mut browser, _, socket_token) = server.app_subscriber().await;
    let (mut leaver, left, dead_token) = server.app_subscriber().await;
    leaver.unregister(&left.channel).await;
    let rival = App::create(&server, "rival", &[]).await;
    let owner = std::mem::replace(&mut server.app, rival.clone());

    for token in [
        ours["deviceToken"].as_str().unwrap(),
        &socket_token,
        &dead_token,
    ] {
        let mut provider = server.provider().await;
        provider.send([Frame::alert(1, token, "rival")]).await;
        assert_eq!(provider.error().await, (8, 1));
        assert_reason(
            post(&server, Some(&rival), token, "{}").send().await,
            400,
            "BadDeviceToken",
        );
        assert_reason(
            with_token(post(&server, None, token, "{}"), &bearer(&rival, 0))
                .send()
                .await,
            400,
            "BadDeviceToken",
        );
    }
    let path = format!("/1/installations/{}", ours["objectId"].as_str().unwrap());
    for method in [Method::GET, Method::PUT, Method::DELETE] {
        server
            .parse("master_key", method, &path, json!({}))
            .send()
            .await
            .failed(404, 101, "no installation");
    }
    let list = server.parse("master_key", Method::GET, "/1/installations", Value::Null);
    assert_eq!(list.send().await.json(), json!({ "results": [] }));
    for target in [
        json!({}),
        json!({ "channels": "news" }),
        json!({ "installationId": "lamp" }),
        json!({ "objectId": ours["objectId"] }),
    ] {
        server
            .parse_push(json!({ "where": target, "data": {} }))
            .send()
            .await
            .is(200);
    }
    let borrowed = server
        .parse_push(json!({}))
        .header("x-parse-application-id", owner.get("app_id"));
    borrowed.send().await.failed(401, 119, "unauthorized");
    // The same installationId is another device in another app.
    let mut namesake = server.thing("lamp").await;
    push_to_all(&server, &owner, "rest_key").await.is(200);

    assert_eq!(thing.alerts().await, ["trains"]);
    namesake.assert_nothing_waits().await;
    browser.assert_nothing_waits().await;
    assert_eq!(server.read_feedback(&owner).await, []);
}

async fn rotating_replaces_the_senders_credentials_and_keeps_the_devices(backend: Backend) {
    let server = AppServer::on(backend).await;
    let old = &server.app;
    let (mut thing, token) = (server.thing("lamp").await, server.token_of("lamp").await);
    let mut open = server.provider().await;
    open.send([Frame::alert(1, &token, "before")]).await;
    assert_eq!(thing.alert().await, "before");

    let mut rotate = server.command(&["app", "rotate", "trains", "--json"]);
    rotate
        .env("PUSHBELL_CLIENT_KEY", "meant-for-listen")
        .env("PUSHBELL_MASTER_KEY", old.get("master_key"));
    let new = App(serde_json::from_str(&Process::output(&mut rotate).await).unwrap());

    push_to_all(&server, &new, "master_key").await.is(200);
    for key in ["master_key", "rest_key"] {
        push_to_all(&server, old, key).await.is(401);
    }
    open.send([Frame::alert(2, &token, "after")]).await;
    assert_eq!(open.error().await, (3, 2));
    assert_contains(&server.process.stderr(), "certificate belongs to no app");
    assert_reason(
        post(&server, Some(old), &token, "{}").send().await,
        403,
        "BadCertificate",
    );
    let signed = |app| {
        with_token(
            post(&server, None, &token, r#"{"alert":"token"}"#),
            &bearer(app, 0),
        )
        .send()
    };
    assert_reason(signed(old).await, 403, "InvalidProviderToken");
    signed(&new).await.is(200);
    post(&server, Some(&new), &token, r#"{"alert":"certificate"}"#)
        .send()
        .await
        .is(200);
    assert_eq!(thing.alerts().await, ["trains", "token", "certificate"]);
    assert_eq!(
        (server.token_of("lamp").await, new.0.get("client_key")),
        (token, None)
    );

    let named = App::run(
        &server,
        &[
            "rotate",
            old.get("app_id"),
            "--only",
            "client-key",
            "--rest-key",
            "chosen",
        ],
    )
    .await;
    assert_eq!(
        Vec::from_iter(named.0.as_object().unwrap().keys()),
        ["app_id", "client_key", "name", "rest_key"]
    );
    push_to_all(&server, &named, "client_key").await.is(403);
    push_to_all(&server, old, "client_key").await.is(401);
    push_to_all(&server, &new, "master_key").await.is(200);
}

async fn removing_an_app_leaves_nothing_to_its_successor(backend: Backend) {
    let mut server = AppServer::on(backend).await;
    let (mut thing, token) = (server.thing("lamp").await, server.token_of("lamp").await);
    let (mut browser, endpoint, socket_token) = server.app_subscriber().await;
    server.install("away", json!({})).await;
    server.alert("away", "for the old app").await;

    assert_eq!(
        App::run(&server, &["remove", "trains"]).await.0["installations"],
        2
    );

    eventually("its key is refused", async || {
        push_to_all(&server, &server.app, "rest_key").await.status == 401
    })
    .await;
    thing.assert_nothing_waits().await;
    thing.assert_reset().await;
    endpoint.push("Web Push goes on").accepted().await;
    assert_eq!(browser.take().await.text(), "Web Push goes on");
    assert_eq!(App::run(&server, &["list"]).await.0, json!([]));

    server.app = App::create(&server, "trains", &["--app-id", server.app.get("app_id")]).await;
    server.thing("away").await;
    for token in [token, socket_token] {
        assert_reason(
            post(&server, Some(&server.app), &token, "{}").send().await,
            400,
            "BadDeviceToken",
        );
    }
}

#[tokio::test]
async fn adopted_credentials_work_and_no_secret_is_stored_or_logged() {
    let mut server = AppServer::with(Backend::Sqlite, &["--log", "debug"]).await;
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    fs::write(server.folder().join("AuthKey.p8"), key.serialize_pem()).unwrap();
    fs::write(server.folder().join("public.pem"), key.public_key_pem()).unwrap();
    let team = [
        "--key-id",
        "ABC123DEFG",
        "--team-id",
        "DEF123GHIJ",
        "--token-key",
    ];
    let keys = [
        "--app-id",
        "my-app",
        "--client-key",
        "my-client-key",
        "--rest-key",
        "my-rest-key",
        "--master-key",
        "my-master-key",
    ];
    // One key of Apple's serves all of a team's apps.
    let sibling = App::create(&server, "sibling", &[&team[..], &["public.pem"]].concat()).await;
    server.app = App::create(
        &server,
        "adopted",
        &[&keys[..], &team, &["AuthKey.p8"]].concat(),
    )
    .await;
    server.app.0["token_key_pem"] = key.serialize_pem().into();
    assert_eq!(
        ["app_id", "client_key", "master_key"].map(|field| server.app.get(field)),
        ["my-app", "my-client-key", "my-master-key"]
    );

    let (mut thing, token) = (
        server.thing("a-secret-id").await,
        server.token_of("a-secret-id").await,
    );
    let mut browser = server.browser().await;
    let sibling_s = browser
        .register_for_app(&uuid::Uuid::new_v4().to_string(), sibling.get("app_id"))
        .await;
    for token in [&token, sibling_s["deviceToken"].as_str().unwrap()] {
        with_token(
            post(&server, None, token, r#"{"alert":"a secret body"}"#),
            &bearer(&server.app, 0),
        )
        .send()
        .await
        .is(200);
    }
    assert_eq!(thing.alerts().await, ["a secret body"]);
    assert_contains(&browser.take().await.text(), "a secret body");
    let later = json!({ "where": {}, "data": {}, "push_time": unix_time() + 3_600, "_MasterKey": "my-master-key" });
    server.parse_push(later).send().await.is(200);
    server
        .parse_push(json!({ "a secret body": 1 }))
        .send()
        .await
        .is(400);

    let listed = App::run(&server, &["list"]).await.0;
    assert_eq!(
        Vec::from_iter(listed.as_array().unwrap().iter().map(|app| &app["name"])),
        ["adopted", "sibling", "trains"]
    );
    let stored = ["pushbell.db", "pushbell.db-wal"]
        .map(|file| fs::read(server.data_file(file)).unwrap())
        .concat();
    let is_stored = |bytes: &[u8]| stored.windows(bytes.len()).any(|window| window == bytes);
    assert!(is_stored(b"my-app") && !is_stored(&key.serialize_der()[36..68]));
    let shown = server.process.stderr() + &listed.to_string();
    for secret in ["my-client-key", "my-rest-key", "my-master-key", &token] {
        assert!(
            !is_stored(secret.as_bytes()) && !shown.contains(secret),
            "{secret}"
        );
    }
    assert!(!shown.contains("secret"), "{shown}");
}

#[tokio::test]
async fn a_mistake_is_named_and_changes_nothing() {
    let server = AppServer::start().await;
    let before = App::run(&server, &["list"]).await.0;
    let p384 = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P384_SHA384).unwrap();
    fs::write(server.folder().join("p384.p8"), p384.serialize_pem()).unwrap();

    for (arguments, advice) in [
        (&["create", "trains"][..], "an app of that name already"),
        (&["create", "two words"], "no spaces"),
        (
            &["create", "new", "--app-id", server.app.get("app_id")],
            "belongs to the app `trains`",
        ),
        (
            &["create", "new", "--certificate", "adopted.pem"],
            "can identify only one",
        ),
        (
            &["create", "new", "--certificate", "p384.p8"],
            "there is no certificate in it",
        ),
        (
            &["create", "new", "--master-key", "hush hush"],
            "--master-key is not valid",
        ),
        (&["rotate", "trains", "--key-id", "A"], "go together"),
        (
            &[
                "rotate",
                "trains",
                "--key-id",
                "A",
                "--team-id",
                "B",
                "--token-key",
                "p384.p8",
            ],
            "not a P-256 key",
        ),
        (
            &[
                "rotate",
                "trains",
                "--client-key",
                server.app.get("master_key"),
            ],
            "every device could push",
        ),
        (&["rotate", "train"], "there is no app `train`"),
        (&["remove", "train"], "there is no app `train`"),
        (
            &["list", "--data-dir", "mistyped"],
            "there is no database in mistyped",
        ),
    ] {
        let error = Process::error(&mut server.command(&[&["app"], arguments].concat())).await;
        assert_contains(&error, advice);
        assert!(!error.contains("hush"), "{error}");
    }

    assert_eq!(App::run(&server, &["list"]).await.0, before);
}

#[tokio::test]
async fn the_provider_s_own_certificate_is_found_in_what_openssl_exports() {
    let server = Server::start().await;
    let named = |name: &str| {
        let mut params = rcgen::CertificateParams::default();
        params
            .distinguished_name
            .push(rcgen::DnType::CommonName, name);
        (params, rcgen::KeyPair::generate().unwrap())
    };
    let ((params, key), (own, own_key), (other, other_key)) =
        (named("CA"), named("Own"), named("Other"));
    let ca = rcgen::CertifiedIssuer::self_signed(params, key).unwrap();
    let (own, other) = (
        own.signed_by(&own_key, &ca).unwrap(),
        other.self_signed(&other_key).unwrap(),
    );
    App::run(&server, &["create", "trains"]).await;
    let rotate = ["rotate", "trains", "--certificate", "file"];

    let bundle = [
        b"friendlyName: Zo\xeb\n",
        ca.pem().as_bytes(),
        own.pem().as_bytes(),
    ]
    .concat();
    for file in [bundle, own.der().to_vec()] {
        fs::write(server.folder().join("file"), file).unwrap();
        assert_eq!(
            App::run(&server, &rotate).await.get("certificate_subject"),
            "CN=Own"
        );
    }

    fs::write(server.folder().join("file"), own.pem() + &other.pem()).unwrap();
    assert_contains(
        &Process::error(&mut server.command(&[&["app"], &rotate[..]].concat())).await,
        "unrelated certificates",
    );
}

#[tokio::test]
async fn an_app_can_be_created_before_the_first_start() {
    let folder = tempfile::tempdir().unwrap();
    let printed = Process::output(&mut pushbell(folder.path(), &["app", "create", "early"])).await;
    for part in [
        "app_id  ",
        "master_key  ",
        "certificate_pem\n-----BEGIN CERTIFICATE-----",
    ] {
        assert_contains(&printed, part);
    }

    let server = ready(&mut pushbell(
        folder.path(),
        &["serve", "--listen", "127.0.0.1:0"],
    ))
    .await;

    assert!(!server.stderr().contains("Recovery"), "{}", server.stderr());
    assert_contains(
        &Process::output(&mut pushbell(folder.path(), &["app", "list"])).await,
        "early",
    );
}

#[tokio::test]
async fn listen_plays_a_websocket_device_or_a_ppns_device() {
    let server = AppServer::start().await;
    let (url, ppns) = (server.url(""), server.ppns.address().to_string());
    let as_thing = [
        "--ppns",
        &ppns,
        "--client-key",
        server.app.get("client_key"),
        "--channel",
        "news",
    ];
    let listen = |flags: &[&str], count| {
        let common = [
            "listen",
            "--server",
            &url,
            "--ca",
            "pushbell-data/ca.pem",
            "--count",
            count,
        ];
        pushbell(server.folder(), &[&common, flags].concat())
    };

    for (flags, again) in [(&[][..], &[][..]), (&as_thing, &as_thing[..2])] {
        let mut listener =
            Process::spawn(listen(flags, "1").args(["--app", server.app.get("app_id")]));
        listener.says("evice token").await;
        let said = listener.stderr();
        let token = said
            .split_whitespace()
            .find(|word| word.len() == 64 && hex::decode(word).is_ok())
            .unwrap();
        server.provide([Frame::alert(1, token, "live")]).await;
        assert!(listener.exit().await.success());
        assert_eq!(listener.stdout(), "{\"alert\":\"live\"}\n");

        server.provide([Frame::alert(2, token, "while away")]).await;
        let line = Process::output(listen(again, "1").arg("--json")).await;
        assert_eq!(
            serde_json::from_str::<Value>(&line).unwrap()["text"],
            r#"{"alert":"while away"}"#
        );
        assert_contains(
            &Process::error(listen(again, "0").args(["--app", "another"])).await,
            "delete",
        );
    }

    server
        .parse_push(json!({ "channels": ["news"], "data": { "n": 1 } }))
        .send()
        .await
        .is(200);
    assert_eq!(
        Process::output(&mut listen(&as_thing, "1")).await,
        "{\"n\":1}\n"
    );
    let wrong_key =
        Process::error(listen(&as_thing[..2], "0").args(["--client-key", "wrong"])).await;
    assert_contains(&wrong_key, "401: unauthorized");
}
