//! Acks are briefly delayed to share a commit, and no later write overtakes them.

use pushbell_protocol::Dialect::WebPush;
use pushbell_store::PushRefusal;
use pushbell_testkit::{Backend, eventually, on_both_databases};

use crate::fixture::*;

on_both_databases!(
    an_ack_is_saved_when_nothing_else_happens,
    an_ack_is_saved_while_the_writer_never_rests,
    an_ack_frees_quota_for_the_very_next_push,
    closing_saves_the_acks_that_wait,
);

/// Returns once the ack is queued.
async fn ack_one(fixture: &Fixture) {
    let (mailbox, to) = fixture.device(WebPush, "acked").await;
    let accepted = fixture.push(message(&to, "x")).await.unwrap();
    mailbox.ack(&[accepted.message.position]).await.unwrap();
    // In a cluster, dropping the mailbox would queue a write, which would flush the ack.
    std::mem::forget(mailbox);
}

async fn until_saved(fixture: &Fixture) {
    let is_saved = async || fixture.count("messages WHERE channel = 'acked'").await == 0;
    eventually("the ack is saved", is_saved).await;
}

async fn an_ack_is_saved_when_nothing_else_happens(backend: Backend) {
    let fixture = Fixture::open(backend).await;
    ack_one(&fixture).await;
    until_saved(&fixture).await;
}

async fn an_ack_is_saved_while_the_writer_never_rests(backend: Backend) {
    let fixture = Fixture::with_limits(backend, |limits| limits.channel_rate = 0).await;
    let (_, busy) = fixture.device(WebPush, "busy").await;
    let keep_busy = async || loop {
        fixture
            .push(on_topic(message(&busy, "x"), "one"))
            .await
            .unwrap();
    };
    let ack = async {
        ack_one(&fixture).await;
        until_saved(&fixture).await;
    };
    tokio::select! {
        _ = keep_busy() => {}
        _ = keep_busy() => {}
        () = ack => {}
    }
}

async fn an_ack_frees_quota_for_the_very_next_push(backend: Backend) {
    let fixture = Fixture::with_limits(backend, |limits| limits.messages_per_channel = 1).await;
    let (mailbox, to) = fixture.device(WebPush, "news").await;
    for _ in 0..20 {
        let accepted = fixture.push(message(&to, "x")).await.unwrap();
        let refusal = fixture.push(message(&to, "y")).await.unwrap_err();
        assert_eq!(refusal, PushRefusal::ChannelFull);
        mailbox.ack(&[accepted.message.position]).await.unwrap();
    }
}

async fn closing_saves_the_acks_that_wait(backend: Backend) {
    let mut fixture = Fixture::open(backend).await;
    let (mailbox, to) = fixture.device(WebPush, "news").await;
    let accepted = fixture.push(message(&to, "x")).await.unwrap();
    mailbox.ack(&[accepted.message.position]).await.unwrap();
    drop(mailbox);
    fixture.reopen().await;
    assert_eq!(fixture.count("messages").await, 0);
}
