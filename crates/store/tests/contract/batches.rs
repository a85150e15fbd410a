//! Writes that arrive together share a transaction. Callers must see no difference.

use std::collections::BTreeMap;

use futures_util::future::join_all;
use pushbell_protocol::Dialect::WebPush;
use pushbell_store::{Limits, Location, PushRefusal, Store};
use pushbell_testkit::{Backend, Postgres, eventually, on_both_databases};

use crate::fixture::*;

on_both_databases!(
    one_bad_row_fails_alone,
    a_quota_holds_exactly_within_a_batch,
    random_batches_leave_what_a_model_predicts,
);

async fn one_bad_row_fails_alone(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let (_, to) = fixture.device(WebPush, "news").await;
    let trap = match fixture.backend {
        Backend::Sqlite => {
            "CREATE TRIGGER trap BEFORE INSERT ON messages WHEN length(new.data) = 6
             BEGIN SELECT raise(ABORT, 'poison'); END"
        }
        Backend::Postgres(_) => "ALTER TABLE messages ADD CHECK (length(data) <> 6)",
    };
    fixture.sql(trap).await;

    let pushes = ["a", "b", "poison", "c", "d"].map(|text| fixture.store.push(message(&to, text)));
    let stored: Vec<_> = join_all(pushes).await.iter().map(Result::is_ok).collect();

    assert_eq!(stored, [true, true, false, true, true]);
    assert_eq!(fixture.waiting(&to).await, ["a", "b", "c", "d"]);
}

async fn a_quota_holds_exactly_within_a_batch(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let (_, to) = fixture.device(WebPush, "news").await;
    let outcomes = join_all((0..1_200).map(|_| fixture.push(message(&to, "x")))).await;
    let refused = outcomes
        .iter()
        .filter(|outcome| matches!(outcome, Err(PushRefusal::ChannelFull)));
    assert_eq!(
        (refused.count(), fixture.count("messages").await),
        (200, 1_000)
    );
}

async fn random_batches_leave_what_a_model_predicts(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let mut random = fastrand::Rng::with_seed(8030);
    let mailbox = fixture.store.new_device(WebPush);
    let mut channels = join_all(["a", "b", "c"].map(|name| register(&mailbox, name))).await;
    // By position: the channel, the topic and the text.
    let mut model = BTreeMap::new();

    for round in 0..60 {
        let acked: Vec<_> = model
            .keys()
            .copied()
            .filter(|_| random.u8(..3) == 0)
            .collect();
        model.retain(|position, _| !acked.contains(position));
        mailbox.ack(&acked).await.unwrap();

        let plan = |n| {
            (
                random.usize(..3),
                random.choice([None, Some("x"), Some("y")]).unwrap(),
                format!("{round}.{n}"),
            )
        };
        let planned: Vec<_> = (0..round % 20).map(plan).collect();
        let pushes = planned.iter().map(|(channel, topic, text)| {
            fixture.push(
                topic
                    .iter()
                    .copied()
                    .fold(message(&channels[*channel], text), on_topic),
            )
        });
        let accepted = join_all(pushes)
            .await
            .into_iter()
            .map(|accepted| accepted.unwrap().message.position);
        for (position, (channel, topic, text)) in accepted.zip(planned).collect::<BTreeMap<_, _>>()
        {
            model.retain(|_, (c, t, _)| topic.is_none() || (*c, *t) != (channel, topic));
            model.insert(position, (channel, topic, text));
        }

        let ended = random.usize(..12);
        if let Some(to) = channels.get_mut(ended) {
            mailbox.unregister(&to.channel).await.unwrap();
            *to = register(&mailbox, to.channel.as_str()).await;
            model.retain(|_, (channel, ..)| *channel != ended);
        }

        // Once a later write returns, the acks queued before it are committed.
        register(&mailbox, "a").await;
        let expected: Vec<_> = model.values().map(|(.., text)| text.clone()).collect();
        assert_eq!(texts(&read_all(&mailbox).await), expected, "round {round}");
        assert_eq!(fixture.problems().await, [""; 0]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn two_writers_on_postgres_neither_deadlock_nor_lose_count() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let fixture = Fixture::open(Backend::Postgres(database)).await;
    let other = Store::open(&fixture.location, Limits::default())
        .await
        .unwrap();
    let mut channels = Vec::new();
    for n in 0..20 {
        channels.push(fixture.device(WebPush, &n.to_string()).await.1);
    }
    for _ in 0..20 {
        let forwards = channels
            .iter()
            .map(|to| fixture.store.push(message(to, "x")));
        let backwards = channels.iter().rev().map(|to| other.push(message(to, "x")));
        let (forwards, backwards) = tokio::join!(join_all(forwards), join_all(backwards));
        assert!(
            forwards
                .iter()
                .chain(&backwards)
                .all(|outcome| matches!(outcome, Ok(Ok(_))))
        );
    }
    assert_eq!(fixture.count("messages").await, 800);
    assert_eq!(fixture.problems().await, [""; 0]);
}

#[tokio::test]
async fn sqlite_s_log_moves_into_its_file_long_before_it_is_full() {
    let fixture = Fixture::open(Backend::Sqlite).await;
    let Location::Sqlite(file) = &fixture.location else {
        unreachable!()
    };
    let (_, to) = fixture.device(WebPush, "news").await;
    let text = "x".repeat(5_000);
    join_all((0..100).map(|_| fixture.push(message(&to, &text)))).await;
    let has_grown = async || file.metadata().unwrap().len() > 500_000;
    eventually("the file holds the messages", has_grown).await;
}
