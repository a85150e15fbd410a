//! `check` finds each kind of damage, and nothing in a sound store.

use futures_util::future::join_all;
use pushbell_protocol::Dialect::{Fcm, WebPush};
use pushbell_store::{OpenError, Route, check};
use pushbell_testkit::{Backend, on_both_databases};

use crate::fixture::*;

on_both_databases!(
    each_broken_rule_is_named,
    devices_in_every_slice_are_checked,
    an_older_schema_is_not_migrated,
);

async fn each_broken_rule_is_named(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let (_, to) = fixture.device(WebPush, "news").await;
    fixture
        .push(message(&to, "waiting").with_receipt())
        .await
        .unwrap();
    for _ in 0..4 {
        fixture.push(message(&to, "more")).await.unwrap();
    }
    let phone = fixture
        .store
        .add_bridged(Route::new(Fcm, "app", "token"))
        .await
        .unwrap();
    let calls = channel("calls");
    let bridged = fixture
        .store
        .register_bridged((phone, Fcm), &calls, None)
        .await;
    fixture
        .push(message(&bridged.unwrap().unwrap(), "ring"))
        .await
        .unwrap();
    fixture.store.create_group().await.unwrap();
    fixture.store.close().await;
    assert_eq!(fixture.problems().await, [""; 0]);

    let nobody = match fixture.backend {
        Backend::Sqlite => "x'fffffffffffffffffffffffffffffff0'",
        Backend::Postgres(_) => "'fffffffffffffffffffffffffffffff0'",
    };
    let damages = [
        (
            "UPDATE devices SET channels = 2",
            "devices with a wrong count of channels: 2",
        ),
        (
            "UPDATE devices SET waiting_bytes = 1",
            "devices with a wrong count of waiting bytes: 2",
        ),
        (
            "UPDATE channels SET waiting = 9",
            "channels with a wrong count of waiting messages: 2",
        ),
        (
            "UPDATE devices SET position = 1",
            "devices with too many messages beyond their last position: 1",
        ),
        (
            "UPDATE devices SET asleep = 1",
            "devices that are asleep with no wake-up address, or awake with one: 2",
        ),
        (
            "UPDATE bridges SET due_at = NULL",
            "bridged devices with messages that are never due: 1",
        ),
        (
            "UPDATE push_groups SET members = 1",
            "groups with a wrong count of members: 1",
        ),
        (
            "UPDATE receipts SET position = 1",
            "open receipts whose messages are gone: 1",
        ),
        (
            "UPDATE channels SET device = NOBODY WHERE id = 'news'",
            "channels with no device: 1 (such as ffffffff…)",
        ),
        ("DELETE FROM channels", "messages with no channel: 6"),
        (
            "UPDATE bridges SET device = NOBODY",
            "bridge tokens with no device: 1",
        ),
        (
            "INSERT INTO sleepers VALUES (NOBODY, '', 0, NULL)",
            "wake-up addresses with no device: 1",
        ),
        (
            "INSERT INTO subscribers VALUES (NOBODY, '', 1)",
            "Parse channel subscriptions with no device: 1",
        ),
        (
            "INSERT INTO installations VALUES (NOBODY, 1, '', 1, 1, 1, '')",
            "installations with no device: 1",
        ),
    ];
    for (sql, problem) in damages {
        let is_found = async || {
            fixture
                .problems()
                .await
                .iter()
                .any(|found| found.starts_with(problem))
        };
        assert!(!is_found().await, "{problem}");
        fixture.sql(&sql.replace("NOBODY", nobody)).await;
        assert!(is_found().await, "{problem}");
    }
}

async fn devices_in_every_slice_are_checked(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let names = Vec::from_iter((0..2_100).map(|number| number.to_string()));
    for names in names.chunks(100) {
        join_all(names.iter().map(|name| fixture.device(WebPush, name))).await;
    }
    fixture.store.close().await;
    fixture.sql("UPDATE devices SET channels = 0").await;
    let problems = fixture.problems().await;
    assert!(
        matches!(&problems[..], [only] if only.contains(": 2100 (")),
        "{problems:?}"
    );
}

async fn an_older_schema_is_not_migrated(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    fixture
        .sql("DELETE FROM _sqlx_migrations WHERE version > 5")
        .await;
    assert!(matches!(
        check(&fixture.location).await,
        Err(OpenError::OlderSchema(5))
    ));
    assert_eq!(fixture.count("_sqlx_migrations").await, 5);
}
