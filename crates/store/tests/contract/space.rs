//! What a stranger has left behind goes away again.

use std::iter::Sum;
use std::time::Duration;

use pushbell_protocol::Dialect::WebPush;
use pushbell_store::Location;
use pushbell_testkit::{Backend, eventually, on_both_databases};

use crate::fixture::*;

on_both_databases!(an_abandoned_group_goes_once_its_members_are_gone);

async fn an_abandoned_group_goes_once_its_members_are_gone(backend: Backend) {
    let fixture = Fixture::with_limits(backend, |limits| {
        limits.device_expiry = Duration::from_secs(2)
    })
    .await;
    let (_connected, staying) = fixture.device(WebPush, "staying").await;
    let (mailbox, leaving) = fixture.device(WebPush, "leaving").await;
    for member in [&staying, &leaving] {
        let group = fixture.store.create_group().await.unwrap();
        let joined = fixture.store.join_group(group, member.clone()).await;
        joined.unwrap().unwrap();
    }

    mailbox.unregister(&leaving.channel).await.unwrap();

    eventually("one is gone", async || {
        fixture.count("push_groups").await == 1
    })
    .await;
    assert_eq!(
        fixture
            .count("group_members WHERE channel = 'staying'")
            .await,
        1
    );
}

#[tokio::test]
async fn a_file_from_an_earlier_release_shrinks_too() {
    let create_as_742b7c6_did =
        async |location: &Location| crate::upgrades::migrate_to(location, 6).await;
    let fixture = Fixture::with_setup(Backend::Sqlite, create_as_742b7c6_did, |_| {}).await;
    assert_eq!(fixture.sql("PRAGMA auto_vacuum").await, Some(0));
    let (mailbox, flooded) = fixture.device(WebPush, "flooded").await;
    let (_, other) = fixture.device(WebPush, "other").await;
    let text = "x".repeat(5_000);
    fixture.push_many(&flooded, &text, 1_000).await;
    fixture.push(message(&other, "kept")).await.unwrap();
    let pages = async || fixture.sql("PRAGMA page_count").await.unwrap();
    assert!(pages().await > 1_000);

    mailbox.unregister(&flooded.channel).await.unwrap();

    eventually("it has shrunk", async || pages().await < 100).await;
    assert_eq!(fixture.waiting(&other).await, ["kept"]);
    assert_eq!(fixture.problems().await, [""; 0]);
}

#[tokio::test]
async fn a_reader_only_puts_off_the_shrinking() {
    let fixture = Fixture::open(Backend::Sqlite).await;
    let Location::Sqlite(path) = &fixture.location else {
        unreachable!()
    };
    let (mailbox, flooded) = fixture.device(WebPush, "flooded").await;
    let text = "x".repeat(5_000);
    fixture.push_many(&flooded, &text, 1_000).await;
    let files = [path.clone(), path.with_extension("db-wal")];
    let size = || u64::sum(files.iter().map(|file| file.metadata().unwrap().len()));
    let reader = rusqlite::Connection::open(path).unwrap();
    reader.execute_batch("BEGIN").unwrap();
    let count = |row: &rusqlite::Row| row.get::<_, i64>(0);
    let seen = reader.query_row("SELECT count(*) FROM messages", [], count);
    assert_eq!(seen, Ok(1_000));

    mailbox.unregister(&flooded.channel).await.unwrap();
    eventually("the pages are released", async || {
        fixture.sql("PRAGMA page_count").await < Some(100)
    })
    .await;
    assert!(size() > 4_000_000);
    drop(reader);

    eventually("the files have shrunk", async || size() < 1_000_000).await;
}
