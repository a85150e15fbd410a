//! `--admin-listen`, the commands that use it, and the logs.

use std::collections::HashSet;
use std::fs;

use pushbell_testkit::Postgres;
use reqwest::Method;

use crate::support::*;

on_both_databases!(
    the_figures_count_what_happened,
    a_look_up_shows_where_things_stand,
    a_blocked_key_is_refused_until_it_is_unblocked,
);

#[tokio::test]
async fn the_api_needs_its_token_and_is_not_on_the_public_port() {
    let mut server = Server::with(Backend::Sqlite, ADMIN).await;
    let admin = Admin::of(&server);
    let reads = [
        "status",
        "history",
        "refusals",
        "nodes",
        "apps",
        "blocked-keys",
    ]
    .map(|route| (Method::GET, route));
    let writes = ["lookup", "block", "unblock"].map(|route| (Method::POST, route));
    let near_misses = [
        format!("Bearer {}x", admin.token),
        format!("Basic {}", admin.token),
        "Bearer ".into(),
    ];
    for (method, route) in reads.into_iter().chain(writes) {
        let request = || admin.request(method.clone(), route);
        request().without("authorization").send().await.is(401);
        for wrong in &near_misses {
            request()
                .header("authorization", wrong)
                .send()
                .await
                .is(401);
        }
        let in_public = Admin {
            url: server.url("/"),
            ..Admin::of(&server)
        };
        in_public.request(method, route).send().await.is(404);
    }
    get(&server.url("/metrics")).send().await.is(404);

    let metrics = || get(&format!("{}metrics", admin.url));
    metrics().send().await.is(200);
    let proxied = || metrics().header("x-forwarded-for", "192.0.2.1");
    proxied().send().await.is(401);
    proxied()
        .header("authorization", format!("Bearer {}", admin.token))
        .send()
        .await
        .is(200);

    assert!(!(server.process.stdout() + &server.process.stderr()).contains(&admin.token));
    server.kill_and_restart().await;
    assert_eq!(Admin::of(&server).token, admin.token);
}

#[tokio::test]
async fn released_metrics_keep_their_names_labels_and_types() {
    let server = Server::with(Backend::Sqlite, ADMIN).await;
    let admin = Admin::of(&server);
    get(&server.url("/1/installations")).send().await.is(401);
    eventually("the backlog has been counted", async || {
        admin.metric("pushbell_devices").await.is_some()
    })
    .await;
    let reply = get(&format!("{}metrics", admin.url)).send().await.is(200);
    assert_eq!(
        reply.header("content-type"),
        "text/plain; version=0.0.4; charset=utf-8"
    );

    let build_info = concat!("build_info{version=\"", env!("CARGO_PKG_VERSION"), "\"}");
    let refusals = r#"refusals_total{protocol="parse",reason="code_119"}"#;
    for (series, kind) in [
        (build_info, "gauge"),
        ("uptime_seconds", "gauge"),
        ("connections", "gauge"),
        ("messages_stored_total", "counter"),
        ("messages_acked_total", "counter"),
        ("messages_expired_total", "counter"),
        ("commits_total", "counter"),
        ("commit_seconds_total", "counter"),
        ("commit_failures_total", "counter"),
        (refusals, "counter"),
        ("devices", "gauge"),
        ("channels", "gauge"),
        ("backlog_messages", "gauge"),
        ("backlog_bytes", "gauge"),
    ] {
        let name = series.split('{').next().unwrap();
        let lines = format!("\n# TYPE pushbell_{name} {kind}\npushbell_{series} ");
        assert_contains(&reply.body, &lines);
    }

    // Some parsers drop `_total`, and would merge a histogram `x` with a counter `x_total`.
    let mut families = HashSet::new();
    for line in reply.body.lines().filter(|line| line.starts_with("# TYPE")) {
        let name = line.split(' ').nth(2).unwrap();
        assert!(families.insert(name.trim_end_matches("_total")), "{line}");
    }
}

