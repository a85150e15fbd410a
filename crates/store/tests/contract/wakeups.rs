use std::time::Duration;

use pushbell_protocol::Dialect::SimplePush;
use pushbell_protocol::Form;
use pushbell_protocol::wakeup::Address;
use pushbell_store::Push;
use pushbell_testkit::{Backend, eventually, on_both_databases};

use crate::fixture::*;

on_both_databases!(
    messages_start_one_bounded_series_of_wakeups,
    connecting_ends_the_series,
    a_sleeper_is_woken_before_it_would_expire,
    a_device_cannot_sleep_on_a_waiting_message,
);

const DUE: &str = "sleepers WHERE due_at IS NOT NULL";

fn address() -> Address {
    Address::from_form(&Form::parse(b"ip=::1&port=4000&mcc=214&mnc=07&protocol=tcp").unwrap())
        .unwrap()
}

async fn messages_start_one_bounded_series_of_wakeups(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let (mailbox, to) = fixture.device(SimplePush, "mail").await;
    assert!(mailbox.sleep(&address()).await.unwrap());
    drop(mailbox);
    assert_eq!(fixture.count(DUE).await, 0);

    for version in 1..=2 {
        fixture
            .push(Push::version(to.clone(), Some(version)))
            .await
            .unwrap();
        assert_eq!(fixture.store.next_wakeups(2).await.unwrap(), [address()]);
    }
    assert_eq!(fixture.count(DUE).await, 0);

    fixture.store.repeat_wakeups().await.unwrap();
    assert_eq!(fixture.store.next_wakeups(1).await.unwrap(), [address()]);
    assert_eq!(fixture.count(DUE).await, 0);

    fixture.push(Push::version(to, Some(3))).await.unwrap();
    assert_eq!(fixture.count(DUE).await, 1);
}

async fn connecting_ends_the_series(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let (mailbox, to) = fixture.device(SimplePush, "mail").await;
    assert!(mailbox.sleep(&address()).await.unwrap());
    drop(mailbox);
    fixture
        .push(Push::version(to.clone(), Some(1)))
        .await
        .unwrap();

    fixture.reconnect(&to, SimplePush).await.unwrap();

    fixture.push(Push::version(to, Some(2))).await.unwrap();
    assert_eq!(fixture.count("sleepers").await, 0);
}

async fn a_device_cannot_sleep_on_a_waiting_message(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let (mailbox, to) = fixture.device(SimplePush, "mail").await;
    let accepted = fixture.push(Push::version(to, Some(1))).await.unwrap();
    assert!(!mailbox.sleep(&address()).await.unwrap());
    mailbox.ack(&[accepted.message.position]).await.unwrap();
    assert!(mailbox.sleep(&address()).await.unwrap());
}

async fn a_sleeper_is_woken_before_it_would_expire(backend: Backend) {
    let mut fixture = Fixture::open(backend).await;
    let (mailbox, to) = fixture.device(SimplePush, "mail").await;
    assert!(mailbox.sleep(&address()).await.unwrap());
    drop(mailbox);
    let absence = Duration::from_secs(58 * 24 * 3600).as_millis();
    fixture
        .sql(&format!("UPDATE devices SET seen_at = seen_at - {absence}"))
        .await;

    fixture.reopen().await;

    eventually("it is due", async || fixture.count(DUE).await == 1).await;
    assert!(fixture.reconnect(&to, SimplePush).await.is_some());
}
