//! Taking over from autopush. `switch.py` recorded the data from a real autopush-rs 1.83.1.

mod source;

use reqwest::Method;

use self::source::Autopush;
use crate::support::*;

on_both_databases!(
    everyone_carries_on_after_an_import_from_redis,
    everyone_carries_on_after_an_import_from_postgres,
    a_rerun_follows_autopush_and_undoes_nothing_that_happened_here,
);

async fn everyone_carries_on_after_an_import_from_redis(backend: Backend) {
    if let Some(autopush) = Autopush::on_redis().await {
        everyone_carries_on(autopush, backend).await;
    }
}

async fn everyone_carries_on_after_an_import_from_postgres(backend: Backend) {
    if let Some(autopush) = Autopush::on_postgres().await {
        everyone_carries_on(autopush, backend).await;
    }
}

fn counts(report: &Value, field: &str) -> [u64; 3] {
    ["devices", "channels", "messages"].map(|kind| report[kind][field].as_u64().unwrap())
}

async fn everyone_carries_on(autopush: Autopush, backend: Backend) {
    let (vendor, mut server) = (Vendor::start().await, Server::on(backend).await);
    server.lose_database().await;
    std::fs::remove_file(server.data_file("secret.key")).unwrap();
    assert_eq!(
        counts(&autopush.import(&server, &["--dry-run"]).await, "found"),
        [2, 3, 6]
    );
    let report = autopush.import(&server, &[]).await;
    assert_eq!(
        (counts(&report, "imported"), &report["bridges"]),
        ([2, 3, 6], &json!({ "fcm/android": 1 }))
    );
    assert_contains(
        &Process::error(&mut server.command(&["key", "export"])).await,
        "no secret key yet; start `pushbell serve`",
    );
    // A first start with a given key is not to be taken for a loss of data.
    server
        .restart_with(&[
            "--bridge",
            &vendor.bridges(),
            "--secret-key",
            &"A".repeat(43),
        ])
        .await;
    let [public, restricted, ended] =
        ["public", "restricted", "ended"].map(|name| autopush.endpoint(&server, name));
    let (record, signer) = (
        &autopush.record,
        Signer::from_pem(autopush.text("vapid_pem")),
    );

    let mut waiting = record["waiting"].as_array().unwrap().clone();
    let withdrawn = waiting.remove(1)["version"]
        .as_str()
        .unwrap()
        .replace('=', "%3D");
    public
        .at(&server.url(&format!("/m/{withdrawn}")))
        .request(Method::DELETE)
        .send()
        .await
        .is(204);
    let mut browser = autopush.browser(&server).await;
    for expected in &waiting {
        let notification = browser.take().await;
        for field in ["channelID", "version", "data"] {
            assert_eq!(notification.0[field], expected[field]);
        }
        if notification.text() == "draft" {
            assert_eq!(
                notification.0["headers"],
                json!({ "encoding": "aesgcm", "encryption": "salt=c2FsdA", "crypto_key": "dh=a2V5" })
            );
        }
    }

    // As Sunup does at each start.
    browser
        .subscribe_as(&restricted.channel, Some(&signer.key()))
        .await;
    let signed = |by: &Signer| {
        restricted
            .push("signed")
            .header("authorization", by.header_for(&server.url("")))
    };
    restricted.push("x").send().await.is(401);
    signed(&Signer::new()).send().await.is(401);
    restricted
        .at(&restricted.url.replace("/v2/", "/v1/"))
        .push("x")
        .send()
        .await
        .is(404);
    ended.push("x").send().await.is(410);
    for url in [&public.url, &public.url.replace("/v1/", "/")] {
        public
            .at(&format!("{url}/dry-run"))
            .push("x")
            .send()
            .await
            .is(200);
    }
    signed(&signer).accepted().await;
    public
        .at(&public.url.replace("/v1/", "/"))
        .push("unversioned")
        .accepted()
        .await;
    assert_eq!(
        [browser.take().await.text(), browser.take().await.text()],
        ["signed", "unversioned"]
    );
    browser.reconnect().await;
    browser.assert_nothing_waits().await;

    let text = |field: &str| record["phone"][field].as_str().unwrap();
    let phone = Phone::known(&server, "fcm/android", text("uaid"), text("secret"));
    assert_eq!(phone.channels().await, json!([text("channelID")]));
    autopush
        .endpoint(&server, "phone")
        .push("to the phone")
        .accepted()
        .await;
    assert_eq!(vendor.next().await["token"], "phone-token");
}

