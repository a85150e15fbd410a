//! Parse's `/1/installations`.

use futures_util::future::join_all;
use reqwest::Method;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

const ID: &str = "7091d74b-9fd6-4af5-92d6-7064bb4df82a";

on_both_databases!(
    the_unix_sdk_posts_its_installation_at_every_start,
    operators_change_channels_and_none_is_lost,
    the_master_key_lists_and_deletes,
);

fn path_of(installation: &Value) -> String {
    format!(
        "/1/installations/{}",
        installation["objectId"].as_str().unwrap()
    )
}

async fn the_unix_sdk_posts_its_installation_at_every_start(backend: Backend) {
    let server = AppServer::on(backend).await;
    let start = || {
        server.parse(
            "client_key",
            Method::POST,
            "/1/installations/",
            json!({ "installationId": ID, "deviceType": "embedded" }),
        )
    };

    let created = start().send().await.is(201);
    let (ids, path) = (created.json(), path_of(&created.json()));
    assert_eq!(
        Vec::from_iter(ids.as_object().unwrap().keys()),
        ["createdAt", "objectId"]
    );
    assert_eq!(created.header("location"), server.url(&path));
    let change = json!({ "channels": ["news"], "room": "hall\u{0}'; --" });
    let updated = server
        .parse("client_key", Method::PUT, &path, change)
        .send()
        .await
        .is(200)
        .json();
    assert_eq!(
        start().send().await.is(200).json()["objectId"],
        ids["objectId"]
    );

    let read = server
        .parse("client_key", Method::GET, &path, Value::Null)
        .send()
        .await
        .is(200)
        .json();
    let expected = json!({
        "objectId": ids["objectId"], "createdAt": ids["createdAt"], "updatedAt": updated["updatedAt"],
        "installationId": ID, "deviceType": "embedded", "deviceToken": server.token_of(ID).await,
        "channels": ["news"], "room": "hall\u{0}'; --",
    });
    assert_eq!(read, expected);
    // What was read can be written back.
    assert_eq!(
        server
            .parse("client_key", Method::PUT, &path, read)
            .send()
            .await
            .is(200)
            .json(),
        updated
    );
    let session = server.parse("client_key", Method::GET, "/1/sessions/me", Value::Null);
    session
        .send()
        .await
        .failed(404, 108, "only /1/installations and /1/push");
}

