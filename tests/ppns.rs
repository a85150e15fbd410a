//! Parse's PPNS, and what its real clients need.

use std::collections::HashSet;
use std::io::Read;

use futures_util::future::join_all;
use pushbell_testkit::Postgres;
use reqwest::Method;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

const ID: &str = "7091d74b-9fd6-4af5-92d6-7064bb4df82a";

on_both_databases!(
    the_specification_s_transcript,
    last_is_the_only_ack,
    times_rise_strictly_within_one_millisecond,
    a_device_that_stays_connected_never_fills_its_quota,
    a_backlog_survives_a_connection_that_dies_during_its_replay,
    a_last_in_the_future_does_not_make_a_device_deaf,
    accepted_pushes_survive_a_crash,
);

/// Its example replays a push older than `last`. This follows its prose instead.
async fn the_specification_s_transcript(backend: Backend) {
    const APP_ID: &str = "nfFNZULwvK2PJnkfeGE22hapc55LopZA7XFKrXPl";
    let mut server = AppServer::on(backend).await;
    server.app = App::create(&server, "adopted", &["--app-id", APP_ID]).await;
    let mut earlier = server.thing(ID).await;
    server.alert(ID, "seen already").await;
    let last = earlier.push().await["time"].clone();
    drop(earlier);
    server.alert(ID, "queued push 1").await;

    let mut thing = server.stranger().await;
    let mut times = vec![last.as_str().unwrap().to_owned()];
    let mut expect = async |thing: &mut Thing, alert: &str| {
        let line = thing.line().await;
        let push: Value = serde_json::from_str(&line).unwrap();
        let (id, time) = (
            push["push_id"].as_str().unwrap(),
            push["time"].as_str().unwrap(),
        );
        assert_eq!(
            line,
            format!(
                "{{\"data\":{{\"alert\":\"{alert}\"}},\"push_id\":\"{id}\",\"time\":\"{time}\"}}\n"
            )
        );
        assert!(
            id.len() == 10 && id.bytes().all(|byte| byte.is_ascii_alphanumeric()),
            "{id}"
        );
        let age = humantime::parse_rfc3339(time)
            .unwrap()
            .elapsed()
            .unwrap_or_default();
        assert!(time.len() == 24 && age.as_secs() < 600, "{time}");
        times.push(time.to_owned());
    };
    thing
        .write(
            format!(
                r#"{{"installation_id":"{ID}","oauth_key":"{APP_ID}","v":"e1.0.0","last":{last}}}"#
            ) + "\n",
        )
        .await;
    expect(&mut thing, "queued push 1").await;
    server.alert(ID, "push 2").await;
    expect(&mut thing, "push 2").await;
    thing.write("{}\n").await;
    assert_eq!(thing.line().await, "{}\n");
    server.alert(ID, "push 3").await;
    expect(&mut thing, "push 3").await;

    assert!(times.is_sorted_by(|a, b| a < b), "{times:?}");
}

async fn last_is_the_only_ack(backend: Backend) {
    let server = AppServer::with(backend, &["--retry-interval", "10ms"]).await;
    let mut thing = server.thing(ID).await;
    for text in ["one", "two", "three"] {
        server.alert(ID, text).await;
    }
    let first_time = thing.waiting().await;
    assert_eq!(first_time.len(), 3);
    // A WebSocket device's repeat shows that the retry interval has passed.
    let (mut browser, endpoint) = server.subscriber().await;
    endpoint.push("unacked").accepted().await;
    assert_eq!(browser.peek().await, browser.peek().await);
    thing.assert_nothing_waits().await;

    assert_eq!(
        server.reconnect(ID, Value::Null).await.waiting().await,
        first_time
    );
    let mut thing = server.reconnect(ID, first_time[0]["time"].clone()).await;
    assert_eq!(thing.waiting().await, first_time[1..]);
    assert_eq!(
        server.reconnect(ID, Value::Null).await.waiting().await,
        first_time[1..]
    );
    server
        .reconnect(ID, first_time[2]["time"].clone())
        .await
        .assert_nothing_waits()
        .await;
}

