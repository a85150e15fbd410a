//! APNs's binary interface.

use std::io::ErrorKind;

use futures_util::future::join_all;
use pushbell_testkit::Postgres;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::feedback::assert_no_feedback;
use crate::support::*;

const NEVER_ISSUED: &str = "0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef";

on_both_databases!(
    all_three_commands_reach_both_kinds_of_device,
    an_error_follows_the_commit_of_all_before_it_and_discards_all_after,
    a_full_channel_gives_up_its_oldest,
    expiry_decides_what_waits,
    a_stopping_server_names_the_last_frame_that_it_stored,
);

async fn all_three_commands_reach_both_kinds_of_device(backend: Backend) {
    let server = AppServer::on(backend).await;
    let (mut browser, endpoint, socket_token) = server.app_subscriber().await;
    let (mut thing, thing_token) = (server.thing("lamp").await, server.token_of("lamp").await);
    let payload = |command| format!(" {{\"z\": 1.0,\n\"alert\": \"caf\\u00e9 ☕ {command}\"}}");
    let expiry = (unix_time() as u32 + 3600).to_be_bytes();

    let mut provider = server.provider().await;
    for token in [&socket_token, &thing_token] {
        let tail = |command| {
            [
                counted(&hex::decode(token).unwrap()),
                counted(payload(command).as_bytes()),
            ]
            .concat()
        };
        let mut framed = Frame::new(0, token, &payload(2))
            .with(4, expiry)
            .with(5, [5]);
        framed.0.reverse();
        // All have the identifier 0, as with grocer.
        let commands = [
            &[0][..],
            &tail(0),
            &[1, 0, 0, 0, 0],
            &expiry,
            &tail(1),
            &framed.bytes(),
        ]
        .concat();
        for byte in commands {
            provider.write(&[byte]).await;
        }
    }
    provider.finish().await;

    for command in 0..3 {
        let notification = browser.take().await;
        assert_eq!(notification.text(), payload(command));
        assert_eq!(notification.0["channelID"], endpoint.channel);
        assert_eq!(thing.alert().await, format!("café ☕ {command}"));
    }
}

async fn an_error_follows_the_commit_of_all_before_it_and_discards_all_after(backend: Backend) {
    let mut server = AppServer::on(backend).await;
    let token = server.token_of("lamp").await;
    let frame = |n| Frame::alert(n, if n == 600 { NEVER_ISSUED } else { &token }, n);

    let mut provider = server.provider().await;
    // Much is left unread, which would turn a plain close into a reset.
    provider.send((0..5_000).map(frame)).await;
    assert_eq!(provider.error().await, (8, 600));
    server.kill_and_restart().await;

    let alerts = server.reconnect("lamp", Value::Null).await.alerts().await;
    assert_eq!(alerts, Vec::from_iter((0..600).map(|n| n.to_string())));
}

