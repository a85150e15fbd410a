//! Slow statements and other transactions' locks on Postgres do not stop the writer.

use std::collections::HashSet;
use std::time::Duration;

use futures_util::future::join_all;
use pushbell_protocol::Dialect::WebPush;
use pushbell_store::{Location, Notice, Store};
use pushbell_testkit::{Backend, Postgres, eventually};
use sqlx::{AssertSqlSafe, Connection, PgConnection, Row};

use crate::fixture::*;

async fn on_postgres() -> Option<Fixture> {
    Some(Fixture::open(Backend::Postgres(Postgres::create().await?)).await)
}

/// Runs `sql` in a transaction that stays open until the connection is dropped.
async fn hold_locks(fixture: &Fixture, sql: &str) -> PgConnection {
    let Location::Postgres(url) = &fixture.location else {
        unreachable!()
    };
    let mut holder = PgConnection::connect(url).await.unwrap();
    let sql = sqlx::raw_sql(AssertSqlSafe(format!("BEGIN; {sql}")));
    sql.execute(&mut holder).await.unwrap();
    holder
}

#[tokio::test]
async fn acks_from_an_outage_that_are_too_slow_for_one_batch_are_split() {
    let Some(fixture) = on_postgres().await else {
        return;
    };
    let Backend::Postgres(database) = &fixture.backend else {
        unreachable!()
    };
    let (mailbox, to) = fixture.device(WebPush, "news").await;
    let (_, other) = fixture.device(WebPush, "other").await;
    let accepted = fixture.push_many(&to, "x", 1_000).await;
    // Deleting them all takes over five seconds, and a transaction gets four.
    let slow_deletes = "
        CREATE FUNCTION dawdle() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(0.005); RETURN OLD; END';
        CREATE TRIGGER dawdle BEFORE DELETE ON messages FOR EACH ROW EXECUTE FUNCTION dawdle()";
    fixture.sql(slow_deletes).await;

    database.go_down().await;
    for accepted in accepted {
        mailbox.ack(&[accepted.message.position]).await.unwrap();
    }
    let has_failed = async || fixture.store.activity().failed_commits > 0;
    eventually("the acks have piled up", has_failed).await;
    database.come_back().await;

    eventually("the acks are saved", async || {
        fixture.count("messages").await == 0
    })
    .await;
    fixture.push(message(&other, "after")).await.unwrap();
    assert_eq!(fixture.count("messages").await, 1);
}

#[tokio::test]
async fn a_locked_device_row_delays_only_that_device() {
    a_lock_delays_only_its_device(
        "SELECT FROM devices WHERE id IN (SELECT device FROM messages) FOR UPDATE",
    )
    .await;
}

#[tokio::test]
async fn a_locked_channel_row_delays_only_its_device() {
    a_lock_delays_only_its_device("SELECT FROM channels WHERE id = 'locked' FOR UPDATE").await;
}

async fn a_lock_delays_only_its_device(lock: &str) {
    let Some(fixture) = on_postgres().await else {
        return;
    };
    let (mailbox, locked) = fixture.device(WebPush, "locked").await;
    let (_, other) = fixture.device(WebPush, "other").await;
    // So many that the channel's row counts them, and their ack has to change it.
    let acked = join_all((0..6).map(|_| fixture.push(message(&locked, "acked")))).await;
    let acked = Vec::from_iter(acked.iter().map(|push| push.unwrap().message.position));
    let holder = hold_locks(&fixture, lock).await;

    mailbox.ack(&acked).await.unwrap();
    drop(mailbox);
    // `push` fails the test if the store times out.
    let push_to_other = async || {
        fixture.push(message(&other, "free")).await.unwrap();
        fixture.store.activity().blocked_devices == 1
    };
    eventually("the ack is held back", push_to_other).await;
    let (to_locked, _) = tokio::join!(
        fixture.store.push(message(&locked, "too late")),
        push_to_other()
    );
    assert!(to_locked.is_err());

    drop(holder);
    fixture.push(message(&locked, "after")).await.unwrap();
    // A push that has failed may still have been in a batch.
    let mut waiting = fixture.waiting(&locked).await;
    waiting.retain(|text| text != "too late");
    assert_eq!(waiting, ["after"]);
    assert_eq!(fixture.store.activity().blocked_devices, 0);
}

