//! Apps with more devices than fit in one slice.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::future::join_all;
use pushbell_protocol::parse::{Body, Installation, PushRequest, Query, Update};
use pushbell_protocol::ppns::ClientLine;
use pushbell_protocol::{DeviceToken, JsonPayload};
use pushbell_store::{App, AppPush, Credentials, Limits, Store};
use pushbell_testkit::{Backend, Postgres, eventually, on_both_databases};

use crate::fixture::*;

on_both_databases!(
    a_push_to_overlapping_channels_reaches_each_subscriber_once,
    a_costly_query_finds_each_match_once_in_shorter_slices,
    two_nodes_send_a_scheduled_push_once_between_them,
    a_broken_scheduled_push_holds_up_no_other,
    two_nodes_that_create_one_installation_lose_no_update,
    one_commit_evicts_the_oldest_of_each_full_channel,
    large_edits_take_turns_and_all_count,
    clearing_feedback_spares_what_was_listed_meanwhile,
    feedback_that_nobody_reads_expires,
    removing_an_app_leaves_no_row_behind,
);

async fn app(store: &Store) -> Arc<App> {
    store
        .create_app("trains", "id", &Credentials::default())
        .await
        .unwrap()
        .unwrap();
    store.apps().await.unwrap().remove(0)
}

/// Installation `n` is in the channel `of2` if 2 divides it, and likewise for 1 and 3.
async fn install(store: &Store, app: &Arc<App>, count: usize) -> Vec<Installation> {
    let install = async |n: usize| {
        let channels: Vec<_> = (1..=3)
            .filter(|&by| n.is_multiple_of(by))
            .map(|by| format!("of{by}"))
            .collect();
        join(store, app, n, &channels).await
    };
    join_all((0..count).map(install)).await
}

async fn join(store: &Store, app: &Arc<App>, n: usize, channels: &[String]) -> Installation {
    let fields = format!(
        r#"{{"installationId":"{n}","channels":{{"__op":"AddUnique","objects":{channels:?}}}}}"#
    );
    let update = Update::parse(&Body::parse(fields.as_bytes()).unwrap()).unwrap();
    store
        .upsert_installation(app.clone(), update)
        .await
        .unwrap()
        .unwrap()
        .installation
}