async fn times_rise_strictly_within_one_millisecond(backend: Backend) {
    let server = AppServer::on(backend).await;
    let (mut thing, token) = (server.thing(ID).await, server.token_of(ID).await);

    server
        .provide((0..500).map(|n| Frame::alert(n, &token, n)))
        .await;

    let pushes = thing.waiting().await;
    let column = |name: &str| {
        Vec::from_iter(
            pushes
                .iter()
                .map(|push| push.pointer(name).unwrap().as_str().unwrap()),
        )
    };
    assert_eq!(
        column("/data/alert"),
        Vec::from_iter((0..500).map(|n| n.to_string()))
    );
    assert!(column("/time").is_sorted_by(|a, b| a < b));
    assert_eq!(HashSet::<&str>::from_iter(column("/push_id")).len(), 500);
}

#[tokio::test]
async fn times_rise_strictly_across_nodes() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let one = AppServer::on(Backend::Postgres(database)).await;
    let nodes = [&one, &one.second_node().await];

    for id in ["a", "b", "c", "d", "e", "f", ID] {
        let created = join_all(nodes.map(|node| node.install(id, json!({})))).await;
        assert_eq!(created[0], created[1]);
    }
    join_all((0..200).map(|n| nodes[n % 2].alert(ID, "tick"))).await;

    let pushes = one.reconnect(ID, Value::Null).await.waiting().await;
    assert_eq!(pushes.len(), 200);
    assert!(pushes.is_sorted_by(|a, b| a["time"].as_str() < b["time"].as_str()));
}

async fn a_device_that_stays_connected_never_fills_its_quota(backend: Backend) {
    let limits = [
        "--max-channel-messages",
        "2",
        "--max-device-bytes",
        "400",
        "--max-ppns-replay",
        "3",
    ];
    let server = AppServer::with(backend, &limits).await;
    let mut thing = server.thing(ID).await;
    for n in 0..20 {
        server.alert(ID, &n.to_string()).await;
        assert_eq!(thing.alerts().await, [n.to_string()]);
    }
    thing.write("leave\n").await;
    thing.assert_reset().await;

    // The log leaves the quota whole, and what waits does not crowd out the log.
    server.alert(ID, "20").await;
    server.alert(ID, "21").await;
    let full = server
        .parse_push(json!({ "where": {}, "data": {} }))
        .send()
        .await;
    assert_eq!(
        full.failed(429, 155, "too much is waiting")
            .header("retry-after"),
        "60"
    );
    assert_eq!(
        server.reconnect(ID, Value::Null).await.alerts().await,
        ["17", "18", "19", "20", "21"]
    );
    assert_eq!(
        server.reconnect(ID, Value::Null).await.alerts().await,
        ["19", "20", "21"]
    );
}

async fn a_backlog_survives_a_connection_that_dies_during_its_replay(backend: Backend) {
    let server = AppServer::on(backend).await;
    let token = server.token_of(ID).await;
    server
        .provide((0..1000).map(|n| Frame::alert(n, &token, n)))
        .await;

    let all_written = server.reconnect(ID, Value::Null).await.waiting().await;

    let mut thing = server.reconnect(ID, all_written[0]["time"].clone()).await;
    assert_eq!(
        thing.alerts().await,
        Vec::from_iter((1..1000).map(|n| n.to_string()))
    );
}

async fn a_last_in_the_future_does_not_make_a_device_deaf(backend: Backend) {
    let server = AppServer::on(backend).await;
    let last = json!("2999-01-01T00:00:00.000Z");
    let mut thing = server.reconnect(ID, last.clone()).await;
    thing.assert_nothing_waits().await;

    server.alert(ID, "live").await;

    assert_eq!(thing.push().await["time"], "2999-01-01T00:00:00.001Z");
    assert_eq!(server.reconnect(ID, last).await.alerts().await, ["live"]);
}

