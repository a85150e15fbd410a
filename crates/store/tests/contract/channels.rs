use std::time::Duration;

use pushbell_protocol::Dialect::{SimplePush, WebPush};
use pushbell_protocol::vapid::KeyHash;
use pushbell_protocol::{DeviceId, Keyring, SecretKey};
use pushbell_store::{Imported, Notice, Push, PushRefusal, RegisterRefusal};
use pushbell_testkit::{Backend, eventually, on_both_databases};

use crate::fixture::*;

on_both_databases!(
    a_device_is_stored_only_with_its_first_channel,
    a_device_is_known_only_in_its_own_dialect,
    a_repeated_register_gives_the_same_subscription,
    another_key_ends_the_subscription_but_keeps_its_messages,
    an_unregistered_subscription_stays_gone,
    a_channel_id_belongs_to_one_device,
    a_device_has_a_limited_number_of_channels,
    channels_that_a_device_does_not_list_are_deleted,
    a_device_that_lists_an_unknown_channel_is_forgotten,
    the_newest_holder_supersedes_the_older,
    a_hello_or_a_poll_counts_as_seen,
    a_repeated_import_counts_as_seen,
    an_absent_device_expires_and_a_connected_one_does_not,
);

async fn a_device_is_stored_only_with_its_first_channel(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let mailbox = fixture.store.new_device(WebPush);
    assert!(
        fixture
            .store
            .resume(DeviceId::random(), WebPush, None)
            .await
            .unwrap()
            .is_none()
    );
    assert_eq!(fixture.count("devices").await, 0);
    register(&mailbox, "news").await;
    assert_eq!(fixture.count("devices").await, 1);
}

async fn a_device_is_known_only_in_its_own_dialect(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let (_, to) = fixture.device(WebPush, "news").await;
    fixture.push(message(&to, "kept")).await.unwrap();
    let unknown_channel = Some(vec![channel("other")]);
    assert!(
        fixture
            .store
            .resume(to.device, SimplePush, unknown_channel)
            .await
            .unwrap()
            .is_none()
    );
    assert_eq!(fixture.waiting(&to).await, ["kept"]);
}

async fn a_repeated_register_gives_the_same_subscription(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let mailbox = fixture.store.new_device(WebPush);
    let name = channel("'); DROP TABLE channels; -- é");
    let first = mailbox
        .register(&name, Some(KeyHash([1; 32])))
        .await
        .unwrap()
        .unwrap();
    assert_eq!(
        mailbox
            .register(&name, Some(KeyHash([1; 32])))
            .await
            .unwrap(),
        Ok(first)
    );
}

async fn another_key_ends_the_subscription_but_keeps_its_messages(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let (mailbox, old) = fixture.device(WebPush, "news").await;
    fixture.push(message(&old, "accepted")).await.unwrap();
    let new = mailbox
        .register(&old.channel, Some(KeyHash([1; 32])))
        .await
        .unwrap()
        .unwrap();
    assert_eq!(
        fixture.push(message(&old, "late")).await.err(),
        Some(PushRefusal::Gone)
    );
    fixture.push(message(&new, "new")).await.unwrap();
    assert_eq!(texts(&read_all(&mailbox).await), ["accepted", "new"]);
}

async fn an_unregistered_subscription_stays_gone(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let (mailbox, old) = fixture.device(WebPush, "news").await;
    let other = register(&mailbox, "other").await;
    fixture.push(message(&old, "unwanted")).await.unwrap();
    fixture.push(message(&other, "wanted")).await.unwrap();

    mailbox.unregister(&old.channel).await.unwrap();
    assert_eq!(
        fixture.push(message(&old, "late")).await.err(),
        Some(PushRefusal::Gone)
    );
    assert_ne!(register(&mailbox, "news").await, old);
    assert_eq!(
        fixture.push(message(&old, "later")).await.err(),
        Some(PushRefusal::Gone)
    );
    assert_eq!(texts(&read_all(&mailbox).await), ["wanted"]);
}

async fn a_channel_id_belongs_to_one_device(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let (owner, to) = fixture.device(WebPush, "news").await;
    let rival = fixture.store.new_device(WebPush);
    assert_eq!(
        rival.register(&to.channel, None).await.unwrap(),
        Err(RegisterRefusal::Taken)
    );
    rival.unregister(&to.channel).await.unwrap();
    fixture
        .push(message(&to, "still the owner's"))
        .await
        .unwrap();

    let contested = channel("contested");
    let (first, second) = tokio::join!(
        owner.register(&contested, None),
        rival.register(&contested, None)
    );
    assert_ne!(first.unwrap().is_ok(), second.unwrap().is_ok());
}

async fn a_device_has_a_limited_number_of_channels(backend: Backend) {
    let fixture = Fixture::with_limits(backend, |limits| limits.channels_per_device = 1).await;
    let (mailbox, first) = fixture.device(WebPush, "first").await;
    assert_eq!(
        mailbox.register(&channel("second"), None).await.unwrap(),
        Err(RegisterRefusal::TooManyChannels)
    );
    assert_eq!(register(&mailbox, "first").await, first);
    mailbox.unregister(&first.channel).await.unwrap();
    register(&mailbox, "second").await;
}

