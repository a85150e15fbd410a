use std::time::Duration;

use pushbell_protocol::Dialect::WebPush;
use pushbell_protocol::webpush::Payload;
use pushbell_store::{Notice, Push, PushRefusal};
use pushbell_testkit::{Backend, eventually, on_both_databases};

use crate::fixture::*;

on_both_databases!(
    messages_outlive_the_store_whole_and_in_order,
    an_ack_finishes_only_its_own_message,
    a_connected_device_is_handed_each_message_with_its_predecessor,
    a_device_that_does_not_listen_holds_a_bounded_inbox,
    a_topic_replaces_only_the_same_topic_on_the_same_channel,
    a_withdrawn_message_is_gone,
    expired_messages_are_not_read_and_free_their_quota,
    ttl_zero_is_only_for_the_connection_that_is_open,
    a_full_channel_refuses_more_but_spares_its_neighbours,
    a_full_device_refuses_more_until_it_acks,
);

async fn messages_outlive_the_store_whole_and_in_order(backend: Backend) {
    let mut fixture = Fixture::open(backend).await;
    let (_, to) = fixture.device(WebPush, "news").await;
    let every_byte = Vec::from_iter(0..=255).into();
    let payload =
        Payload::parse(every_byte, Some("aesgcm"), Some("salt=AA"), Some("dh=BB")).unwrap();
    fixture
        .push(Push::message(to.clone(), HOUR).with_payload(payload.clone()))
        .await
        .unwrap();
    fixture.push(Push::message(to.clone(), HOUR)).await.unwrap();

    fixture.reopen().await;

    let mailbox = fixture.reconnect(&to, WebPush).await.unwrap();
    let first = mailbox.read(mailbox.backlog().start, 1).await.unwrap();
    let rest = mailbox.read(first[0].position, 10).await.unwrap();
    assert_eq!((first.len(), rest.len()), (1, 1));
    assert_eq!(
        (&first[0].channel, &first[0].payload),
        (&to.channel, &Some(payload))
    );
    assert_eq!(
        (rest[0].position, &rest[0].payload),
        (mailbox.backlog().end, &None)
    );
}

async fn an_ack_finishes_only_its_own_message(backend: Backend) {
    let mut fixture = Fixture::open(backend).await;
    let (mailbox, to) = fixture.device(WebPush, "news").await;
    for text in ["one", "two", "three"] {
        fixture.push(message(&to, text)).await.unwrap();
    }
    let second = read_all(&mailbox).await[1].position;
    mailbox.ack(&[second, second]).await.unwrap();
    drop(mailbox);

    fixture.reopen().await;

    assert_eq!(fixture.waiting(&to).await, ["one", "three"]);
}

async fn a_connected_device_is_handed_each_message_with_its_predecessor(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let (mailbox, to) = fixture.device(WebPush, "news").await;
    let mut previous = mailbox.backlog().end;
    for text in ["one", "two"] {
        let position = fixture
            .push(message(&to, text))
            .await
            .unwrap()
            .message
            .position;
        let message = mailbox.reread(&[position]).await.unwrap().remove(0);
        assert_eq!(mailbox.notice().await, Notice::Stored { previous, message });
        previous = position;
    }
}

async fn a_device_that_does_not_listen_holds_a_bounded_inbox(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let (mailbox, to) = fixture.device(WebPush, "news").await;
    let pushes = (0..200).map(|_| fixture.push(message(&to, "x")));
    let accepted = futures_util::future::join_all(pushes).await;
    let last = accepted
        .into_iter()
        .map(|accepted| accepted.unwrap().message.position)
        .max();

    let mut in_memory = 0;
    let overflow = loop {
        match mailbox.notice().await {
            Notice::Stored { .. } => in_memory += 1,
            other => break other,
        }
    };
    assert_eq!((in_memory, overflow), (64, Notice::Grown(last.unwrap())));
    assert_eq!(read_all(&mailbox).await.len(), 200);
}

async fn a_topic_replaces_only_the_same_topic_on_the_same_channel(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let (mailbox, football) = fixture.device(WebPush, "football").await;
    let hockey = register(&mailbox, "hockey").await;
    drop(mailbox);
    for push in [
        on_topic(message(&football, "1-0"), "score"),
        on_topic(message(&football, "rain"), "weather"),
        on_topic(message(&hockey, "5-5"), "score"),
        message(&football, "half time"),
        on_topic(message(&football, "2-0"), "score"),
    ] {
        fixture.push(push).await.unwrap();
    }
    assert_eq!(
        fixture.waiting(&football).await,
        ["rain", "5-5", "half time", "2-0"]
    );
}