async fn accepted_pushes_survive_a_crash(backend: Backend) {
    let mut server = AppServer::on(backend).await;
    let mut thing = server.thing(ID).await;
    server.alert(ID, "one").await;
    server.alert(ID, "two").await;
    let sent = thing.waiting().await;

    server.kill_and_restart().await;

    thing.assert_reset().await;
    assert_eq!(
        server
            .reconnect(ID, sent[0]["time"].clone())
            .await
            .waiting()
            .await,
        sent[1..]
    );
}

#[tokio::test]
async fn each_sdk_s_handshake_is_accepted_and_gets_no_reply() {
    let server = AppServer::start().await;
    let app = server.app.get("app_id");
    for (id, device_type, rest) in [
        (
            "unix",
            "embedded",
            ", \"v\":\"e1.0.0\", \"last\":null}\n{}\n",
        ),
        (
            "rtos",
            "embedded",
            ", \"v\": \"e1.0.0\", \"last\": null}\r\n{}\r\n",
        ),
        ("go", "embedded", "}\r\n{}\r\n"),
        (
            "android",
            "android",
            r#","v":"a1.4.1","last":null,"ack_keep_alive":true,"last_seen":["ZX1JVl5ael"],"ignore_after":null}
{}
"#,
        ),
    ] {
        let mut thing = server.stranger().await;
        thing
            .write(format!(
                r#"{{"installation_id":"{id}", "oauth_key":"{app}"{rest}"#
            ))
            .await;
        assert_eq!(thing.line().await, "{}\n");

        // The handshake alone has created it.
        let query = json!({ "installationId": id, "deviceType": device_type });
        server
            .parse_push(json!({ "where": query, "data": { "alert": id } }))
            .send()
            .await
            .is(200);
        assert_eq!(thing.alerts().await, [id]);
    }
}