async fn a_rerun_follows_autopush_and_undoes_nothing_that_happened_here(backend: Backend) {
    let Some(autopush) = Autopush::on_postgres().await else {
        return;
    };
    let server = Server::on(backend).await;
    let [public, restricted] =
        ["public", "restricted"].map(|name| autopush.endpoint(&server, name));
    autopush.import(&server, &[]).await;
    assert_eq!(
        counts(&autopush.import(&server, &[]).await, "imported"),
        [0; 3]
    );

    // A stale copy lacks some, and the right one brings them back.
    autopush
        .run("CREATE TABLE push.stale AS SELECT * FROM push.meta WHERE false")
        .await;
    assert_eq!(
        counts(
            &autopush.import(&server, &["--meta-table", "stale"]).await,
            "removed"
        ),
        [0, 3, 6]
    );
    assert_eq!(
        counts(&autopush.import(&server, &[]).await, "imported"),
        [0, 3, 6]
    );

    // It delivers all but the topic's message, replaces that, and loses a subscription.
    let gone = restricted.channel.replace('-', "");
    autopush
        .run(&format!(
            "DELETE FROM push.message WHERE topic IS NULL; DELETE FROM push.meta WHERE channel_id = '{gone}';
             UPDATE push.message SET data = 'bmV3ZXI', version = 'newer'"
        ))
        .await;
    let report = autopush.import_despite_keys(&server).await;
    assert_eq!(
        [counts(&report, "imported"), counts(&report, "removed")],
        [[0, 0, 1], [0, 1, 5]]
    );
    let mut browser = autopush.browser(&server).await;
    assert_eq!(browser.take().await.text(), "newer");

    autopush
        .run("UPDATE push.message SET data = 'bGF0ZQ', version = 'late', topic = NULL")
        .await;
    autopush.import_despite_keys(&server).await;
    assert_eq!(
        browser.take().await.text(),
        "late",
        "a connected device hears of it"
    );
    browser.unregister(&public.channel).await;
    assert_eq!(
        counts(&autopush.import_despite_keys(&server).await, "imported"),
        [0; 3]
    );
    public.push("x").send().await.is(410);
    browser.reconnect().await;
    browser.assert_nothing_waits().await;
}

#[tokio::test]
async fn rows_that_cannot_be_read_are_counted_and_named_and_cost_no_others() {
    let Some(autopush) = Autopush::on_redis().await else {
        return;
    };
    let server = Server::start().await;
    let browser = uuid::Uuid::parse_str(autopush.text("uaid")).unwrap();
    let user = |digit: &str| {
        format!(
            "autopush/user/{}",
            uuid::Uuid::parse_str(&digit.repeat(32)).unwrap()
        )
    };
    autopush
        .run(&format!(
            r#"SET {} '{{"cut short'
               SET {} '{{"router_type":"gcm"}}'
               RPUSH {} 'a list'
               SET autopush/user/nonsense '{{"router_type":"webpush"}}'
               RPUSH autopush/channels/{browser} mail
               ZADD autopush/msgs/{browser} 9999999999 odd 9999999999 expired
               SET autopush/msg/{browser}/odd '{{"timestamp":"soon"}}'"#,
            user("1"),
            user("2"),
            user("3"),
        ))
        .await;

    let report = autopush.import(&server, &[]).await;

    assert_eq!(
        [counts(&report, "imported"), counts(&report, "unreadable")],
        [[2, 3, 6], [4, 1, 1]]
    );
    let named = report["unreadable_rows"].to_string();
    for part in [
        "11111111-",
        "not JSON",
        "GCM",
        "wrong type",
        "user nonsense",
        "channel mail",
        "message odd",
        "timestamp",
    ] {
        assert_contains(&named, part);
    }
}

