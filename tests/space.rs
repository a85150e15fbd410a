//! No stranger can fill the store.

use reqwest::Method;
use tokio_tungstenite::connect_async;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use uuid::Uuid;

use crate::support::*;

on_both_databases!(
    near_the_bound_those_who_hold_the_most_are_refused_first,
    channels_members_and_receipts_count_towards_the_bound,
);

const SMALL_STORE: &[&str] = &[
    "--max-store-bytes",
    "2MB",
    "--max-channel-rate",
    "0",
    "--admin-listen",
    "127.0.0.1:0",
];

/// A device with little waiting gets its messages, and a new device gets in.
async fn assert_others_are_served(server: &Server) {
    let (mut browser, endpoint) = server.subscriber().await;
    browser.go_offline().await;
    for text in ["first", "second"] {
        endpoint.push(text).accepted().await;
    }
    browser.reconnect().await;
    for text in ["first", "second"] {
        assert_eq!(browser.take().await.text(), text);
    }
    get(&server.url("/health")).send().await.is(200);
}

#[tokio::test]
async fn a_stranger_cannot_fill_the_disk_and_the_file_shrinks_afterwards() {
    let Some(disk) = Disk::mount(32) else { return };
    let server = disk.server(&[]).await;
    let mut floods = Vec::new();
    for _ in 0..5 {
        let flood = Flood::prepare(&server, &server, 40).await;
        flood.run().await.refused(429, 132, "short of space");
        floods.push(flood);
    }
    assert!(disk.size_of("pushbell.db") > 12_000_000);

    assert_others_are_served(&server).await;
    assert!(!server.process.stderr().contains("ERROR"));

    for flood in floods {
        flood.end().await;
    }
    // The log is reused, and may take about a tenth of the bound.
    eventually("the files have shrunk", async || {
        disk.size_of("pushbell.db") < 2_000_000 && disk.size_of("pushbell.db-wal") < 4_000_000
    })
    .await;
    Process::output(&mut disk.command(&["check"])).await;
}

async fn near_the_bound_those_who_hold_the_most_are_refused_first(backend: Backend) {
    let mut server = Server::with(backend, SMALL_STORE).await;
    let admin = Admin::of(&server);
    let mut floods = Vec::new();
    eventually("the store is nearly full", async || {
        let flood = Flood::prepare(&server, &server, 4).await;
        assert_eq!(flood.run().await.is(429).header("retry-after"), "60");
        floods.push(flood);
        admin.read("status").await["store"]["nearly_full"] == true
    })
    .await;

    assert_others_are_served(&server).await;
    let used = admin.metric("pushbell_store_bytes").await.unwrap();
    assert!((600_000.0..2_000_000.0).contains(&used), "{used}");
    assert_eq!(admin.metric("pushbell_store_max_bytes").await, Some(2e6));
    let status = Process::output(&mut pushbell(server.folder(), &["status"])).await;
    assert_contains(&status, "bytes, of at most 2000000");

    for flood in floods {
        flood.end().await;
    }
    eventually("the space is free again", async || {
        admin.metric("pushbell_store_bytes").await < Some(300_000.0)
    })
    .await;
    server.process.kill();
    server.assert_consistent().await;
}