#[tokio::test]
async fn each_line_is_a_tls_record_of_its_own_and_h2_is_never_chosen() {
    let server = AppServer::start().await;
    let token = server.token_of(ID).await;
    server
        .provide((0..20).map(|n| {
            Frame::new(
                n,
                &token,
                "{\r\n  \"z\" : 1.10,\n  \"a\": \"x \\\" y\\\\\" }",
            )
        }))
        .await;
    let mut config = server.tls_config(None);
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    let mut stream = connect(server.ppns.address(), config).await;
    assert_eq!(stream.get_ref().1.alpn_protocol(), None);

    let handshake = json!({ "oauth_key": server.app.get("app_id"), "installation_id": ID });
    stream
        .write_all(format!("{handshake}\n{{}}\n{{}}\n").as_bytes())
        .await
        .unwrap();
    let (mut tcp, mut tls) = stream.into_inner();
    let mut records = Vec::new();
    while records.len() < 22 {
        let mut record = vec![0; 5];
        soon("a record", tcp.read_exact(&mut record)).await.unwrap();
        record.resize(
            5 + usize::from(u16::from_be_bytes([record[3], record[4]])),
            0,
        );
        tcp.read_exact(&mut record[5..]).await.unwrap();
        tls.read_tls(&mut &record[..]).unwrap();
        let mut text = vec![0; tls.process_new_packets().unwrap().plaintext_bytes_to_read()];
        tls.reader().read_exact(&mut text).unwrap();
        records.extend(Some(String::from_utf8(text).unwrap()).filter(|text| !text.is_empty()));
    }

    for record in &records[..20] {
        assert!(
            record.starts_with(r#"{"data":{"z":1.10,"a":"x \" y\\"},"push_id":"#),
            "{record}"
        );
        assert_eq!(record.find(['\r', '\n']), Some(record.len() - 1));
    }
    assert_eq!(records[20..], ["{}\n", "{}\n"]);
}

#[tokio::test]
async fn a_line_that_devices_cannot_read_is_refused_to_its_sender() {
    for (flags, limit) in [(&[][..], 2048), (&["--max-ppns-line", "1024"], 1024)] {
        let server = AppServer::with(Backend::Sqlite, flags).await;
        let (mut thing, token) = (server.thing(ID).await, server.token_of(ID).await);
        let fits = "x".repeat(limit - 79);
        let too_long = format!("{fits}x");

        let refused = server
            .parse_push(json!({ "where": {}, "data": { "alert": too_long } }))
            .send()
            .await;
        refused.failed(413, 116, "1 bytes too large");
        let mut provider = server.provider().await;
        provider
            .send([
                Frame::alert(1, &token, &fits),
                Frame::alert(2, &token, &too_long),
                Frame::alert(3, &token, "discarded"),
            ])
            .await;
        assert_eq!(provider.error().await, (7, 2));
        server.alert(ID, &fits).await;

        assert_eq!(
            [thing.line().await.len(), thing.line().await.len()],
            [limit; 2]
        );
        thing.assert_nothing_waits().await;
    }
}

#[tokio::test]
async fn bad_lines_and_silence_get_a_reset_and_cost_nothing() {
    let server = AppServer::with(Backend::Sqlite, &["--peer-timeout", "2s"]).await;
    let app = server.app.get("app_id");
    let mut bystander = server.thing(ID).await;
    let hello = |id: &str| format!("{}\n", json!({ "oauth_key": app, "installation_id": id }));

    let openings = [
        String::new(),
        "{}\n".to_owned(),
        "[1]\n".to_owned(),
        "\u{0}\u{ff}\n".to_owned(),
        "{\"oauth_key\":".to_owned(),
        "x".repeat(9_000),
        format!(
            "{}\n",
            json!({ "oauth_key": "nobody", "installation_id": ID })
        ),
        format!("{}\n", json!({ "oauth_key": app, "installation_id": 7 })),
        hello(""),
        hello("nul\0"),
        hello("a") + "{",
        hello("b") + &hello("b"),
        hello("c") + &" ".repeat(9_000),
    ];
    let try_one = async |opening| {
        let mut thing = server.stranger().await;
        thing.write(opening).await;
        thing.assert_reset().await;
    };
    join_all(openings.map(try_one)).await;
    let mut without_tls = tokio::net::TcpStream::connect(server.ppns.address())
        .await
        .unwrap();
    assert_eq!(
        soon("a close", without_tls.read(&mut [0])).await.unwrap(),
        0
    );

    // It has been silent for longer than any of those, but between lines.
    server.alert(ID, "still here").await;
    assert_eq!(bystander.alerts().await, ["still here"]);
}

#[tokio::test]
async fn a_newer_connection_and_a_stopping_server_reset_the_old_one() {
    let mut server = AppServer::start().await;
    let mut old = server.thing(ID).await;
    let mut new = server.thing(&ID.to_uppercase()).await;
    old.assert_reset().await;
    server.alert(ID, "for the new one").await;
    assert_eq!(new.alerts().await, ["for the new one"]);

    assert!(server.process.terminate().await.success());

    new.assert_reset().await;
}

#[tokio::test]
async fn an_installation_is_no_websocket_device_and_is_forgotten_like_one() {
    let server = AppServer::with(Backend::Sqlite, &["--device-expiry", "1s"]).await;
    let mut connected = server.thing("connected").await;
    let absent = server.install(ID, json!({ "channels": ["news"] })).await;
    let mut browser = Device::connect(&server.socket_url("/")).await;
    assert_ne!(browser.hello(json!({ "uaid": ID })).await["uaid"], ID);

    let path = format!("/1/installations/{}", absent["objectId"].as_str().unwrap());
    let is_gone = async || {
        server
            .parse("client_key", Method::GET, &path, Value::Null)
            .send()
            .await
            .status
            == 404
    };
    eventually("the absent one is forgotten", is_gone).await;

    server.alert("connected", "kept").await;
    assert_eq!(connected.alerts().await, ["kept"]);
}