#[tokio::test]
async fn each_fault_has_its_status() {
    let server = AppServer::with(
        Backend::Sqlite,
        &["--max-device-bytes", "1000", "--peer-timeout", "2s"],
    )
    .await;
    let (mut browser, _, token) = server.app_subscriber().await;
    let (_, blocked, blocked_token) = server.app_subscriber().await;
    Process::output(&mut server.command(&["block", &blocked.url])).await;
    let good = || Frame::alert(7, &token, "never delivered");
    let sized = |bytes: usize| Frame::alert(7, &token, "x".repeat(bytes - 12));
    let command_1 = |token: &[u8], payload: &[u8]| {
        [
            &[1, 0, 0, 0, 7, 0, 0, 0, 0][..],
            &counted(token),
            &counted(payload),
        ]
        .concat()
    };
    let mut item_overruns = good().with(5, [10]).bytes();
    let length = item_overruns.len() - 2;
    item_overruns[length] = 2;

    let cases = [
        (sized(2048).bytes(), (1, 7)),
        (good().without(1).bytes(), (2, 7)),
        (command_1(b"", b"{}"), (2, 7)),
        (good().without(2).bytes(), (4, 7)),
        (Frame::new(7, &token, "").bytes(), (4, 7)),
        (Frame::alert(7, &token[2..], "").bytes(), (5, 7)),
        (Frame::alert(7, &"ab".repeat(101), "").bytes(), (5, 7)),
        (sized(2049).bytes(), (7, 7)),
        (sized(65_535).bytes(), (7, 7)),
        (Frame::alert(7, NEVER_ISSUED, "").bytes(), (8, 7)),
        (Frame::alert(7, &"ab".repeat(100), "").bytes(), (8, 7)),
        (Frame::alert(7, NEVER_ISSUED, "").without(3).bytes(), (8, 0)),
        (
            [&[0][..], &counted(&[0; 32]), &counted(b"{}")].concat(),
            (8, 0),
        ),
        (Frame::new(7, &token, "{}\0").bytes(), (128, 7)),
        (Frame::new(7, &token, "[]").bytes(), (128, 7)),
        (good().with(2, "{}").bytes(), (128, 7)),
        (good().with(6, "topic").bytes(), (128, 7)),
        (good().with(4, [0; 3]).bytes(), (128, 7)),
        (good().with(5, [7]).bytes(), (128, 7)),
        (item_overruns, (128, 7)),
        (vec![3], (128, 0)),
        (vec![2, 255, 255, 255, 255], (128, 0)),
        // These two promise more than they send.
        (vec![2, 0, 0, 1, 0, 1], (128, 0)),
        (command_1(&[0; 32], b"{}")[..20].to_vec(), (128, 7)),
        (Frame::alert(7, &blocked_token, "").bytes(), (255, 7)),
    ];
    let try_one = async |(bytes, expected): (Vec<u8>, _)| {
        let mut provider = server.provider().await;
        provider.write(&bytes).await;
        assert_eq!(
            provider.error().await,
            expected,
            "{:?}",
            &bytes[..bytes.len().min(80)]
        );
    };
    join_all(cases.map(try_one)).await;

    let mut cut_off = server.provider().await;
    cut_off.write(&good().with(5, [10]).bytes()[..80]).await;
    cut_off.0.shutdown().await.unwrap();
    assert_eq!(cut_off.error().await, (128, 7));
    let mut nameless = server.provider_of(None).await;
    nameless.send([good()]).await;
    assert_eq!(nameless.error().await, (3, 7));
    browser.assert_nothing_waits().await;
}

#[tokio::test]
async fn a_provider_may_idle_between_frames_but_not_before_its_first() {
    let server = AppServer::with(
        Backend::Sqlite,
        &["--peer-timeout", "1s", "--max-apns-payload", "4096"],
    )
    .await;
    let (mut browser, _, token) = server.app_subscriber().await;
    let mut provider = server.provider().await;
    provider.send([Frame::alert(1, &token, "first")]).await;
    browser.take().await;

    let silent = soon("a reset", server.provider().await.0.read(&mut [0])).await;
    assert_eq!(silent.unwrap_err().kind(), ErrorKind::ConnectionReset);

    provider
        .send([Frame::alert(2, &token, "x".repeat(4096 - 12))])
        .await;
    assert_eq!(browser.take().await.bytes().len(), 4096);
}

#[tokio::test]
async fn no_session_ticket_makes_the_socket_readable() {
    let server = AppServer::start().await;
    let mut provider = server.provider().await;
    provider.write(&[3]).await;
    let mut feedback = server.feedback_reader(Some(&server.app)).await;

    for connection in [&mut provider, &mut feedback] {
        connection.rest().await;
        let (_, tls) = connection.0.get_ref();
        assert_eq!(
            tls.protocol_version(),
            Some(rustls::ProtocolVersion::TLSv1_3)
        );
        assert_eq!(tls.tls13_tickets_received(), 0);
    }
}

