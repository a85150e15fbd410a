//! SimplePush's REST API, for devices that poll.

mod error;
mod restore;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::SystemTime;

use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::header::{CACHE_CONTROL, DATE, IF_MODIFIED_SINCE, LAST_MODIFIED};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use axum::middleware::map_response;
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get};
use axum::{Json, Router};
use pushbell_protocol::{ChannelId, DeviceId};
use pushbell_store::{HeldBy, Poller, UnknownDevice};
use serde_json::{Value, json};

use self::error::RestError;
use crate::Context;

type Shared = State<Arc<Context>>;
type ChannelPath = Result<Path<String>, PathRejection>;

/// The routes under `/v1`, and under each network's name with or without `/v1`.
pub(crate) fn routes(networks: &BTreeSet<String>) -> Router<Arc<Context>> {
    let updates = || get(updates).post(restore::restore);
    // `/update` shadows the `/{channel}` route below, so it has to unregister a channel named `update`
    // itself.
    let unregister_update =
        async |context, headers| unregister(context, Ok(Path("update".into())), headers).await;
    let api = Router::new()
        // axum would answer HEAD by running the GET, which creates a channel.
        .route(
            "/register/{channel}",
            get(register).head(async || RestError::Method),
        )
        .route("/update/", updates())
        .route("/update", updates().delete(unregister_update))
        .route("/{channel}", delete(unregister))
        .method_not_allowed_fallback(async || RestError::Method)
        .layer(map_response(async |mut response: Response| {
            response
                .headers_mut()
                .insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
            response
        }));
    let prefixes = networks
        .iter()
        .flat_map(|name| [format!("/{name}"), format!("/{name}/v1")]);
    prefixes.fold(Router::new().nest("/v1", api.clone()), |routes, prefix| {
        routes.nest(&prefix, api.clone())
    })
}

async fn register(
    State(context): Shared,
    channel: ChannelPath,
    head: Parts,
) -> Result<Json<Value>, RestError> {
    let channel = channel_id(channel)?;
    let poller = match identify(&context, &head.headers).await {
        Err(RestError::MissingUaid | RestError::UnknownUaid) => {
            context.store.for_client(&head).new_poller()
        }
        other => other?,
    };
    let subscription = poller.register(&channel, context.links.keyring()).await??;
    // Echoed as spelt, since any other UAID tells the device to start over.
    let as_spelt =
        uaid(&head.headers).filter(|uaid| DeviceId::parse(uaid) == Some(poller.device()));
    Ok(Json(json!({
        "channelID": channel.as_str(),
        "pushEndpoint": context.links.endpoint_url(&subscription),
        "uaid": as_spelt.map_or_else(|| poller.device().to_uaid(), str::to_owned),
    })))
}

async fn unregister(
    State(context): Shared,
    channel: ChannelPath,
    headers: HeaderMap,
) -> Result<Json<Value>, RestError> {
    let poller = identify(&context, &headers).await?;
    match poller.unregister(&channel_id(channel)?).await? {
        HeldBy::Asker => Ok(Json(json!({}))),
        HeldBy::Another => Err(RestError::NotYourChannel),
        HeldBy::Nobody => Err(RestError::NoSuchChannel),
    }
}

async fn updates(State(context): Shared, headers: HeaderMap) -> Result<Response, RestError> {
    let poller = identify(&context, &headers).await?;
    // RFC 2616, section 14.25: a date that is malformed or in the future counts as none.
    let since = headers
        .get(IF_MODIFIED_SINCE)
        .and_then(|date| httpdate::parse_http_date(date.to_str().ok()?).ok());
    let since = since.filter(|&since| since <= SystemTime::now());
    let Some(updates) = poller.updates(since, context.links.keyring()).await? else {
        return Ok(StatusCode::NOT_MODIFIED.into_response());
    };
    let update = |(channel, version): &(ChannelId, String)| json!({ "channelID": channel.as_str(), "version": version });
    let body = json!({
        "updates": Vec::from_iter(updates.versions.iter().map(update)),
        "expired": Vec::from_iter(updates.expired.iter().map(ChannelId::as_str)),
    });
    // The device may send either header back as `If-Modified-Since`, so both hold the same time.
    let as_of = httpdate::fmt_http_date(updates.as_of);
    Ok(([(LAST_MODIFIED, as_of.clone()), (DATE, as_of)], Json(body)).into_response())
}

fn channel_id(path: ChannelPath) -> Result<ChannelId, RestError> {
    Ok(ChannelId::opaque(
        &path.map_err(|_| RestError::ChannelEncoding)?,
    )?)
}

fn uaid(headers: &HeaderMap) -> Option<&str> {
    headers
        .get("x-useragent-id")?
        .to_str()
        .ok()
        .filter(|uaid| !uaid.is_empty())
}

async fn identify(context: &Context, headers: &HeaderMap) -> Result<Poller, RestError> {
    let uaid = uaid(headers).ok_or(RestError::MissingUaid)?;
    // A malformed UAID is as unknown as a random one.
    let device = DeviceId::parse(uaid).unwrap_or_else(DeviceId::random);
    context
        .store
        .poller(device)
        .await?
        .map_err(|stranger| match stranger {
            UnknownDevice::Unknown => RestError::UnknownUaid,
            UnknownDevice::MayBeLost => RestError::Recovering,
        })
}