#[tokio::test]
async fn a_rerun_with_the_clock_ahead_removes_nothing() {
    let (Some(clock), Some(autopush)) = (Clock::find(), Autopush::on_postgres().await) else {
        return;
    };
    let server = Server::start().await;
    assert_eq!(
        counts(&autopush.import(&server, &[]).await, "imported"),
        [2, 3, 6]
    );

    clock.set_days_ahead(90);
    let report = autopush.import_by(&clock, &server).await;

    assert_eq!(counts(&report, "found"), [2, 3, 0]);
    assert_eq!(counts(&report, "removed"), [0; 3]);
}

#[tokio::test]
async fn what_would_end_subscriptions_fails_the_import() {
    let Some(autopush) = Autopush::on_postgres().await else {
        return;
    };
    let (server, other_key) = (Server::start().await, "A".repeat(43));
    let (crypto, url) = (autopush.text("crypto_keys"), autopush.url.as_str());
    for (flags, advice) in [
        (
            &["--from", url, "--schema", "push"][..],
            "give autopush's --crypto-keys",
        ),
        (
            &[
                "--from",
                url,
                "--schema",
                "push",
                "--crypto-keys",
                "[short]",
            ],
            "32 bytes",
        ),
        (
            &[
                "--from",
                url,
                "--schema",
                "push",
                "--crypto-keys",
                &other_key,
            ],
            "not that server's --crypto-keys",
        ),
        (
            &["--from", url, "--schema", "push", "--crypto-keys", crypto],
            "without --auth-keys",
        ),
        (&["--from", url, "--crypto-keys", crypto], "does not exist"),
        (
            &["--from", url, "--schema", "a;b", "--crypto-keys", crypto],
            "plain name",
        ),
        (
            &["--from", "grpc://bigtable.example", "--crypto-keys", crypto],
            "Bigtable",
        ),
    ] {
        let error = Process::error(
            server
                .command(&["import", "autopush", "--dry-run"])
                .args(flags),
        )
        .await;
        assert_contains(&error, advice);
    }
    autopush
        .endpoint(&server, "public")
        .push("x")
        .send()
        .await
        .is(404);
}

#[tokio::test]
async fn many_pages_and_a_mailbox_over_the_quota_come_whole() {
    let Some(autopush) = Autopush::on_postgres().await else {
        return;
    };
    let server = Server::start().await;
    autopush
        .run(
            "INSERT INTO push.router (uaid, router_type) SELECT md5(n::text), 'webpush' FROM generate_series(1, 1100) n;
             INSERT INTO push.message (uaid, channel_id, chid_message_id, version, ttl, timestamp, sortkey_timestamp)
             SELECT uaid, channel_id, n, 'copy ' || n, ttl, timestamp + 1, (timestamp + 1) * 1000 + n
             FROM push.message, generate_series(1, 1100) n WHERE topic IS NOT NULL",
        )
        .await;

    assert_eq!(
        counts(&autopush.import(&server, &[]).await, "imported"),
        [1102, 3, 1106]
    );

    let mut browser = autopush.browser(&server).await;
    while browser.take().await.0["version"] != "copy 1" {}
    let mut next = 2;
    while next <= 1100 {
        let version = browser.take().await.0["version"].take();
        if version.as_str().unwrap().starts_with("copy") {
            assert_eq!(version, format!("copy {next}"));
            next += 1;
        }
    }
}

#[tokio::test]
async fn its_health_routes_answer() {
    let server = Server::start().await;
    for path in [
        "/health",
        "/__heartbeat__",
        "/status",
        "/__lbheartbeat__",
        "/__version__",
    ] {
        Endpoint::new("", &server.url(path))
            .request(Method::HEAD)
            .send()
            .await
            .is(200);
    }
    get(&server.url("/__error__"))
        .send()
        .await
        .refused(418, 999, "asked for");
}
