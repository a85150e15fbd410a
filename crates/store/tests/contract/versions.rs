use std::time::SystemTime;

use pushbell_protocol::Dialect::SimplePush;
use pushbell_store::{Mailbox, Push, PushRefusal};
use pushbell_testkit::{Backend, on_both_databases};

use crate::fixture::*;

on_both_databases!(
    only_a_higher_version_replaces_the_last,
    a_missing_version_is_the_time_and_the_number_told_always_rises,
    the_highest_version_is_remembered_after_its_ack,
    an_ack_clears_only_the_version_that_it_names,
    no_quota_keeps_a_version_out,
    an_empty_message_for_a_simplepush_device_is_a_version,
    a_payload_for_a_simplepush_device_is_refused,
);

async fn numbers(mailbox: &Mailbox) -> Vec<u64> {
    read_all(mailbox)
        .await
        .iter()
        .map(|message| message.version.unwrap())
        .collect()
}

async fn only_a_higher_version_replaces_the_last(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let (mailbox, to) = fixture.device(SimplePush, "mail").await;
    for (given, waiting) in [(0, 0), (5, 5), (5, 5), (4, 5), (6, 6)] {
        fixture
            .push(Push::version(to.clone(), Some(given)))
            .await
            .unwrap();
        assert_eq!(numbers(&mailbox).await, [waiting], "after {given}");
    }
    assert_eq!(fixture.count("messages WHERE expires_at IS NULL").await, 1);
}

async fn a_missing_version_is_the_time_and_the_number_told_always_rises(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let (mailbox, to) = fixture.device(SimplePush, "mail").await;
    let clock = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let told = async |given: Option<i64>| {
        fixture
            .push(Push::version(to.clone(), given))
            .await
            .unwrap();
        numbers(&mailbox).await[0]
    };
    let (before, time, after) = (clock(), told(None).await, clock());
    assert!((before..=after).contains(&time));
    assert_eq!(told(Some(7)).await, time + 1);
    assert_eq!(told(Some(7)).await, time + 1);
    assert_eq!(told(Some(i64::MAX)).await, i64::MAX as u64);
    assert_eq!(told(None).await, i64::MAX as u64 + 1);
}

async fn the_highest_version_is_remembered_after_its_ack(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let (mailbox, to) = fixture.device(SimplePush, "mail").await;
    let nine = fixture
        .push(Push::version(to.clone(), Some(9)))
        .await
        .unwrap();
    mailbox.ack(&[nine.message.position]).await.unwrap();
    fixture.push(Push::version(to, Some(9))).await.unwrap();
    assert_eq!(numbers(&mailbox).await, [0; 0]);
}

async fn an_ack_clears_only_the_version_that_it_names(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let (mailbox, to) = fixture.device(SimplePush, "mail").await;
    let one = fixture
        .push(Push::version(to.clone(), Some(1)))
        .await
        .unwrap();
    fixture
        .push(Push::version(to.clone(), Some(2)))
        .await
        .unwrap();
    mailbox.ack(&[one.message.position]).await.unwrap();
    drop(mailbox);
    assert_eq!(
        numbers(&fixture.reconnect(&to, SimplePush).await.unwrap()).await,
        [2]
    );
}

async fn no_quota_keeps_a_version_out(backend: Backend) {
    let fixture = Fixture::with_limits(backend, |limits| limits.messages_per_channel = 1).await;
    let (mailbox, to) = fixture.device(SimplePush, "mail").await;
    fixture
        .push(Push::desktop(to.clone(), "text".into(), HOUR, None))
        .await
        .unwrap();
    fixture.push(Push::version(to, Some(1))).await.unwrap();
    assert_eq!(numbers(&mailbox).await, [1, 2]);
}

async fn a_payload_for_a_simplepush_device_is_refused(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let (_, to) = fixture.device(SimplePush, "mail").await;
    assert_eq!(
        fixture.push(message(&to, "text")).await.err(),
        Some(PushRefusal::CannotCarryPayload)
    );
    assert_eq!(fixture.count("messages").await, 0);
}

async fn an_empty_message_for_a_simplepush_device_is_a_version(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let (mailbox, to) = fixture.device(SimplePush, "mail").await;
    let large = 1_u64 << 62;
    fixture
        .push(Push::version(to.clone(), Some(large)))
        .await
        .unwrap();
    for _ in 0..2 {
        fixture.push(Push::message(to.clone(), HOUR)).await.unwrap();
    }
    assert_eq!(numbers(&mailbox).await, [large + 2]);
    assert_eq!(fixture.count("messages WHERE expires_at IS NULL").await, 1);
}
