//! The registration sync: a device sends its channels to a server in recovery mode, which may have lost
//! them.

use std::pin::pin;
use std::time::Duration;

use axum::Json;
use axum::body::{Body, to_bytes};
use axum::extract::State;
use axum::http::request::Parts;
use pushbell_protocol::access::TokenDigest;
use pushbell_protocol::{DeviceId, Links, is_opaque_version};
use pushbell_store::{RestoreRefusal, RestoredChannel};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::timeout;

use super::error::RestError;
use super::{Shared, uaid};
use crate::READ_GRACE;

/// Enough for 10,000 channels.
const MAX_BODY: usize = 4 * 1024 * 1024;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Deserialize)]
struct SyncRequest {
    channels: Vec<SyncedChannel>,
}

#[derive(Deserialize)]
struct SyncedChannel {
    #[serde(rename = "channelID")]
    channel: String,
    #[serde(rename = "pushEndpoint")]
    endpoint: String,
    version: Option<Version>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a version must be a string or a number")]
enum Version {
    Text(String),
    Number(serde_json::Number),
}

pub(super) async fn restore(
    State(context): Shared,
    head: Parts,
    body: Body,
) -> Result<Json<Value>, RestError> {
    let device = DeviceId::parse(uaid(&head.headers).ok_or(RestError::MissingUaid)?)
        .ok_or(RestError::UnknownUaid)?;
    // Checked first, so that a large body is buffered only in recovery mode. The store checks again as it
    // writes.
    context
        .store
        .recovery()
        .await?
        .ok_or(RestoreRefusal::NotRecovering)?;
    let mut reading = pin!(to_bytes(body, MAX_BODY));
    let body = match timeout(BODY_TIMEOUT, &mut reading).await {
        Ok(body) => body,
        Err(_) => timeout(READ_GRACE, reading)
            .await
            .or(Err(RestError::SlowBody))?,
    };
    let sync: SyncRequest =
        serde_json::from_slice(&body.map_err(|_| RestError::TooLarge(MAX_BODY))?)?;
    let channels = sync
        .channels
        .into_iter()
        .map(|synced| verify(&context.links, synced));
    // Not within the address's creation limit, since all devices behind it come back at once.
    let store = context
        .store
        .clone()
        .with_access_token(TokenDigest::offered_in(&head));
    store
        .restore(device, channels.collect::<Result<_, _>>()?)
        .await??;
    Ok(Json(json!({})))
}

/// Everything but the version comes from the sealed token, so the device cannot forge it.
fn verify(links: &Links, synced: SyncedChannel) -> Result<RestoredChannel, RestError> {
    let token = Links::token(&synced.endpoint);
    let subscription = links
        .open_endpoint(token)
        .filter(|to| to.channel.as_str() == synced.channel);
    let (subscription, key_id) = subscription
        .zip(links.endpoint_key_id(token))
        .ok_or(RestoreRefusal::NotYours)?;
    let version = match synced.version {
        Some(Version::Text(text)) => Some(text).filter(|text| !text.is_empty()),
        Some(Version::Number(number)) => Some(number.to_string()),
        None => None,
    };
    if version
        .as_deref()
        .is_some_and(|version| !is_opaque_version(version))
    {
        return Err(RestError::Version);
    }
    Ok(RestoredChannel::new(subscription, key_id, version))
}