async fn a_withdrawn_message_is_gone(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let (_, to) = fixture.device(WebPush, "news").await;
    let mistake = fixture.push(message(&to, "mistake")).await.unwrap().message;
    fixture.push(message(&to, "correction")).await.unwrap();
    for _ in 0..2 {
        fixture.store.withdraw(mistake).await.unwrap();
    }
    assert_eq!(fixture.waiting(&to).await, ["correction"]);
}

async fn expired_messages_are_not_read_and_free_their_quota(backend: Backend) {
    let fixture = Fixture::with_limits(backend, |limits| limits.messages_per_channel = 2).await;
    let (mailbox, to) = fixture.device(WebPush, "news").await;
    fixture.push(message(&to, "lasting")).await.unwrap();
    let ttl = Duration::from_millis(1);
    let fleeting = fixture
        .push(message_with_ttl(&to, "fleeting", ttl))
        .await
        .unwrap()
        .message
        .position;
    tokio::time::sleep(ttl).await;

    assert_eq!(texts(&read_all(&mailbox).await), ["lasting"]);
    assert_eq!(mailbox.reread(&[fleeting]).await.unwrap(), []);
    assert!(matches!(mailbox.notice().await, Notice::Stored { .. }));
    assert_eq!(mailbox.notice().await, Notice::Grown(fleeting));

    eventually("the row is deleted", async || {
        fixture.count("messages").await == 1
    })
    .await;
    fixture.push(message(&to, "fits again")).await.unwrap();
}

async fn ttl_zero_is_only_for_the_connection_that_is_open(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let (mailbox, to) = fixture.device(WebPush, "news").await;
    fixture
        .push(message_with_ttl(&to, "connected", Duration::ZERO))
        .await
        .unwrap();
    assert_eq!(texts(&read_all(&mailbox).await), ["connected"]);
    drop(mailbox);

    fixture
        .push(on_topic(message(&to, "outdated"), "call"))
        .await
        .unwrap();
    fixture
        .push(on_topic(
            message_with_ttl(&to, "away", Duration::ZERO),
            "call",
        ))
        .await
        .unwrap();
    assert_eq!(fixture.count("messages WHERE slot IS NOT NULL").await, 0);
    assert_eq!(fixture.waiting(&to).await, [""; 0]);
}

async fn a_full_channel_refuses_more_but_spares_its_neighbours(backend: Backend) {
    let fixture = Fixture::with_limits(backend, |limits| limits.messages_per_channel = 2).await;
    let (mailbox, noisy) = fixture.device(WebPush, "noisy").await;
    let quiet = register(&mailbox, "quiet").await;
    let first = fixture
        .push(message(&noisy, "one"))
        .await
        .unwrap()
        .message
        .position;
    fixture
        .push(on_topic(message(&noisy, "two"), "t"))
        .await
        .unwrap();

    assert_eq!(
        fixture.push(message(&noisy, "three")).await.err(),
        Some(PushRefusal::ChannelFull)
    );
    fixture
        .push(on_topic(message(&noisy, "two again"), "t"))
        .await
        .unwrap();
    fixture.push(message(&quiet, "calm")).await.unwrap();
    mailbox.ack(&[first]).await.unwrap();
    fixture.push(message(&noisy, "four")).await.unwrap();
    assert_eq!(
        texts(&read_all(&mailbox).await),
        ["two again", "calm", "four"]
    );
}

async fn a_full_device_refuses_more_until_it_acks(backend: Backend) {
    let fixture = Fixture::with_limits(backend, |limits| limits.bytes_per_device = 2_000).await;
    let (mailbox, to) = fixture.device(WebPush, "news").await;
    let large = || message(&to, &"x".repeat(1_500));
    let position = fixture.push(large()).await.unwrap().message.position;

    assert_eq!(
        fixture.push(large()).await.err(),
        Some(PushRefusal::DeviceFull)
    );
    mailbox.ack(&[position]).await.unwrap();
    fixture.push(large()).await.unwrap();
}
