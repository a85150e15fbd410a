//! Idempotency keys: a sender's retry gets the first answer, and stores nothing again.
//!
//! A key's row commits with what it has stored. For a single push the row holds the answer. For a fan-out,
//! which takes many commits, it holds the [`Progress`].

mod progress;
mod push;
mod sql;

use std::time::Duration;

use aws_lc_rs::digest::{Context, SHA256};
use uuid::Uuid;

pub(super) use self::progress::{KeyOwner, Progress};
use self::sql::KeyId;
use crate::db::Connection;
use crate::error::Error;
use crate::mailbox::{Kind, Push};
use crate::store::{Store, expiry};
use crate::writer::PlainWrite;

const EXPIRY_INTERVAL: Duration = Duration::from_secs(60);

/// What a sender calls one request, however often it sends it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IdempotencyKey(Uuid);

impl IdempotencyKey {
    /// Takes any text, with or without quotes around it. `None` if it is empty.
    pub fn parse(text: &str) -> Option<Self> {
        let text = text.trim();
        let unquoted = text
            .strip_prefix('"')
            .and_then(|rest| rest.strip_suffix('"'));
        let key = Some(unquoted.unwrap_or(text)).filter(|key| !key.is_empty())?;
        Some(Self(digest(&[key.as_bytes()])))
    }
}

/// Tells a repeat from another request with the same key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct RequestDigest(Uuid);

impl RequestDigest {
    pub(super) fn of_text(text: &str) -> Self {
        Self(digest(&[text.as_bytes()]))
    }

    /// Covers the version and the payload. A retry may well differ in the rest, such as its TTL.
    pub(super) fn of_push(push: &Push) -> Self {
        let kind = match &push.kind {
            Kind::Message { .. } | Kind::Json { .. } => "message".to_owned(),
            Kind::Version { given } => format!("version {}", given.as_deref().unwrap_or_default()),
            Kind::Desktop { version, .. } => format!("desktop {}", version.unwrap_or(-1)),
        };
        let payload = push
            .payload
            .as_ref()
            .map_or(&[][..], |payload| &payload.data);
        Self(digest(&[
            &(kind.len() as u64).to_be_bytes(),
            kind.as_bytes(),
            payload,
        ]))
    }
}

/// The first half of the SHA-256 of these parts.
fn digest(parts: &[&[u8]]) -> Uuid {
    let (mut context, mut half) = (Context::new(&SHA256), [0; 16]);
    parts.iter().for_each(|part| context.update(part));
    half.copy_from_slice(&context.finish().as_ref()[..16]);
    Uuid::from_bytes(half)
}

pub(super) async fn expire(store: Store) {
    let kept_for = store.limits().idempotency_expiry;
    let find = || {
        let cutoff = store.clock().timeline().cutoff(kept_for);
        let find = async move |db: &mut _| sql::created_before(db, cutoff, expiry::SLICE).await;
        store.database().with_connection(find)
    };
    let delete = |old| store.writer().write(DeleteKeys(old));
    expiry::repeat(kept_for.min(EXPIRY_INTERVAL), || {
        expiry::delete_all(find, delete)
    })
    .await;
}

/// Each key comes with its time, since another node may have deleted it, and a sender used it again.
struct DeleteKeys(Vec<(KeyId, i64)>);

impl PlainWrite for DeleteKeys {
    type Output = ();

    fn rows(&self) -> usize {
        self.0.len()
    }

    async fn run(&self, db: &mut Connection) -> Result<(), Error> {
        sql::delete_expired(db, &self.0).await
    }
}
