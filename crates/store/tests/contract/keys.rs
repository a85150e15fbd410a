use std::slice;

use pushbell_protocol::{DeviceId, Links, MessageRef, Position, SecretKey};
use pushbell_store::{Keys, LocalKeys, OpenError};
use pushbell_testkit::{Backend, on_both_databases};

use crate::fixture::*;

on_both_databases!(
    nodes_that_start_together_share_one_generated_key,
    a_saved_key_outlives_the_database,
    giving_a_key_keeps_what_the_generated_one_sealed,
    starting_without_the_sealing_key_is_refused,
);

async fn settle(
    fixture: &Fixture,
    given: &[SecretKey],
    saved: &[SecretKey],
) -> Result<Keys, OpenError> {
    let mut local = LocalKeys::default();
    (local.given, local.saved) = (given.into(), saved.into());
    fixture.store.choose_keys(&local, HOUR).await
}

async fn links(fixture: &Fixture, given: &[SecretKey], saved: &[SecretKey]) -> Links {
    let keys = settle(fixture, given, saved).await.unwrap();
    Links::new("https://push.example.com".parse().unwrap(), keys.keyring)
}

async fn nodes_that_start_together_share_one_generated_key(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let (first, second) = tokio::join!(settle(&fixture, &[], &[]), settle(&fixture, &[], &[]));
    let (first, second) = (first.unwrap().generated, second.unwrap().generated);
    assert_eq!((first.len(), first), (1, second));
}

async fn a_saved_key_outlives_the_database(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let saved = [SecretKey::generate()];
    assert_eq!(
        settle(&fixture, &[], &saved).await.unwrap().generated,
        saved
    );
    assert_eq!(settle(&fixture, &[], &[]).await.unwrap().generated, saved);
}

async fn giving_a_key_keeps_what_the_generated_one_sealed(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let message = MessageRef {
        device: DeviceId::random(),
        position: Position(1),
    };
    let id = links(&fixture, &[], &[]).await.message_id(message);
    let rotated = links(&fixture, &[SecretKey::generate()], &[]).await;
    assert_eq!(rotated.open_message(&id), Some(message));
    assert_ne!(rotated.message_id(message), id);
}

async fn starting_without_the_sealing_key_is_refused(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    let (old, new) = (SecretKey::generate(), SecretKey::generate());
    assert_eq!(
        settle(&fixture, slice::from_ref(&old), &[])
            .await
            .unwrap()
            .generated,
        []
    );
    for given in [&[][..], slice::from_ref(&new)] {
        let refusal = settle(&fixture, given, &[]).await.err();
        assert!(matches!(refusal, Some(OpenError::MissingKey(key)) if key == old.fingerprint()));
    }
    settle(&fixture, &[new, old], &[]).await.unwrap();
}
