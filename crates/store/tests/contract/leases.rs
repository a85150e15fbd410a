//! A node stops forwarding a bridged device's messages once it cannot be sure of its lease.

use pushbell_protocol::Dialect::Fcm;
use pushbell_store::{BridgeLease, Route};
use pushbell_testkit::{Backend, eventually, on_both_databases};

use crate::fixture::*;

on_both_databases!(
    a_lease_is_renewed_until_another_node_has_it,
    a_lease_that_cannot_be_renewed_is_let_go,
);

async fn take_lease(fixture: &Fixture) -> BridgeLease {
    let store = &fixture.store;
    let device = store
        .add_bridged(Route::new(Fcm, "app", "token"))
        .await
        .unwrap();
    let to = store
        .register_bridged((device, Fcm), &channel("news"), None)
        .await;
    fixture
        .push(message(&to.unwrap().unwrap(), "hello"))
        .await
        .unwrap();
    store
        .next_bridge_leases(Fcm, "app", 1)
        .await
        .unwrap()
        .remove(0)
}

async fn a_lease_is_renewed_until_another_node_has_it(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let lease = take_lease(&fixture).await;
    let lease_end = async || fixture.sql("SELECT due_at FROM bridges").await.unwrap();
    let first_end = lease_end().await;

    let holding = tokio::spawn(async move { lease.keep_renewing().await });
    eventually("it is renewed", async || lease_end().await > first_end).await;
    assert!(!holding.is_finished());

    fixture
        .sql("UPDATE bridges SET lease = 7, due_at = 1")
        .await;
    eventually("it lets go", async || holding.is_finished()).await;
    holding.await.unwrap();
    assert_eq!(lease_end().await, 1);
}

async fn a_lease_that_cannot_be_renewed_is_let_go(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let lease = take_lease(&fixture).await;

    fixture
        .sql("ALTER TABLE bridges RENAME TO out_of_reach")
        .await;

    let holding = tokio::spawn(async move { lease.keep_renewing().await });
    eventually("it lets go", async || holding.is_finished()).await;
    holding.await.unwrap();
}
