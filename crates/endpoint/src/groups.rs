//! SimplePush's groups: one URL that notifies many endpoints.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE};
use axum::http::request::Parts;
use axum::http::{HeaderName, Uri};
use axum::middleware::from_fn;
use axum::response::IntoResponse;
use axum::routing::{get, post};
use axum::{Json, Router};
use futures_util::stream;
use pushbell_protocol::{Form, GroupId, Links, Subscription};
use pushbell_store::{Error as StoreError, IdempotencyKey};
use serde_json::{Map, Value, json};

use crate::detach::run_detached;
use crate::error::ApiError;
use crate::request::{idempotency_key, read_body};
use crate::simplepush::{SimplePushUpdate, numeric_version};
use crate::{EndpointContext, form};

/// Group URLs and member lists are credentials, so they must not be cached.
const NO_STORE: (HeaderName, &str) = (CACHE_CONTROL, "no-store");

pub(crate) fn routes() -> Router<Arc<EndpointContext>> {
    Router::new()
        .route("/groups", post(create))
        .route("/groups/", post(create))
        .route(
            Links::GROUP_ROUTE,
            get(list)
                .put(edit_or_notify)
                .delete(delete)
                .layer(from_fn(run_detached)),
        )
}

fn group(context: &EndpointContext, uri: &Uri) -> Result<GroupId, ApiError> {
    context
        .links
        .open_group(Links::token(uri.path()))
        .ok_or_else(|| context.unknown_token_error())
}

async fn create(
    State(context): State<Arc<EndpointContext>>,
    head: Parts,
) -> Result<impl IntoResponse, ApiError> {
    let store = context.store.for_client(&head);
    let url = context.links.group_url(store.create_group().await?);
    Ok(([NO_STORE], Json(json!({ "pushEndpoint": url }))))
}

async fn delete(
    State(context): State<Arc<EndpointContext>>,
    uri: Uri,
) -> Result<Json<Value>, ApiError> {
    context.store.delete_group(group(&context, &uri)?).await??;
    Ok(Json(json!({})))
}

/// Streams the members as a JSON array, which may be megabytes. A failure midway aborts the
/// response, so that a partial list cannot be mistaken for a complete one.
async fn list(
    State(context): State<Arc<EndpointContext>>,
    uri: Uri,
) -> Result<impl IntoResponse, ApiError> {
    let members = context.store.members(group(&context, &uri)?).await??;
    let links = context.links.clone();
    let chunks = stream::try_unfold(Some((members, links, "[")), async |state| {
        let Some((mut members, links, mut separator)) = state else {
            return Ok::<_, StoreError>(None);
        };
        let Some(slice) = members.next_alive().await? else {
            let end = if separator == "[" { "[]" } else { "]" };
            return Ok(Some((end.to_owned(), None)));
        };
        let mut chunk = String::new();
        for member in &slice {
            chunk += std::mem::replace(&mut separator, ",");
            chunk += &Value::from(links.endpoint_url(member)).to_string();
        }
        Ok(Some((chunk, Some((members, links, separator)))))
    });
    Ok((
        [NO_STORE, (CONTENT_TYPE, "application/json")],
        Body::from_stream(chunks),
    ))
}

async fn edit_or_notify(
    State(context): State<Arc<EndpointContext>>,
    request: Request,
) -> Result<Json<Value>, ApiError> {
    let (head, body) = request.into_parts();
    let body = read_body(body, context.limits.body).await;
    let group = group(&context, &head.uri)?;
    let form = form::read(
        &head,
        body?,
        &[SimplePushUpdate::FIELDS, &["url", "op"]].concat(),
    )
    .await?;
    match form.get("url").or(form.get("op")) {
        Some(_) => edit(&context, group, &form).await,
        None => {
            notify(
                &context,
                group,
                idempotency_key(&head),
                SimplePushUpdate::parse(&form, context.limits)?,
            )
            .await
        }
    }
}

async fn edit(
    context: &EndpointContext,
    group: GroupId,
    form: &Form,
) -> Result<Json<Value>, ApiError> {
    let also_notifies = SimplePushUpdate::FIELDS
        .iter()
        .any(|name| form.get(name).is_some());
    let ([url], [op], false) = (
        &Vec::from_iter(form.all("url"))[..],
        &Vec::from_iter(form.all("op"))[..],
        also_notifies,
    ) else {
        return Err(ApiError::GroupEdit);
    };
    match op.trim().to_ascii_uppercase().as_str() {
        "ADD" => {
            context
                .store
                .join_group(group, member(&context.links, url)?)
                .await??
        }
        "DELETE" => {
            context
                .store
                .leave_group(group, member(&context.links, url)?)
                .await??
        }
        _ => return Err(ApiError::GroupEdit),
    }
    Ok(Json(json!({})))
}

/// Resolves a member from the token in its URL. The URL is never fetched.
fn member(links: &Links, url: &str) -> Result<Subscription, ApiError> {
    let token = Links::token(url);
    if links.open_group(token).is_some() {
        return Err(ApiError::NestedGroup);
    }
    let is_ours = url.trim() == format!("{}/push/{token}", links.base());
    links
        .open_endpoint(token)
        .filter(|_| is_ours)
        .ok_or(ApiError::ForeignMember)
}

async fn notify(
    context: &EndpointContext,
    group: GroupId,
    key: Option<IdempotencyKey>,
    update: SimplePushUpdate,
) -> Result<Json<Value>, ApiError> {
    // Only a numeric version works for every kind of member.
    if let SimplePushUpdate::Version(Some(version)) = &update {
        numeric_version(version)?;
    }
    let members = context.store.members(group).await??;
    let tally = context
        .store
        .fan_out_once(members, key, |to| update.to_push(to))
        .await??;
    let reasons: Map<_, _> = tally
        .skipped
        .iter()
        .map(|&(reason, count)| (reason.name().to_owned(), count.into()))
        .collect();
    let skipped: u64 = tally.skipped.iter().map(|&(_, count)| count).sum();
    Ok(Json(
        json!({ "notified": tally.notified, "dropped": tally.dropped, "skipped": skipped, "reasons": reasons }),
    ))
}