async fn the_figures_count_what_happened(backend: Backend) {
    let server = Server::with(backend, ADMIN).await;
    let admin = Admin::of(&server);
    let (mut present, to_present) = server.subscriber().await;
    let (mut absent, to_absent) = server.subscriber().await;
    absent.go_offline().await;
    for endpoint in [&to_present, &to_absent, &to_absent] {
        endpoint.push("12345").accepted().await;
    }
    present.take().await;
    for _ in 0..2 {
        to_present.push("x").without("ttl").send().await.is(400);
    }
    get(&server.url("/1/installations")).send().await.is(401);
    App::create(&server, "trains", &[]).await;

    eventually("the ack has been counted", async || {
        let status = admin.read("status").await;
        status["backlog"]["messages"] == 2 && status["totals"]["acked"] == 1
    })
    .await;
    let status = admin.read("status").await;
    assert_eq!(
        status["totals"],
        json!({ "stored": 3, "acked": 1, "expired": 0, "refused": 3 })
    );
    assert_eq!(
        [&status["connections"], &status["backlog"]["devices"]],
        [1, 2]
    );
    for (series, value) in [
        ("pushbell_connections", 1.0),
        ("pushbell_messages_stored_total", 3.0),
        ("pushbell_messages_acked_total", 1.0),
        ("pushbell_ack_delay_seconds_count", 1.0),
        (r#"pushbell_ack_delay_seconds_bucket{le="600"}"#, 1.0),
        ("pushbell_task_restarts_total", 0.0),
        ("pushbell_blocked_devices", 0.0),
        ("pushbell_pool_connections_max", 5.0),
        ("pushbell_backlog_messages", 2.0),
        ("pushbell_backlog_bytes", 2.0 * (128.0 + 5.0)),
        (
            r#"pushbell_refusals_total{protocol="push",reason="ttl"}"#,
            2.0,
        ),
        (
            r#"pushbell_refusals_total{protocol="parse",reason="code_119"}"#,
            1.0,
        ),
    ] {
        assert_eq!(admin.metric(series).await, Some(value), "{series}");
    }
    // Three pushes and two registers, each after the last one's commit, and the writer's connection.
    for (series, least) in [
        ("pushbell_commit_duration_seconds_count", 5.0),
        ("pushbell_batch_writes_sum", 6.0),
        ("pushbell_pool_connections_in_use", 1.0),
        ("pushbell_write_queue_depth", 0.0),
    ] {
        assert!(admin.metric(series).await >= Some(least), "{series}");
    }
    let ttl = admin.read("refusals").await["by_reason"][1].take();
    assert_eq!([&ttl["status"], &ttl["count"]], [400, 2]);
    assert_contains(ttl["detail"].as_str().unwrap(), "TTL");
    assert_eq!(admin.read("apps").await[0]["name"], "trains");
    eventually("there is something to chart", async || {
        let history = admin.read("history").await;
        history
            .as_array()
            .unwrap()
            .iter()
            .any(|sample| sample["per_second"]["stored"].as_f64() > Some(0.0))
    })
    .await;

    let shown = Process::output(&mut pushbell(server.folder(), &["status"])).await;
    for part in ["1 of 2 devices", "2 messages", "ttl", "NODE"] {
        assert_contains(&shown, part);
    }
    let as_json = Process::output(&mut pushbell(server.folder(), &["status", "--json"])).await;
    assert_eq!(
        as_json.parse::<Value>().unwrap()["totals"],
        status["totals"]
    );
}

async fn a_look_up_shows_where_things_stand(backend: Backend) {
    let server = Server::with(backend, ADMIN).await;
    let admin = Admin::of(&server);
    let (mut browser, endpoint) = server.subscriber().await;
    browser.subscribe().await;
    let message = endpoint
        .push("x")
        .accepted()
        .await
        .header("location")
        .to_owned();
    let notification = browser.peek().await;

    let found = admin.ask("lookup", &format!(" {}\n", endpoint.url)).await;
    assert_eq!(found["device"]["connected"], true);
    let channel = json!({ "id": endpoint.channel, "endpoint": endpoint.url, "key_hash": null, "blocked": false, "waiting": 1 });
    assert_eq!(found["channels"], json!([channel]));
    assert!(!found.to_string().contains(&browser.uaid));
    assert_eq!(
        admin.ask("lookup", &browser.uaid).await["channels"]
            .as_array()
            .unwrap()
            .len(),
        2
    );
    assert_eq!(
        admin.ask("lookup", &message).await["message_state"],
        "stored"
    );

    admin.ask("block", &endpoint.url).await;
    endpoint.push("x").send().await.refused(403, 124, "blocked");
    assert_eq!(
        admin.ask("lookup", &endpoint.url).await["channels"][0]["blocked"],
        true
    );
    admin.ask("unblock", &endpoint.url).await;
    browser.ack(&notification).await;
    browser.go_offline().await;
    endpoint.push("x").accepted().await;
    eventually("the device is away", async || {
        let shown = Process::output(&mut pushbell(server.folder(), &["lookup", &message])).await;
        shown.contains("no longer waiting") && shown.contains("away")
    })
    .await;

    for (target, status) in [
        ("hello", 400),
        ("", 400),
        ("https://example.com/push/x", 404),
        (&"0".repeat(32), 404),
    ] {
        admin.about("lookup", target).send().await.is(status);
    }
    for body in ["", "[]", r#"{"target":1}"#, &" ".repeat(5_000)] {
        assert_contains(
            &admin
                .request(Method::POST, "block")
                .body(body)
                .send()
                .await
                .is(400)
                .body,
            "target",
        );
    }
}

async fn a_blocked_key_is_refused_until_it_is_unblocked(backend: Backend) {
    let mut server = Server::with(backend, ADMIN).await;
    let (spammer, honest, audience) = (Signer::new(), Signer::new(), server.url(""));
    let (_browser, endpoint) = server.subscriber().await;
    let (spam, news) = (spammer.header_for(&audience), honest.header_for(&audience));
    let signed = |authorization| endpoint.push("x").header("authorization", authorization);
    signed(&spam).accepted().await;

    Admin::of(&server).ask("block", &spammer.key()).await;

    signed(&spam).send().await.refused(403, 124, "VAPID key");
    signed(&news).accepted().await;
    server.kill_and_restart().await;
    signed(&spam).send().await.is(403);
    let listed = Admin::of(&server).read("blocked-keys").await;
    Process::output(&mut server.command(&["unblock", listed[0]["key_hash"].as_str().unwrap()]))
        .await;
    eventually("the server has noticed", async || {
        signed(&spam).send().await.status == 201
    })
    .await;
    assert_contains(
        &Process::error(&mut server.command(&["block", "nonsense"])).await,
        "VAPID public key",
    );
}

#[tokio::test]
async fn one_node_shows_the_cluster_blocks_for_it_and_outlasts_the_database() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let (devices, senders) = tokio::join!(
        Node::start(database.url(), "connection", ADMIN),
        Node::start(database.url(), "endpoint", ADMIN)
    );
    let (admin, spammer) = (Admin::of(&senders), Signer::new());
    let (_browser, endpoint) = devices.subscriber().await;

    eventually("the other node is listed", async || {
        admin.read("nodes").await[1]["connections"] == 1
    })
    .await;
    assert_contains(
        admin.read("nodes").await[1]["name"].as_str().unwrap(),
        "(connection)",
    );
    assert_eq!(
        admin.ask("lookup", &endpoint.url).await["device"]["connected"],
        true
    );
    Admin::of(&devices).ask("block", &spammer.key()).await;
    let spam = || {
        senders
            .serving(&endpoint)
            .push("")
            .header("authorization", spammer.header_for(PUBLIC_URL))
    };
    eventually("the block has spread", async || {
        spam().send().await.status == 403
    })
    .await;

    senders.link.set(State::Cut);
    admin.request(Method::GET, "nodes").send().await.is(503);
    assert_eq!(admin.read("status").await["totals"]["refused"], 1);
    assert_eq!(admin.metric("pushbell_connections").await, Some(0.0));
    spam().send().await.is(403);
}