#[tokio::test]
async fn a_write_to_a_locked_group_is_tried_again() {
    let Some(fixture) = on_postgres().await else {
        return;
    };
    let (_, member) = fixture.device(WebPush, "member").await;
    let group = fixture.store.create_group().await.unwrap();
    let holder = hold_locks(&fixture, "SELECT FROM push_groups FOR UPDATE").await;
    let unlock_after_a_failure = async {
        let is_pending = async || fixture.store.activity().queued_writes > 0;
        eventually("the write has met the lock", is_pending).await;
        drop(holder);
    };
    let (joined, ()) = tokio::join!(
        fixture.store.join_group(group, member),
        unlock_after_a_failure
    );
    assert_eq!(joined.unwrap(), Ok(()));
}

#[tokio::test]
async fn expiry_passes_over_a_locked_device() {
    let Some(fixture) = on_postgres().await else {
        return;
    };
    let (_, locked) = fixture.device(WebPush, "locked").await;
    let (_, other) = fixture.device(WebPush, "other").await;
    // More than one slice of expiry.
    join_all((0..300).map(|_| fixture.push(message(&locked, "x")))).await;
    let lock = "SELECT FROM devices WHERE id IN (SELECT device FROM messages) FOR UPDATE";
    let holder = hold_locks(&fixture, lock).await;
    fixture
        .sql("UPDATE messages SET expires_at = position % 1000000")
        .await;

    fixture
        .push(message_with_ttl(&other, "brief", Duration::from_millis(1)))
        .await
        .unwrap();
    let expired = async |count| fixture.store.activity().expired == count;
    eventually("the other device's message is gone", async || {
        expired(1).await
    })
    .await;
    drop(holder);
    eventually("the rest are gone", async || expired(301).await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn hints_and_heartbeats_get_through_while_reads_are_stuck() {
    let Some(fixture) = on_postgres().await else {
        return;
    };
    let mut limits = pushbell_store::Limits::default();
    limits.rescan = HOUR;
    let other_node = Store::open(&fixture.location, limits).await.unwrap();
    let mailbox = other_node.new_device(WebPush);
    let to = register(&mailbox, "news").await;
    let first = fixture.push(message(&to, "first")).await.unwrap().message;
    mailbox.notice().await;

    let _holder = hold_locks(&fixture, "LOCK receipts").await;
    let keep_reading = async |_| loop {
        assert!(fixture.store.receipt(first).await.is_err());
    };
    let get_through = async {
        eventually("reads hold all that they may", async || {
            fixture.store.activity().pool_in_use >= 4
        })
        .await;
        let second = fixture.push(message(&to, "second")).await.unwrap().message;
        while !matches!(mailbox.notice().await, Notice::Stored { message, .. } if message.position == second.position)
        {
        }
        let has_beaten = async || fixture.count("nodes WHERE stored = 2").await == 1;
        eventually("a heartbeat has the new count", has_beaten).await;
    };
    tokio::select! {
        _ = join_all((0..200).map(keep_reading)) => {}
        done = tokio::time::timeout(Duration::from_secs(60), get_through) => done.unwrap(),
    }
}

#[tokio::test]
async fn while_logins_are_refused_the_writer_takes_an_open_connection() {
    let Some(fixture) = on_postgres().await else {
        return;
    };
    let Backend::Postgres(database) = &fixture.backend else {
        unreachable!()
    };
    let (_, to) = fixture.device(WebPush, "news").await;
    // A failed statement makes the writer close its connection.
    let refuse = "ALTER TABLE messages ADD CHECK (data IS DISTINCT FROM 'refused')";
    fixture.sql(refuse).await;
    // Reads at the same time fill the pool.
    join_all((0..8).map(|_| fixture.store.nodes())).await;
    database.refuse_logins().await;

    assert!(fixture.store.push(message(&to, "refused")).await.is_err());

    eventually("a push is stored", async || {
        fixture.store.push(message(&to, "stored")).await.is_ok()
    })
    .await;
    database.come_back().await;
}

#[tokio::test]
async fn statements_that_were_planned_for_an_empty_table_do_not_scan_a_backlog() {
    const BACKLOG: i64 = 5_000;
    const ROUNDS: i64 = 20;
    let Some(fixture) = on_postgres().await else {
        return;
    };
    let (mailbox, to) = fixture.device(WebPush, "news").await;
    fixture
        .sql("ALTER TABLE messages SET (autovacuum_enabled = false)")
        .await;
    fixture.sql("VACUUM ANALYZE messages").await;
    // After five runs, Postgres may keep a statement's plan.
    let push_reread_and_ack = async || {
        for _ in 0..ROUNDS {
            let push = on_topic(message(&to, "x"), "score");
            let position = fixture.push(push).await.unwrap().message.position;
            assert_eq!(mailbox.reread(&[position]).await.unwrap().len(), 1);
            mailbox.ack(&[position]).await.unwrap();
        }
    };
    push_reread_and_ack().await;
    let backlog = format!(
        "INSERT INTO messages (device, position, channel, slot, urgency, transient, size)
         SELECT gen_random_uuid(), 1, 'other', 'score', 0, 0, 0 FROM generate_series(1, {BACKLOG})"
    );
    fixture.sql(&backlog).await;
    // As if the table had not grown since, so that a new plan would be no better.
    fixture
        .sql("UPDATE pg_class SET relpages = 1, reltuples = 0 WHERE relname = 'messages'")
        .await;

    push_reread_and_ack().await;

    drop(mailbox);
    fixture.store.close().await;
    let statistic = async |name| {
        let sql = format!("SELECT {name} FROM pg_stat_user_tables WHERE relname = 'messages'");
        fixture.sql(&sql).await.unwrap()
    };
    eventually("the writer's statistics are in", async || {
        statistic("n_tup_del").await >= 2 * ROUNDS
    })
    .await;
    let rows_read = statistic("seq_tup_read + idx_tup_fetch").await;
    assert!(rows_read < BACKLOG, "{rows_read}");
}

#[tokio::test]
async fn a_transaction_that_was_begun_ahead_is_not_left_open_and_its_loss_fails_no_push() {
    let Some(fixture) = on_postgres().await else {
        return;
    };
    let (_, to) = fixture.device(WebPush, "news").await;
    let begun_ahead = "pg_stat_activity WHERE datname = current_database()
                       AND state = 'idle in transaction' AND query LIKE 'COMMIT; BEGIN%'";
    // The connection is already open, so that it finds the writer between two batches.
    let mut other = hold_locks(&fixture, "COMMIT").await;
    let mut stored = 0;
    let mut push_twice_and_select = async |what: &str| {
        for _ in 0..2 {
            fixture.push(message(&to, "x")).await.unwrap();
            stored += 1;
        }
        let sql = sqlx::raw_sql(AssertSqlSafe(format!("SELECT {what} FROM {begun_ahead}")));
        sql.fetch_all(&mut other).await.unwrap().pop()
    };

    eventually("its connection has been ended", async || {
        push_twice_and_select("pg_terminate_backend(pid)")
            .await
            .is_some()
    })
    .await;
    let mut writer = None;
    eventually("another has been begun ahead", async || {
        writer = push_twice_and_select("pid").await;
        writer.is_some()
    })
    .await;

    // If it stayed open, Postgres would end the connection after 4 seconds.
    let pid: i32 = writer.unwrap().get(0);
    let is_idle = format!("pg_stat_activity WHERE pid = {pid} AND state = 'idle'");
    eventually("it is rolled back", async || {
        fixture.count(&is_idle).await == 1
    })
    .await;
    assert_eq!(fixture.count("messages").await, stored);
}

#[tokio::test]
async fn a_writer_that_is_never_idle_still_tells_autovacuum_of_its_deletions() {
    let Some(fixture) = on_postgres().await else {
        return;
    };
    let (_, to) = fixture.device(WebPush, "news").await;
    let keep_replacing = async |_| loop {
        let push = on_topic(message(&to, "x"), "score");
        fixture.push(push).await.unwrap();
    };
    let sql = "SELECT n_tup_del FROM pg_stat_user_tables WHERE relname = 'messages'";
    // A chance pause in the load also brings a report, so one report proves little.
    let mut counts = HashSet::new();
    let has_reported = eventually("Postgres has had several reports", async || {
        counts.insert(fixture.sql(sql).await);
        counts.len() > 5
    });

    tokio::select! {
        () = has_reported => {}
        _ = join_all((0..8).map(keep_replacing)) => unreachable!(),
    }
}