#[tokio::test]
async fn the_rtos_sdk_finds_its_installation_within_its_buffers() {
    let server = AppServer::start().await;
    let find = async || {
        let request = format!(
            "GET /1/installations?where=%7b%22installationId%22%3a+%22{ID}%22%7d HTTP/1.1\r\nHost: api.parse.com\r\n\
             X-Parse-Application-Id: {}\r\nX-Parse-Client-Key: {}\r\nConnection: close\r\n\r\n",
            server.app.get("app_id"),
            server.app.get("client_key")
        );
        let (mut stream, mut response) = (
            tokio::net::TcpStream::connect(server.address())
                .await
                .unwrap(),
            String::new(),
        );
        stream.write_all(request.as_bytes()).await.unwrap();
        soon("the response", stream.read_to_string(&mut response))
            .await
            .unwrap();
        response
    };
    assert!(find().await.ends_with(r#"{"results":[]}"#));

    let fields =
        json!({ "deviceType": "embedded", "parseVersion": "1.0.0", "channels": ["", "news"] });
    let id = &server.install(&ID.to_uppercase(), fields).await["objectId"];

    let response = find().await;
    assert_contains(
        &response,
        &format!(r#"{{"results":[{{"objectId":{id},"installationId":"{ID}","#),
    );
    assert!(response.len() < 1024, "{response}");
}

async fn operators_change_channels_and_none_is_lost(backend: Backend) {
    let server = AppServer::on(backend).await;
    let path = path_of(
        &server
            .install(ID, json!({ "channels": ["old", "kept"], "spare": 1 }))
            .await,
    );
    let put = async |change| {
        server
            .parse("client_key", Method::PUT, &path, change)
            .send()
            .await
            .is(200)
    };
    let op = |name: &str, objects: Value| json!({ "__op": name, "objects": objects });

    let add = |n: u32| json!({ "channels": op("AddUnique", json!([format!("c{n}"), "kept"])), "badge": { "__op": "Increment", "amount": 2 } });
    join_all((0..20).map(add).map(put)).await;
    let batch = json!({ "__op": "Batch", "ops": [op("Remove", json!(["old", "c3"])), op("Add", json!([""]))] });
    put(json!({ "channels": batch, "spare": { "__op": "Delete" } })).await;

    let read = server.install(ID, json!({})).await;
    assert_eq!(
        (
            read["channels"].as_array().unwrap().len(),
            &read["badge"],
            read.get("spare")
        ),
        (21, &json!(40), None)
    );
    for channel in ["old", "kept", "c3", "c19", ""] {
        server
            .parse_push(json!({ "channels": [channel], "data": { "alert": channel } }))
            .send()
            .await
            .is(200);
    }
    assert_eq!(
        server.reconnect(ID, Value::Null).await.alerts().await,
        ["kept", "c19", ""]
    );
}

async fn the_master_key_lists_and_deletes(backend: Backend) {
    let server = AppServer::on(backend).await;
    let install = async |n: u32| server.install(&n.to_string(), json!({ "n": n })).await;
    let first = join_all((0..12).map(install)).await.swap_remove(0);
    let list = |key, query: &str| {
        server
            .parse(
                key,
                Method::GET,
                &format!("/1/installations?{query}"),
                Value::Null,
            )
            .send()
    };

    let all = list("master_key", "").await.is(200).json()["results"].clone();
    let page = list("master_key", "skip=3&limit=4&count=1").await.json();
    assert_eq!(
        page,
        json!({ "results": all.as_array().unwrap()[3..7], "count": 12 })
    );
    assert_eq!(
        list("master_key", r#"where={"n":{"$lt":1}}"#).await.json(),
        json!({ "results": [first] })
    );
    list("master_key", "order=n")
        .await
        .failed(400, 102, "`order` is not supported");
    list("master_key", "limit=-1")
        .await
        .failed(400, 102, "whole numbers");
    for key in ["client_key", "rest_key"] {
        for query in [
            "",
            r#"where={"installationId":{"$ne":"0"}}"#,
            r#"where={"installationId":"0","n":0}"#,
            r#"where={"installationId":null}"#,
            r#"where={"$or":[{"installationId":"0"},{"n":1}]}"#,
        ] {
            list(key, query).await.failed(403, 119, "the master key");
        }
        server
            .parse(key, Method::DELETE, &path_of(&first), Value::Null)
            .send()
            .await
            .failed(403, 119, "the master key");
    }

    server.alert("0", "deleted with it").await;
    let call = |method| {
        server
            .parse("master_key", method, &path_of(&first), json!({}))
            .send()
    };
    assert_eq!(call(Method::DELETE).await.is(200).json(), json!({}));
    for method in [Method::GET, Method::PUT, Method::DELETE] {
        call(method).await.failed(404, 101, "no installation");
    }
    server.thing("0").await;
}

#[tokio::test]
async fn a_bad_request_names_its_fault_and_changes_nothing() {
    let server = AppServer::start().await;
    let before = server
        .install(ID, json!({ "room": "hall", "badge": i64::MAX }))
        .await;
    let put = |mut change: Value| {
        change["also"] = "never stored".into();
        server.parse("client_key", Method::PUT, &path_of(&before), change)
    };
    let post = |body| server.parse("client_key", Method::POST, "/1/installations", body);

    for (request, status, code, advice) in [
        (
            put(json!({ "channels": "news" })),
            400,
            112,
            "list of names",
        ),
        (
            put(json!({ "channels": ["nul\0"] })),
            400,
            112,
            "control characters",
        ),
        (
            put(json!({ "channels": { "__op": "AddUnique", "objects": [7] } })),
            400,
            112,
            "list of names",
        ),
        (
            put(json!({ "room": { "__op": "Add", "objects": [1] } })),
            400,
            111,
            "`room` must be a list",
        ),
        (
            put(json!({ "badge": { "__op": "Increment", "amount": 1 } })),
            400,
            111,
            "stay in range",
        ),
        (
            put(json!({ "owner": { "__op": "AddRelation" } })),
            400,
            111,
            "AddUnique",
        ),
        (
            put(json!({ "a.b": 1 })),
            400,
            105,
            "`a.b` is not a field name",
        ),
        (
            put(json!({ "installationId": "another" })),
            400,
            136,
            "read-only",
        ),
        (
            put(json!({ "deviceToken": "00".repeat(32) })),
            400,
            136,
            "read-only",
        ),
        (
            put(json!({ "notes": "x".repeat(17_000) })),
            400,
            116,
            "16384 bytes",
        ),
        (
            put(json!({ "notes": "x".repeat(70_000) })),
            413,
            116,
            "65536 bytes",
        ),
        (
            put(json!({})).body(format!(
                "{{\"deep\":{}{}}}",
                "[".repeat(500),
                "]".repeat(500)
            )),
            400,
            107,
            "nested too deeply",
        ),
        // Each of these parses as a field, but would not as part of the whole.
        (
            put(json!({})).body(format!(
                "{{\"deep\":{}{}}}",
                "[".repeat(127),
                "]".repeat(127)
            )),
            400,
            107,
            "nested too deeply",
        ),
        (
            put(json!({})).body(r#"{"n":{"z":1,"$serde_json::private::RawValue":1}}"#),
            400,
            107,
            "nested too deeply",
        ),
        (put(json!({})).body("{\"room\":"), 400, 107, "JSON object"),
        (
            post(json!({ "deviceType": "embedded" })),
            400,
            135,
            "installationId",
        ),
        (
            post(json!({ "installationId": "new", "channels": 1 })),
            400,
            112,
            "list of names",
        ),
        (
            put(json!({})).header("x-parse-client-key", "wrong"),
            401,
            119,
            "unauthorized",
        ),
        (
            put(json!({})).without("x-parse-client-key"),
            401,
            119,
            "unauthorized",
        ),
        (
            put(json!({})).header("x-parse-application-id", "nobody"),
            401,
            119,
            "unauthorized",
        ),
        (
            server.parse(
                "client_key",
                Method::DELETE,
                "/1/installations",
                Value::Null,
            ),
            405,
            108,
            "GET, POST",
        ),
    ] {
        request.send().await.failed(status, code, advice);
    }

    let all = server.parse("master_key", Method::GET, "/1/installations", Value::Null);
    assert_eq!(all.send().await.json(), json!({ "results": [before] }));
}

#[tokio::test]
async fn the_javascript_sdk_puts_credentials_and_verb_in_the_body() {
    let server = AppServer::start().await;
    let call = async |path: &str, key: (&str, &str), mut body: Value| {
        (body["_ApplicationId"], body[key.0]) = (
            server.app.get("app_id").into(),
            server.app.get(key.1).into(),
        );
        (body["_ClientVersion"], body["_InstallationId"]) =
            ("js8.6.2".into(), "the sender's own".into());
        let request = Endpoint::new("", &server.url(path))
            .request(Method::POST)
            .body(body.to_string());
        request
            .header("content-type", "text/plain")
            .header("origin", "https://example.com")
            .send()
            .await
    };
    let (device, master) = (
        ("_JavaScriptKey", "javascript_key"),
        ("_MasterKey", "master_key"),
    );

    let created = call(
        "/1/classes/_Installation",
        device,
        json!({ "installationId": ID }),
    )
    .await
    .is(201)
    .json();
    call(
        &path_of(&created),
        device,
        json!({ "_method": "PUT", "channels": ["news"] }),
    )
    .await
    .is(200);
    let found = call(
        "/1/classes/_Installation",
        master,
        json!({ "_method": "GET", "where": { "channels": "news" }, "limit": 1 }),
    )
    .await;
    assert_eq!(
        found.json()["results"],
        json!([server.install(ID, json!({})).await])
    );
    assert!(!found.body.contains("_Java"), "{}", found.body);
    let push = json!({ "channels": ["news"], "data": { "alert": "hello" } });
    call("/1/push", device, push.clone())
        .await
        .failed(403, 119, "REST API key");
    let sent = call("/1/push", master, push).await.is(200);

    // This is how the SDK reads the list. It throws on anything else.
    let mut exposed = sent.header("access-control-expose-headers").split(", ");
    assert!(exposed.clone().all(|name| !name.contains(',')));
    assert!(exposed.any(|name| name == "X-Parse-Push-Status-Id"));
    assert_eq!(
        server.reconnect(ID, Value::Null).await.push().await["push_id"],
        sent.header("x-parse-push-status-id")
    );
}

#[tokio::test]
async fn networks_named_like_the_api_versions_keep_their_routes() {
    let server = AppServer::with(Backend::Sqlite, &["--network", "name=1;name=3"]).await;
    for name in ["1", "3"] {
        let register =
            Endpoint::new("", &server.url(&format!("/{name}/register/news"))).request(Method::GET);
        assert_eq!(register.send().await.is(200).json()["channelID"], "news");
    }
    assert_eq!(server.install(ID, json!({})).await["installationId"], ID);
}