#[tokio::test]
async fn a_certificate_is_no_use_without_its_key() {
    use rustls::pki_types::pem::PemObject;
    use rustls::sign::{CertifiedKey, SingleCertAndKey};

    let server = AppServer::start().await;
    let (mut browser, _, token) = server.app_subscriber().await;
    let other = App::create(&server, "other", &[]).await;
    let certificate =
        PemObject::from_pem_slice(server.app.get("certificate_pem").as_bytes()).unwrap();
    let key = PemObject::from_pem_slice(other.get("certificate_pem").as_bytes()).unwrap();
    let mut config = server.tls_config(None);
    let key = config
        .crypto_provider()
        .key_provider
        .load_private_key(key)
        .unwrap();
    config.client_auth_cert_resolver = std::sync::Arc::new(SingleCertAndKey::from(
        CertifiedKey::new(vec![certificate], key),
    ));

    let mut stream = connect(server.apns.address(), config).await;
    let _ = stream
        .write_all(&Frame::alert(1, &token, "forged").bytes())
        .await;

    assert!(soon("an alert", stream.read(&mut [0])).await.is_err());
    browser.assert_nothing_waits().await;
}

async fn a_full_channel_gives_up_its_oldest(backend: Backend) {
    let server = AppServer::with(backend, &["--max-channel-messages", "3"]).await;
    let token = server.token_of("lamp").await;
    let (mut never_acks, endpoint, socket_token) = server.app_subscriber().await;
    endpoint.put("version=5").send().await.is(200);

    for range in [0..2, 2..4, 4..10, 10..11] {
        server
            .provide(range.map(|n| Frame::alert(n, &token, n)))
            .await;
    }
    server
        .provide((0..10).map(|n| Frame::alert(n, &socket_token, n)))
        .await;

    assert_eq!(
        server.reconnect("lamp", Value::Null).await.alerts().await,
        ["8", "9", "10"]
    );
    never_acks.reconnect().await;
    assert_eq!(never_acks.take().await.0["version"], "5");
    assert_eq!(never_acks.take().await.text(), r#"{"alert":"8"}"#);
    assert_eq!(never_acks.take().await.text(), r#"{"alert":"9"}"#);
    // The counters have kept up: there is room for three again, and no more.
    never_acks.reconnect().await;
    for status in [201, 201, 201, 429] {
        endpoint.push("web").send().await.is(status);
    }
}

#[tokio::test]
async fn a_burst_beyond_the_quota_loses_nothing_for_a_device_that_keeps_up() {
    let server = AppServer::with(Backend::Sqlite, &["--max-channel-messages", "100"]).await;
    let (mut thing, token) = (server.thing("lamp").await, server.token_of("lamp").await);

    let read = async {
        for n in 0..3_000 {
            assert_eq!(thing.alert().await, n.to_string());
        }
    };
    tokio::join!(
        read,
        server.provide((0..3_000).map(|n| Frame::alert(n, &token, n)))
    );
}

async fn expiry_decides_what_waits(backend: Backend) {
    let server = AppServer::on(backend).await;
    let (mut present, here) = (server.thing("here").await, server.token_of("here").await);
    let away = server.token_of("away").await;
    let expiries = [
        ("zero", Some(0)),
        ("past", Some(1)),
        ("java", Some(i32::MAX as u32)),
        ("far", Some(u32::MAX)),
        ("none", None),
    ];

    for token in [&here, &away] {
        let frame = |(name, expiry): (&str, Option<u32>)| {
            let frame = Frame::alert(0, token, name);
            expiry.map_or(frame.clone(), |expiry| frame.with(4, expiry.to_be_bytes()))
        };
        server.provide(expiries.map(frame)).await;
    }
    let brief = unix_time() + 2;
    server
        .provide([Frame::alert(0, &away, "brief").with(4, (brief as u32).to_be_bytes())])
        .await;

    assert_eq!(present.alerts().await, expiries.map(|(name, _)| name));
    eventually("it has expired", async || unix_time() > brief).await;
    let only_lasting = async || {
        server.reconnect("away", Value::Null).await.alerts().await == ["java", "far", "none"]
    };
    eventually("only the lasting ones are left", only_lasting).await;
    assert_eq!(server.read_feedback(&server.app).await, []);
}

async fn a_stopping_server_names_the_last_frame_that_it_stored(backend: Backend) {
    let mut server = AppServer::with(backend, &["--max-channel-messages", "1000000"]).await;
    let (mut browser, _, first_token) = server.app_subscriber().await;
    let token = server.token_of("lamp").await;
    let (mut unused, mut idle, mut busy) = (
        server.provider().await,
        server.provider().await,
        server.provider().await,
    );
    idle.send([Frame::alert(41, &first_token, "stored")]).await;
    idle.write(&Frame::alert(42, &first_token, "unfinished").bytes()[..50])
        .await;
    busy.send([Frame::alert(0, &first_token, "stored")]).await;
    browser.take().await;
    browser.take().await;

    let (mut answer, mut frames) = tokio::io::split(busy.0);
    let endless = async {
        for n in 1.. {
            if frames
                .write_all(&Frame::alert(n, &token, n).bytes())
                .await
                .is_err()
            {
                return std::future::pending().await;
            }
        }
    };
    let stop = async {
        tokio::join!(server.process.terminate(), idle.error(), async {
            (
                answer.read_u16().await.unwrap(),
                answer.read_u32().await.unwrap(),
            )
        })
    };
    let (exit, idle, (status, last)) = tokio::select! {
        biased;
        outcome = stop => outcome,
        () = endless => unreachable!(),
    };

    assert!(exit.success());
    assert_eq!((idle, status.to_be_bytes()), ((10, 41), [8, 10]));
    assert_eq!(
        unused.0.read_u8().await.unwrap_err().kind(),
        ErrorKind::ConnectionReset
    );
    server.kill_and_restart().await;
    let alerts = server.reconnect("lamp", Value::Null).await.alerts().await;
    assert_eq!(alerts, Vec::from_iter((1..=last).map(|n| n.to_string())));
}

#[tokio::test]
async fn an_outage_never_looks_like_a_bad_token_or_an_empty_list() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let server = AppServer::on(Backend::Postgres(database)).await;
    let Backend::Postgres(database) = &server.backend else {
        unreachable!()
    };
    let (mut thing, token) = (server.thing("lamp").await, server.token_of("lamp").await);
    let (mut old, mut new) = (server.provider().await, server.provider().await);
    old.send([Frame::alert(1, &token, "before")]).await;
    assert_eq!(thing.alert().await, "before");

    database.go_down().await;
    old.send([Frame::alert(2, &token, "during")]).await;
    new.send([Frame::alert(9, &token, "during")]).await;
    assert_eq!(tokio::join!(old.error(), new.error()), ((1, 2), (1, 9)));
    assert_no_feedback(&server, Some(&server.app)).await;
    server
        .reconnect("other", Value::Null)
        .await
        .assert_reset()
        .await;
    server
        .parse_push(json!({ "where": {}, "data": {} }))
        .send()
        .await
        .failed(503, 1, "retry later");
    thing.assert_nothing_waits().await;

    database.come_back().await;
    server.provide([Frame::alert(2, &token, "after")]).await;
    assert_eq!(thing.alert().await, "after");
}

#[tokio::test]
async fn a_stopping_server_stores_the_frames_of_a_provider_that_has_hung_up() {
    let mut server = AppServer::start().await;
    let token = server.token_of("lamp").await;
    let mut provider = server.provider().await;
    provider
        .send((0..1_000).map(|n| Frame::alert(n, &token, n)))
        .await;
    drop(provider);

    assert!(server.process.terminate().await.success());

    server.kill_and_restart().await;
    assert_eq!(
        server
            .reconnect("lamp", Value::Null)
            .await
            .alerts()
            .await
            .len(),
        1_000
    );
}
