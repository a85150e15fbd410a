//! `/1/installations`.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Request, State};
use axum::http::header::LOCATION;
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Response};
use pushbell_protocol::parse::{Installation, Query, Update};
use pushbell_protocol::{Links, ShortId};
use pushbell_store::Role;
use serde::Serialize;
use serde_json::{Value, json};

use super::{MOUNTS, ParseCall, ParseError, mount_of, now};
use crate::EndpointContext;

const DEFAULT_LIMIT: usize = 100;
const LARGEST_LIMIT: usize = 1_000;

#[derive(Serialize)]
struct QueryResults {
    results: Vec<Installation>,
    #[serde(skip_serializing_if = "Option::is_none")]
    count: Option<usize>,
}

pub(super) async fn collection(
    State(context): State<Arc<EndpointContext>>,
    request: Request,
) -> Result<Response, ParseError> {
    let call = ParseCall::read(&context, request).await?;
    match call.method {
        Method::GET => Ok(Json(find(&context, call).await?).into_response()),
        Method::POST => upsert(&context, call).await,
        _ => Err(ParseError::Method("GET, POST")),
    }
}

pub(super) async fn member(
    State(context): State<Arc<EndpointContext>>,
    request: Request,
) -> Result<Response, ParseError> {
    let (call, store) = (ParseCall::read(&context, request).await?, &context.store);
    let id = ShortId::parse(Links::token(call.uri.path())).ok_or(ParseError::NoSuchObject)?;
    let read = async || {
        store
            .installation(&call.app, id)
            .await?
            .ok_or(ParseError::NoSuchObject)
    };
    Ok(match call.method {
        Method::GET => Json(read().await?).into_response(),
        Method::PUT => {
            let saved = store
                .update_installation(call.app.clone(), id, Update::parse(&call.body)?)
                .await?;
            let saved = saved.ok_or(ParseError::NoSuchObject)??;
            fields(&saved.installation, &["updatedAt"]).into_response()
        }
        Method::DELETE => {
            call.require(Role::Master)?;
            read().await?;
            store.delete_installation(&call.app, id).await?;
            Json(json!({})).into_response()
        }
        _ => return Err(ParseError::Method("GET, PUT, DELETE")),
    })
}

/// The Unix SDK posts its installation at every start, and reads `objectId` each time.
async fn upsert(context: &EndpointContext, call: ParseCall) -> Result<Response, ParseError> {
    let saved = call
        .store
        .upsert_installation(call.app, Update::parse(&call.body)?)
        .await??;
    let installation = &saved.installation;
    let url = format!(
        "{}{}installations/{}",
        context.links.base(),
        mount_of(call.uri.path()).unwrap_or(MOUNTS[0]),
        installation.object_id().as_str()
    );
    let (status, names) = match saved.is_new {
        true => (StatusCode::CREATED, &["objectId", "createdAt"][..]),
        false => (StatusCode::OK, &["objectId", "createdAt", "updatedAt"][..]),
    };
    Ok((status, [(LOCATION, url)], fields(installation, names)).into_response())
}

async fn find(context: &EndpointContext, call: ParseCall) -> Result<QueryResults, ParseError> {
    let json = call.parameter("where")?;
    let query = Query::parse_at(json.as_deref().unwrap_or("{}"), now(context))?;
    // A look-up by ID needs no master key. The RTOS SDK finds its own installation that way, and
    // learns no more than from a GET of that installation.
    if !query.is_look_up() {
        call.require(Role::Master)?;
    }
    if call.parameter("order")?.is_some() {
        return Err(ParseError::Parameter("`order` is not supported"));
    }
    let number = |name| {
        let number = call
            .parameter(name)?
            .map(|text| text.parse::<usize>())
            .transpose();
        number
            .map_err(|_| ParseError::Parameter("`limit`, `skip` and `count` must be whole numbers"))
    };
    let limit = number("limit")?.unwrap_or(DEFAULT_LIMIT).min(LARGEST_LIMIT);
    let (skip, is_counted) = (
        number("skip")?.unwrap_or(0),
        number("count")?.is_some_and(|count| count > 0),
    );

    let mut audience = context.store.audience(call.app, query);
    let (mut results, mut count) = (Vec::new(), 0);
    while (is_counted || results.len() < limit)
        && let Some(slice) = audience.next_slice().await?
    {
        let to_skip = skip.saturating_sub(count);
        count += slice.len();
        results.extend(slice.into_iter().skip(to_skip).take(limit - results.len()));
    }
    Ok(QueryResults {
        results,
        count: is_counted.then_some(count),
    })
}

fn fields(installation: &Installation, names: &[&str]) -> Json<Value> {
    let field = |&name: &&str| Some((name.to_owned(), installation.field(name)?.into_owned()));
    Json(names.iter().filter_map(field).collect())
}