async fn channels_that_a_device_does_not_list_are_deleted(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let (mailbox, listed) = fixture.device(SimplePush, "listed").await;
    // More than the 512 rows that fit in one statement.
    let names: Vec<_> = (0..600).map(|n| format!("unlisted {n}")).collect();
    let unlisted =
        futures_util::future::join_all(names.iter().map(|name| register(&mailbox, name))).await;
    drop(mailbox);
    for to in [&listed, &unlisted[0]] {
        fixture
            .push(Push::version(to.clone(), Some(1)))
            .await
            .unwrap();
    }

    let list = Some(vec![listed.channel.clone()]);
    let mailbox = fixture
        .store
        .resume(listed.device, SimplePush, list)
        .await
        .unwrap()
        .unwrap();

    let channels: Vec<_> = read_all(&mailbox)
        .await
        .into_iter()
        .map(|message| message.channel)
        .collect();
    assert_eq!(channels, [listed.channel]);
    assert_eq!(fixture.count("channels").await, 1);
}

async fn a_device_that_lists_an_unknown_channel_is_forgotten(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let (_, to) = fixture.device(SimplePush, "known").await;
    let (_, bystander) = fixture.device(SimplePush, "unknown").await;
    fixture
        .push(Push::version(to.clone(), Some(1)))
        .await
        .unwrap();

    let list = Some(vec![to.channel.clone(), bystander.channel.clone()]);
    assert!(
        fixture
            .store
            .resume(to.device, SimplePush, list)
            .await
            .unwrap()
            .is_none()
    );

    assert_eq!(
        fixture.push(Push::version(to, Some(2))).await.err(),
        Some(PushRefusal::Gone)
    );
    let rows = [
        fixture.count("devices").await,
        fixture.count("channels").await,
        fixture.count("messages").await,
    ];
    assert_eq!(rows, [1, 1, 0]);
    assert!(fixture.reconnect(&bystander, SimplePush).await.is_some());
}

async fn the_newest_holder_supersedes_the_older(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let (older, to) = fixture.device(WebPush, "news").await;
    let newer = fixture.reconnect(&to, WebPush).await.unwrap();
    assert_eq!(older.notice().await, Notice::Superseded);
    drop(older);
    fixture.push(message(&to, "hello")).await.unwrap();
    assert!(matches!(newer.notice().await, Notice::Stored { .. }));
}

async fn an_absent_device_expires_and_a_connected_one_does_not(backend: Backend) {
    let fixture = Fixture::with_limits(backend, |limits| {
        limits.device_expiry = Duration::from_millis(300)
    })
    .await;
    let (_connected, staying) = fixture.device(WebPush, "staying").await;
    let (mailbox, leaving) = fixture.device(WebPush, "leaving").await;
    fixture.push(message(&leaving, "unread")).await.unwrap();
    let seen = format!(
        "devices WHERE seen_at > {}",
        fixture
            .sql("SELECT max(seen_at) FROM devices")
            .await
            .unwrap()
    );
    drop(mailbox);

    eventually("the absent device is forgotten", async || {
        fixture.count("devices").await == 1
    })
    .await;

    assert_eq!(
        fixture.push(message(&leaving, "late")).await.err(),
        Some(PushRefusal::Gone)
    );
    assert_eq!(fixture.count("messages").await, 0);
    eventually("the open socket counts as seen", async || {
        fixture.count(&seen).await == 1
    })
    .await;
    fixture.push(message(&staying, "welcome")).await.unwrap();
}

async fn a_hello_or_a_poll_counts_as_seen(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let (_, socket) = fixture.device(WebPush, "news").await;
    let poller = fixture.store.new_poller();
    let keyring = Keyring::new(&SecretKey::generate(), &[]);
    poller
        .register(&channel("mail"), &keyring)
        .await
        .unwrap()
        .unwrap();
    fixture
        .sql("UPDATE devices SET seen_at = created_at - 86400000")
        .await;

    fixture.reconnect(&socket, WebPush).await.unwrap();
    assert!(fixture.store.poller(poller.device()).await.unwrap().is_ok());

    assert_eq!(
        fixture.count("devices WHERE seen_at >= created_at").await,
        2
    );
}

async fn a_repeated_import_counts_as_seen(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let items = [DeviceId::random(), DeviceId::random()].map(|id| (id, Imported::Device(WebPush)));
    assert_eq!(fixture.store.import(&items).await.unwrap(), [true, true]);
    fixture
        .sql("UPDATE devices SET seen_at = created_at - 86400000")
        .await;

    assert_eq!(fixture.store.import(&items[..1]).await.unwrap(), [false]);

    assert_eq!(
        fixture.count("devices WHERE seen_at >= created_at").await,
        1
    );
}
