//! The JSON behind the dashboard and `pushbell status`.

use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::State;
use axum::extract::rejection::BytesRejection;
use axum::http::{StatusCode, Uri};
use axum::routing::{get, post};
use axum::{Json, Router};
use pushbell_store::App;
use serde_json::{Value, json};

use crate::{
    AdminState, DeviceQuery, Error, VERSION, describe_token, find_device, list_devices, lookup,
    set_blocked, timestamp,
};

type Shared = State<Arc<AdminState>>;
type Body = Result<Bytes, BytesRejection>;
type JsonResult = Result<Json<Value>, Error>;

pub(crate) fn routes() -> Router<Arc<AdminState>> {
    Router::new()
        .route("/api/status", get(status))
        .route(
            "/api/history",
            get(async |state: Shared| Json(state.history.samples())),
        )
        .route(
            "/api/refusals",
            get(async |state: Shared| Json(state.refusals.summary())),
        )
        .route("/api/nodes", get(nodes))
        .route("/api/apps", get(apps))
        .route("/api/blocked-keys", get(blocked_keys))
        .route("/api/access-tokens", get(access_tokens))
        .route("/api/devices", get(devices))
        .route("/api/remove-device", post(remove_device))
        .route("/api/lookup", post(look_up))
        .route(
            "/api/block",
            post(async |state, body| block(state, body, true).await),
        )
        .route(
            "/api/unblock",
            post(async |state, body| block(state, body, false).await),
        )
}

/// Answers during a database outage too, when operators need it most.
async fn status(State(state): Shared) -> Json<Value> {
    let backlog = state.backlog().await.map(|(census, at)| {
        json!({
            "devices": census.devices,
            "channels": census.channels,
            "messages": census.waiting,
            "bytes": census.waiting_bytes,
            "counted_at": timestamp(at),
        })
    });
    let (activity, space) = (state.store.activity(), state.store.space());
    Json(json!({
        "version": VERSION,
        "public_url": state.links.base().to_string(),
        "uptime_seconds": state.started.elapsed().as_secs(),
        "connections": activity.connections,
        "totals": {
            "stored": activity.stored,
            "acked": activity.acked,
            "expired": activity.expired,
            "refused": state.refusals.total(),
        },
        "per_second": state.history.latest_rates(),
        "backlog": backlog,
        "store": {
            "bytes": space.used(),
            "max_bytes": space.bound(),
            "nearly_full": space.is_nearly_full(),
        },
    }))
}

async fn nodes(State(state): Shared) -> JsonResult {
    let nodes = state.store.nodes().await?.into_iter().map(|node| {
        json!({
            "name": node.name,
            "is_this": node.is_this,
            "connections": node.connections,
            "stored": node.stored,
            "acked": node.acked,
        })
    });
    Ok(Json(nodes.collect()))
}

async fn apps(State(state): Shared) -> JsonResult {
    Ok(Json(
        state
            .store
            .apps()
            .await?
            .iter()
            .map(|app| describe_app(app))
            .collect(),
    ))
}

/// An app's non-secret fields, as JSON.
pub fn describe_app(app: &App) -> Value {
    let (team_id, key_id) = app.token_signer().unzip();
    json!({
        "name": app.name(),
        "app_id": app.id(),
        "created_at": humantime::format_rfc3339_seconds(app.created_at()).to_string(),
        "certificate_sha256": app.certificate().map(hex::encode),
        "team_id": team_id,
        "key_id": key_id,
    })
}

async fn blocked_keys(State(state): Shared) -> JsonResult {
    let keys = state.store.blocked_keys().await?.into_iter();
    let keys = keys.map(
        |(key, since)| json!({ "key_hash": hex::encode(key.0), "blocked_at": timestamp(since) }),
    );
    Ok(Json(keys.collect()))
}

async fn access_tokens(State(state): Shared) -> JsonResult {
    let _turn = state.slow_read.lock().await;
    let tokens = state.store.access_tokens().await?;
    Ok(Json(tokens.iter().map(describe_token).collect()))
}

async fn devices(State(state): Shared, uri: Uri) -> JsonResult {
    let query = DeviceQuery::parse(uri.query().unwrap_or_default()).ok_or(Error::DeviceQuery)?;
    let _turn = state.slow_read.lock().await;
    list_devices(&state.store, query).await.map(Json)
}

async fn remove_device(State(state): Shared, body: Body) -> JsonResult {
    let device = find_device(&state.store, &target(body)?).await?;
    state.store.remove_devices(&[device]).await?;
    Ok(Json(json!({ "removed": 1 })))
}

async fn look_up(State(state): Shared, body: Body) -> Result<(StatusCode, Json<Value>), Error> {
    let _turn = state.slow_read.lock().await;
    let mut found = lookup::look_up(&state.store, &state.links, &target(body)?).await?;
    if !found.is_gone {
        return Ok((StatusCode::OK, Json(found.json)));
    }
    found.json["code"] = StatusCode::GONE.as_u16().into();
    found.json["message"] = Error::Gone.to_string().into();
    Ok((StatusCode::GONE, Json(found.json)))
}

async fn block(State(state): Shared, body: Body, blocked: bool) -> JsonResult {
    set_blocked(&state.store, &state.links, &target(body)?, blocked).await?;
    Ok(Json(json!({ "blocked": blocked })))
}

/// The target is sent in the body, since it may be a credential and proxies log URLs.
fn target(body: Body) -> Result<String, Error> {
    let body: Value = body
        .ok()
        .and_then(|body| serde_json::from_slice(&body).ok())
        .ok_or(Error::Body)?;
    Ok(body["target"]
        .as_str()
        .ok_or(Error::Body)?
        .trim()
        .to_owned())
}
