use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;
use pushbell_protocol::Dialect::SimplePush;
use pushbell_protocol::GroupId;
use pushbell_store::{GroupRefusal, Push, PushRefusal};
use pushbell_testkit::{Backend, eventually, on_both_databases};

use crate::fixture::*;

on_both_databases!(
    a_fan_out_reaches_each_member_once_and_lets_other_writes_through,
    the_size_limit_holds_exactly_within_a_batch,
    members_that_may_yet_be_restored_stay,
    only_an_empty_group_expires,
);

async fn group_with_members(fixture: &Fixture, size: usize) -> (GroupId, usize) {
    let group = fixture.store.create_group().await.unwrap();
    let device = async |n: usize| fixture.device(SimplePush, &n.to_string()).await.1;
    let members = join_all((0..size).map(device)).await;
    let joins = join_all(
        members
            .iter()
            .map(|member| fixture.store.join_group(group, member.clone())),
    )
    .await;
    let refused = joins
        .into_iter()
        .filter(|join| *join.as_ref().unwrap() == Err(GroupRefusal::Full))
        .count();
    (group, refused)
}

async fn a_fan_out_reaches_each_member_once_and_lets_other_writes_through(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let (group, _) = group_with_members(&fixture, 600).await;
    let (_, outsider) = fixture.device(SimplePush, "outsider").await;
    let members = fixture.store.members(group).await.unwrap().unwrap();
    let addressed = std::cell::Cell::new(0);
    let mut fan_out = std::pin::pin!(fixture.store.fan_out(members, |to| {
        addressed.set(addressed.get() + 1);
        Push::desktop(to, "hello".into(), HOUR, None)
    }));
    // The fan-out stays paused in its middle, so that the other push does not race it.
    while addressed.get() == 0 {
        assert!(fan_out.as_mut().now_or_never().is_none());
        tokio::task::yield_now().await;
    }
    assert!(addressed.get() < 600);
    let other = Push::version(outsider, Some(1));
    fixture.push(other).await.unwrap();
    let tally = fan_out.await;

    assert_eq!(
        (
            tally.unwrap().notified,
            fixture
                .count(
                    "(SELECT 1 FROM messages GROUP BY device, channel HAVING count(*) = 1) AS once"
                )
                .await
        ),
        (600, 601)
    );
    fixture.store.delete_group(group).await.unwrap().unwrap();
    assert_eq!(fixture.count("group_members").await, 0);
}

async fn the_size_limit_holds_exactly_within_a_batch(backend: Backend) {
    let fixture = Fixture::with_limits(backend, |limits| limits.members_per_group = 30).await;
    let (_, refused) = group_with_members(&fixture, 50).await;
    assert_eq!((refused, fixture.count("group_members").await), (20, 30));
}

async fn members_that_may_yet_be_restored_stay(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let (group, _) = group_with_members(&fixture, 1).await;
    fixture
        .sql("DELETE FROM devices; DELETE FROM channels")
        .await;
    let fan_out = async || {
        let members = fixture.store.members(group).await.unwrap().unwrap();
        let tally = fixture
            .store
            .fan_out(members, |to| Push::version(to, Some(1)))
            .await
            .unwrap();
        (tally.dropped, tally.skipped)
    };
    fixture.store.start_recovery(HOUR).await.unwrap();
    assert_eq!(fan_out().await, (0, vec![(PushRefusal::Recovering, 1)]));
    fixture.store.stop_recovery().await.unwrap();
    assert_eq!(fan_out().await, (1, vec![]));
    assert_eq!(fixture.count("group_members").await, 0);
}

async fn only_an_empty_group_expires(backend: Backend) {
    let fixture = Fixture::with_limits(backend, |limits| {
        limits.device_expiry = Duration::from_secs(1)
    })
    .await;
    let (_connected, member) = fixture.device(SimplePush, "mail").await;
    let kept = fixture.store.create_group().await.unwrap();
    fixture
        .store
        .join_group(kept, member)
        .await
        .unwrap()
        .unwrap();
    let empty = fixture.store.create_group().await.unwrap();

    eventually("the empty group is gone", async || {
        fixture.store.members(empty).await.unwrap().is_err()
    })
    .await;
    assert!(fixture.store.members(kept).await.unwrap().is_ok());
}