#[tokio::test]
async fn status_says_why_it_cannot_ask() {
    let server = Server::with(Backend::Sqlite, ADMIN).await;
    let public = server.url("");
    for (flags, cause) in [
        (
            ["--data-dir", "elsewhere"],
            "start the server with --admin-listen",
        ),
        (["--admin-token", "wrong"], "not this server's admin token"),
        (
            ["--admin-url", &public],
            "not the address of an --admin-listen",
        ),
    ] {
        assert_contains(
            &Process::error(pushbell(server.folder(), &["status"]).args(flags)).await,
            cause,
        );
    }
    let token = fs::read_to_string(server.data_file("admin.token")).unwrap();
    fs::write(
        server.data_file("admin.token"),
        format!("\u{feff} {}\r\n", token.trim()),
    )
    .unwrap();
    Process::output(&mut pushbell(server.folder(), &["status"])).await;
}

#[tokio::test]
async fn json_logs_have_one_object_per_line() {
    let mut server =
        Server::with(Backend::Sqlite, &["--log-format", "json", "--log", "debug"]).await;
    let (_browser, endpoint) = server.subscriber().await;
    endpoint
        .push("x")
        .header("topic", "\"}")
        .send()
        .await
        .is(400);
    server.process.says("refused a request").await;

    let lines: Vec<Value> = server
        .process
        .stderr()
        .lines()
        .map(|line| line.parse().unwrap())
        .collect();
    let refusal = lines
        .iter()
        .find(|line| line["refusal"] == "topic")
        .unwrap();
    assert_eq!(
        [&refusal["level"], &refusal["status"]],
        [&json!("DEBUG"), &json!(400)]
    );
    assert!(refusal["timestamp"].is_string());
}

#[tokio::test]
async fn the_try_it_page_is_for_browsers_and_can_be_switched_off() {
    let mut server = Server::start().await;
    let url = server.url("/");
    let open = || get(&url).header("accept", "text/html,*/*");

    let page = open().send().await.is(200);
    assert_contains(page.header("content-security-policy"), "default-src 'none'");
    let without = get(&url).send().await.status;
    assert_ne!(without, 200);

    server.restart_with(&["--try-it", "off"]).await;
    open().send().await.is(without);
    assert!(!server.process.stdout().contains("Try it"));
    server.subscriber().await;
}
