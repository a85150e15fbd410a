//! Which node holds a device, on Postgres.

use std::time::Duration;

use pushbell_protocol::Dialect;
use pushbell_store::{Limits, Notice, Store};
use pushbell_testkit::{Backend, Postgres, eventually};

use crate::fixture::*;

#[tokio::test]
async fn a_route_ends_with_its_connection_or_with_its_node_s_lease() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let fixture = Fixture::open(Backend::Postgres(database)).await;
    let other = Store::open(&fixture.location, Limits::default())
        .await
        .unwrap();
    let mailbox = other.new_device(Dialect::WebPush);
    let to = register(&mailbox, "news").await;
    let is_stored = async || {
        let position = fixture
            .push(message_with_ttl(&to, "now or never", Duration::ZERO))
            .await
            .unwrap()
            .message
            .position;
        fixture
            .count(&format!("messages WHERE position = {}", position.0))
            .await
            == 1
    };
    assert!(is_stored().await);

    drop(mailbox);
    eventually("the route has ended", async || !is_stored().await).await;

    // A node that was killed a second ago.
    fixture.sql("INSERT INTO nodes SELECT 7, max(seen_at) - 1000 FROM nodes; UPDATE devices SET node = 7").await;
    assert!(is_stored().await);
    fixture
        .sql("UPDATE nodes SET seen_at = seen_at - 15000 WHERE id = 7")
        .await;
    eventually("its lease has run out", async || {
        fixture.count("nodes").await == 2
    })
    .await;
    assert!(!is_stored().await);
}

#[tokio::test]
async fn a_database_that_may_not_be_written_to_is_not_ready() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let read_only = format!(
        "ALTER DATABASE {} SET default_transaction_read_only = on",
        &database.url().path()[1..]
    );
    let fixture = Fixture::open(Backend::Postgres(database)).await;
    let Backend::Postgres(database) = &fixture.backend else {
        unreachable!()
    };
    fixture.store.check().await.unwrap();

    fixture.sql(&read_only).await;
    database.go_down().await;
    database.come_back().await;

    eventually("the check names the cause", async || {
        let checked = fixture.store.check().await;
        checked.is_err_and(|error| error.to_string().contains("read-only"))
    })
    .await;
}

#[tokio::test]
async fn a_hello_waits_for_the_last_acks_of_the_node_that_it_takes_over_from() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let fixture = Fixture::open(Backend::Postgres(database)).await;
    let other = Store::open(&fixture.location, Limits::default())
        .await
        .unwrap();
    let (old, to) = fixture.device(Dialect::WebPush, "news").await;
    let position = fixture
        .push(message(&to, "acked at the last moment"))
        .await
        .unwrap()
        .message
        .position;

    let leave = async move {
        assert_eq!(old.closed().await, Notice::Superseded);
        old.ack(&[position]).await.unwrap();
    };
    let (new, ()) = tokio::join!(other.resume(to.device, Dialect::WebPush, None), leave);

    assert_eq!(new.unwrap().unwrap().backlog().start, position);
}

#[tokio::test]
async fn a_message_from_another_node_arrives_without_a_read_of_the_device_s_own() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let fixture = Fixture::open(Backend::Postgres(database)).await;
    let other = Store::open(&fixture.location, Limits::default())
        .await
        .unwrap();
    let mailbox = other.new_device(Dialect::WebPush);
    let to = register(&mailbox, "news").await;

    fixture.push(message(&to, "across")).await.unwrap();

    let Notice::Stored { previous, message } = mailbox.notice().await else {
        panic!("the device was told to read");
    };
    assert_eq!(previous, mailbox.backlog().end);
    assert_eq!(texts(&[message]), ["across"]);
}