async fn send(store: &Store, app: &Arc<App>, fields: &str) {
    let body = Body::parse(format!(r#"{{"data":{{}},{fields}}}"#).as_bytes()).unwrap();
    let sent = store
        .parse_push(app.clone(), &PushRequest::parse(&body).unwrap(), HOUR)
        .await;
    assert_eq!(sent.unwrap().unwrap().skipped, 0);
}

/// A push to everyone, an hour from now.
async fn schedule(store: &Store, app: &Arc<App>) {
    let due = (SystemTime::UNIX_EPOCH.elapsed().unwrap() + HOUR).as_secs();
    send(store, app, &format!(r#""where":{{}},"push_time":{due}"#)).await;
}

async fn push_to_tokens(store: &Store, app: &App, tokens: &[DeviceToken]) {
    let push = |&token| {
        AppPush::new(
            app.key().open(token).unwrap(),
            JsonPayload::parse(b"{}").unwrap(),
            HOUR,
        )
    };
    let pushes: Vec<_> = tokens.iter().map(push).collect();
    assert_eq!(
        store.pipeline().push(app, &pushes).await.unwrap(),
        (tokens.len(), None)
    );
}

fn token_of(installation: &Installation) -> DeviceToken {
    DeviceToken::from_hex(installation.field("deviceToken").unwrap().as_str().unwrap()).unwrap()
}

async fn dead_tokens(store: &Store, app: &Arc<App>, count: usize) -> Vec<DeviceToken> {
    let delete = async |installation: Installation| {
        store
            .delete_installation(app, installation.object_id())
            .await
            .unwrap();
        token_of(&installation)
    };
    join_all(install(store, app, count).await.into_iter().map(delete)).await
}

async fn messages_and_devices(fixture: &Fixture) -> (i64, i64) {
    (
        fixture.count("messages").await,
        fixture
            .count("devices d WHERE EXISTS (SELECT 1 FROM messages WHERE device = d.id)")
            .await,
    )
}

async fn a_push_to_overlapping_channels_reaches_each_subscriber_once(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let app = app(&fixture.store).await;
    install(&fixture.store, &app, 900).await;

    send(&fixture.store, &app, r#""channels":["of2","of3","empty"]"#).await;
    assert_eq!(messages_and_devices(&fixture).await, (600, 600));
    let odd = Vec::from_iter((1..900).step_by(2).map(|n| n.to_string()));
    send(
        &fixture.store,
        &app,
        &format!(r#""where":{{"installationId":{{"$in":{odd:?}}}}}"#),
    )
    .await;
    assert_eq!(messages_and_devices(&fixture).await, (600 + 450, 900));
    send(
        &fixture.store,
        &app,
        r#""where":{"channels":{"$ne":"of3"}}"#,
    )
    .await;
    assert_eq!(fixture.count("messages").await, 600 + 450 + 600);
}

async fn a_costly_query_finds_each_match_once_in_shorter_slices(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let (store, app) = (&fixture.store, app(&fixture.store).await);
    for (n, last) in ["b", "c", "b", "b", "c", "b"].iter().enumerate() {
        let text = "a".repeat(8_000) + last;
        let fields = format!(r#"{{"installationId":"{n}","channels":["news"],"text":"{text}"}}"#);
        let update = Update::parse(&Body::parse(fields.as_bytes()).unwrap()).unwrap();
        let saved = store.upsert_installation(app.clone(), update).await;
        assert!(saved.unwrap().is_ok());
    }

    for scope in ["", r#""channels":"news","#] {
        let query = format!(r#"{{{scope}"text":{{"$regex":"a{{500}}b"}}}}"#);
        let mut audience = store.audience(app.clone(), Query::parse(&query).unwrap());
        let (mut found, mut slices) = (Vec::new(), 0);
        while let Some(slice) = audience.next_slice().await.unwrap() {
            found.extend(slice.iter().map(|it| it.id().as_str().to_owned()));
            slices += 1;
        }
        found.sort();
        assert_eq!(found, ["0", "2", "3", "5"]);
        assert!(slices > 1);
    }
}

async fn two_nodes_send_a_scheduled_push_once_between_them(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let app = app(&fixture.store).await;
    install(&fixture.store, &app, 900).await;
    schedule(&fixture.store, &app).await;
    assert_eq!(fixture.count("messages").await, 0);
    fixture.sql("UPDATE scheduled_pushes SET due_at = 0").await;

    let second = Store::open(&fixture.location, Limits::default())
        .await
        .unwrap();
    tokio::select! {
        () = fixture.store.clone().run_schedule() => {}
        () = second.clone().run_schedule() => {}
        () = eventually("it has gone out", async || fixture.count("scheduled_pushes").await == 0) => {}
    }

    tokio::join!(fixture.store.close(), second.close());
    assert_eq!(messages_and_devices(&fixture).await, (900, 900));
}

async fn a_broken_scheduled_push_holds_up_no_other(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let app = app(&fixture.store).await;
    install(&fixture.store, &app, 1).await;
    join_all((0..70).map(|_| schedule(&fixture.store, &app))).await;
    fixture
        .sql("UPDATE scheduled_pushes SET due_at = 0, request = 'broken'")
        .await;
    schedule(&fixture.store, &app).await;
    fixture
        .sql("UPDATE scheduled_pushes SET due_at = 1 WHERE due_at > 0")
        .await;

    tokio::select! {
        () = fixture.store.clone().run_schedule() => {}
        () = eventually("it has gone out", async || fixture.count("messages").await == 1) => {}
    }
}

async fn two_nodes_that_create_one_installation_lose_no_update(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let app = app(&fixture.store).await;
    let nodes = [
        fixture.store.clone(),
        Store::open(&fixture.location, Limits::default())
            .await
            .unwrap(),
    ];

    for n in 0..100 {
        let add = async |k: usize| join(&nodes[k % 2], &app, n, &[k.to_string()]).await;
        let id = join_all((0..6).map(add)).await[0].object_id();
        assert_eq!(
            nodes[0]
                .installation(&app, id)
                .await
                .unwrap()
                .unwrap()
                .channels()
                .len(),
            6
        );
    }
    assert_eq!(fixture.count("subscribers").await, 600);
}

/// The installation's device appears after the batch has taken its locks, as when another node has
/// just created it.
#[tokio::test]
async fn a_handshake_that_races_its_installation_s_creation_misses_nothing() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let fixture = Fixture::open(Backend::Postgres(database)).await;
    let app = app(&fixture.store).await;
    install(&fixture.store, &app, 1).await;
    send(&fixture.store, &app, r#""where":{}"#).await;
    fixture
        .sql("CREATE TABLE hidden AS SELECT * FROM devices; DELETE FROM devices")
        .await;
    let line = ClientLine::decode(&mut "{\"oauth_key\":\"id\",\"installation_id\":\"0\"}\n".into());
    let Ok(Some(ClientLine::Handshake(handshake))) = line else {
        unreachable!()
    };

    let create = "LOCK installations;
                  DO $$ BEGIN
                      WHILE NOT EXISTS (SELECT FROM pg_locks WHERE relation = 'installations'::regclass AND NOT granted)
                      LOOP PERFORM pg_sleep(0.01); END LOOP;
                  END $$;
                  INSERT INTO devices SELECT * FROM hidden";
    let connect = async {
        let locked = "pg_locks WHERE relation = 'installations'::regclass AND mode = 'AccessExclusiveLock'
                      AND database = (SELECT oid FROM pg_database WHERE datname = current_database())";
        eventually("the table is locked", async || {
            fixture.count(locked).await > 0
        })
        .await;
        fixture
            .store
            .open_feed(app.clone(), &handshake)
            .await
            .unwrap()
            .unwrap()
    };
    let (_, mut feed) = tokio::join!(fixture.sql(create), connect);

    let newest = feed.newest();
    assert_eq!(
        feed.next_up_to(newest).await.map(|pushes| pushes.len()),
        Some(1)
    );
}

async fn one_commit_evicts_the_oldest_of_each_full_channel(backend: Backend) {
    let fixture = Fixture::with_limits(backend, |limits| limits.messages_per_channel = 2).await;
    let (store, app) = (&fixture.store, app(&fixture.store).await);
    let tokens = Vec::from_iter(install(store, &app, 600).await.iter().map(token_of));
    push_to_tokens(store, &app, &tokens).await;
    fixture.sql("UPDATE messages SET push_id = 'oldest'").await;

    for _ in 0..2 {
        push_to_tokens(store, &app, &tokens).await;
    }

    assert_eq!(messages_and_devices(&fixture).await, (1_200, 600));
    assert_eq!(fixture.count("messages WHERE push_id = 'oldest'").await, 0);
}

async fn large_edits_take_turns_and_all_count(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let app = app(&fixture.store).await;
    let channels = Vec::from_iter((0..600).map(|n| n.to_string()));

    join_all((0..8).map(|n| join(&fixture.store, &app, n, &channels))).await;

    assert_eq!(fixture.count("subscribers").await, 8 * 600);
    send(&fixture.store, &app, &format!(r#""channels":{channels:?}"#)).await;
    assert_eq!(messages_and_devices(&fixture).await, (8, 8));
}

async fn clearing_feedback_spares_what_was_listed_meanwhile(backend: Backend) {
    let Fixture { store, .. } = &Fixture::open(backend).await;
    let app = app(store).await;
    let tokens = dead_tokens(store, &app, 1_101).await;
    let listed = async || {
        HashSet::from_iter(
            store
                .feedback(app.clone())
                .await
                .unwrap()
                .entries()
                .map(|(token, _)| token),
        )
    };
    push_to_tokens(store, &app, &tokens[1..]).await;

    let list = store.feedback(app.clone()).await.unwrap();
    assert_eq!(
        listed().await,
        HashSet::<_>::from_iter(tokens[1..].iter().copied())
    );
    let (_, time) = list.entries().next().unwrap();
    eventually("the clock has moved on", async || {
        time.elapsed().is_ok_and(|age| age.as_millis() > 1)
    })
    .await;
    push_to_tokens(store, &app, &tokens[..2]).await;
    list.clear().await.unwrap();

    assert_eq!(listed().await, HashSet::from([tokens[0], tokens[1]]));
}

async fn feedback_that_nobody_reads_expires(backend: Backend) {
    let fixture = Fixture::with_limits(backend, |limits| {
        limits.device_expiry = Duration::from_secs(120)
    })
    .await;
    let app = app(&fixture.store).await;
    let tokens = dead_tokens(&fixture.store, &app, 2).await;
    push_to_tokens(&fixture.store, &app, &tokens[..1]).await;
    fixture
        .sql("UPDATE feedback SET failed_at = failed_at - 121000")
        .await;
    push_to_tokens(&fixture.store, &app, &tokens[1..]).await;

    eventually("the old entry is gone", async || {
        fixture.count("feedback").await == 1
    })
    .await;

    assert_eq!(
        fixture
            .store
            .feedback(app)
            .await
            .unwrap()
            .entries()
            .next()
            .unwrap()
            .0,
        tokens[1]
    );
}

async fn removing_an_app_leaves_no_row_behind(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let app = app(&fixture.store).await;
    install(&fixture.store, &app, 300).await;
    schedule(&fixture.store, &app).await;
    send(&fixture.store, &app, r#""where":{}"#).await;

    assert_eq!(fixture.store.remove_app(&app).await.unwrap(), 300);

    for table in [
        "apps",
        "devices",
        "channels",
        "messages",
        "installations",
        "subscribers",
        "scheduled_pushes",
    ] {
        assert_eq!(fixture.count(table).await, 0, "{table}");
    }
}