async fn channels_members_and_receipts_count_towards_the_bound(backend: Backend) {
    let mut server = Server::with(backend, SMALL_STORE).await;
    let (mut stranger, mut endpoints) = (server.phone().await, Vec::new());
    for _ in 0..100 {
        endpoints.push(stranger.subscribe().await);
    }
    let (mut deleted, mut lost) = (server.phone().await, Vec::new());
    for _ in 0..100 {
        let Endpoint { channel, url, .. } = deleted.subscribe().await;
        lost.push(json!({ "channelID": channel, "pushEndpoint": url }));
    }
    deleted.go_offline().await;
    let reset = json!({ "uaid": deleted.uaid, "channelIDs": ["unknown"] });
    Device::connect(&server.socket_url("/v1/"))
        .await
        .hello(reset)
        .await;
    let ballast = match server.backend {
        Backend::Sqlite => "zeroblob(1370000)",
        Backend::Postgres(_) => "''",
    };
    server
        .sql(&format!(
            "INSERT INTO messages (device, position, channel, urgency, transient, size, data, logged)
             SELECT device, 1, id, 0, 0, 1500000, {ballast}, 1 FROM channels LIMIT 1"
        ))
        .await;
    server.process.says("nearly full").await;

    let refused = stranger.register("one more", None).await;
    assert_eq!(refused["status"], 429);
    assert_contains(refused["error"].as_str().unwrap(), "short of space");

    // Nor can a device that has deleted itself come back through recovery mode.
    Process::output(&mut server.command(&["recovery", "start"])).await;
    let mut poller = Poller::new(&server);
    poller.uaid = deleted.uaid;
    let restore = poller
        .request(Method::POST, "/update/")
        .body(json!({ "channels": lost }).to_string());
    restore.send().await.refused(429, 132, "retry later");
    Process::output(&mut server.command(&["recovery", "stop"])).await;

    let group = endpoints[0]
        .at(&server.url("/groups"))
        .push("")
        .send()
        .await;
    let group = endpoints[0].at(group.json()["pushEndpoint"].as_str().unwrap());
    let join = |number: usize| group.put(&format!("op=ADD&url={}", endpoints[number].url));
    assert!(accepted_before_a_refusal(join).await > 10);

    let (mut browser, endpoint) = server.subscriber().await;
    browser.go_offline().await;
    let dropped = |_| {
        endpoint
            .push("")
            .header("ttl", "0")
            .header("prefer", "respond-async")
    };
    assert!(accepted_before_a_refusal(dropped).await > 10);
    endpoint.push("without a receipt").accepted().await;
    assert_others_are_served(&server).await;
}

async fn accepted_before_a_refusal(request: impl Fn(usize) -> Push) -> usize {
    for number in 0..100 {
        let reply = request(number).send().await;
        if reply.status >= 300 {
            reply.refused(429, 132, "short of space");
            return number;
        }
    }
    panic!("none was refused");
}

#[tokio::test]
async fn an_address_creates_devices_and_groups_only_so_fast() {
    let vendor = Vendor::start().await;
    let flags = [
        "--max-address-creations",
        "2",
        "--trusted-proxy",
        "127.0.0.1",
        "--bridge",
        &vendor.bridges(),
    ];
    let server = AppServer::with(Backend::Sqlite, &flags).await;
    let device_at = async |client: &str| {
        let mut request = server.socket_url("/").into_client_request().unwrap();
        request
            .headers_mut()
            .insert("x-forwarded-for", client.parse().unwrap());
        let mut device = Device::connect(&server.socket_url("/")).await;
        device.socket = connect_async(request).await.unwrap().0;
        device.greeted().await
    };
    let create_group = || Endpoint::new("", &server.url("/groups")).request(Method::POST);
    let send = async |request: Push| request.header("x-forwarded-for", "192.0.2.1").send().await;

    let mut first = device_at("192.0.2.1").await;
    first.subscribe().await;
    send(create_group()).await.is(200);

    let refused = device_at("192.0.2.1")
        .await
        .register(&Uuid::new_v4().to_string(), None)
        .await;
    assert_eq!(refused["status"], 429);
    for request in [
        create_group(),
        Poller::new(&server).get("/register/mail"),
        Phone::registration(
            &server,
            "apns/legacy",
            json!({ "token": "0123456789abcdef" }),
        ),
    ] {
        send(request).await.refused(429, 130, "too fast");
    }
    let installation = json!({ "installationId": "kettle", "deviceType": "embedded" });
    let install = server.parse("client_key", Method::POST, "/1/installations", installation);
    send(install).await.failed(429, 155, "too fast");

    first.subscribe().await;
    device_at("192.0.2.2").await.subscribe().await;
}

#[tokio::test]
async fn a_bound_that_is_no_size_or_lacks_its_unit_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    for (size, advice) in [
        ("500", "at least 1MB"),
        ("lots", "like 500MB"),
        ("1,5GB", "like 500MB"),
    ] {
        let mut serve = pushbell(folder.path(), &["serve", "--max-store-bytes", size]);
        assert_contains(&Process::error(&mut serve).await, advice);
    }
    for (size, bytes) in [
        ("1.5 GiB", 1_610_612_736_u64),
        ("20m", 20_000_000),
        ("3000000", 3_000_000),
    ] {
        let flags = [ADMIN, &["--max-store-bytes", size]].concat();
        let server = Server::with(Backend::Sqlite, &flags).await;
        assert_eq!(
            Admin::of(&server).read("status").await["store"]["max_bytes"],
            bytes
        );
    }
}
