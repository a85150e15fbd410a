//! A push leaves its device's and its channel's rows alone, and nothing that users see shows it.

use pushbell_protocol::Dialect;
use pushbell_store::PushRefusal;
use pushbell_testkit::{Backend, Postgres, eventually, on_both_databases};

use crate::fixture::*;

on_both_databases!(
    quotas_and_reports_are_exact_while_messages_are_uncounted,
    an_acked_message_s_position_is_never_given_again,
);

async fn quotas_and_reports_are_exact_while_messages_are_uncounted(backend: Backend) {
    let mut fixture = Fixture::with_limits(backend, |limits| limits.messages_per_channel = 7).await;
    let (mailbox, to) = fixture.device(Dialect::WebPush, "news").await;
    drop(mailbox);

    for (waiting, counted) in (1..).zip([0, 0, 0, 0, 5, 5, 5]) {
        fixture.reopen().await;
        fixture.push(message(&to, "x")).await.unwrap();

        let stored = fixture.sql("SELECT waiting FROM channels").await;
        assert_eq!(stored, Some(counted));
        let store = &fixture.store;
        let census = store.census().await.unwrap();
        let device = store.inspect_device(to.device).await.unwrap().unwrap();
        let channel = store.inspect_endpoint(&to).await.unwrap().unwrap();
        assert_eq!(
            [census.waiting, device.waiting, channel.waiting],
            [waiting; 3]
        );
        let bytes = fixture
            .sql("SELECT CAST(sum(size) AS bigint) FROM messages")
            .await;
        let bytes = bytes.unwrap().cast_unsigned();
        assert_eq!([census.waiting_bytes, device.waiting_bytes], [bytes; 2]);
        assert_eq!(fixture.problems().await, [""; 0]);
    }
    let refusal = fixture.push(message(&to, "x")).await.err();
    assert_eq!(refusal, Some(PushRefusal::ChannelFull));
    assert_eq!(fixture.waiting(&to).await, ["x"; 7]);
}

async fn an_acked_message_s_position_is_never_given_again(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let (mailbox, to) = fixture.device(Dialect::WebPush, "news").await;
    // As after a clock that was ahead: only the rows can make the positions rise.
    fixture
        .sql("UPDATE devices SET position = 9000000000000")
        .await;

    for expected in 9_000_000_000_001..9_000_000_000_004 {
        let position = fixture
            .push(message(&to, "x"))
            .await
            .unwrap()
            .message
            .position;
        assert_eq!(position.0, expected);
        mailbox.ack(&[position]).await.unwrap();
        eventually("the ack is saved", async || {
            fixture.count("messages").await == 0
        })
        .await;
    }
}

#[tokio::test]
async fn every_message_is_counted_until_a_day_after_an_older_node_has_run() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let mut fixture = Fixture::open(Backend::Postgres(database)).await;
    let (mailbox, to) = fixture.device(Dialect::WebPush, "news").await;
    drop(mailbox);
    fixture
        .sql("INSERT INTO nodes (id, seen_at) VALUES (1, 9000000000000)")
        .await;
    fixture.reopen().await;
    let is_next_push_counted = async |fixture: &Fixture| {
        let position = fixture
            .push(message(&to, "x"))
            .await
            .unwrap()
            .message
            .position;
        fixture.sql("SELECT position FROM devices").await == Some(position.0)
    };

    assert!(is_next_push_counted(&fixture).await);

    fixture.sql("DELETE FROM nodes WHERE id = 1").await;
    fixture.reopen().await;
    assert!(is_next_push_counted(&fixture).await);

    fixture
        .sql("UPDATE settings SET value = value::bigint - 86401 WHERE name = 'older_node_seen_at'")
        .await;
    eventually("a push is uncounted", async || {
        !is_next_push_counted(&fixture).await
    })
    .await;
}
