//! SimplePush's `PUT version=N` and `PUT body=TEXT`.

use std::time::Duration;

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use pushbell_protocol::webpush::parse_ttl;
use pushbell_protocol::{Dialect, Form, Subscription};
use pushbell_store::{Push, PushRefusal};
use serde_json::json;

use crate::error::ApiError;
use crate::request::{AuthorizedRequest, idempotency_key};
use crate::{EndpointContext, EndpointLimits, form};

pub(crate) async fn push(
    context: &EndpointContext,
    request: AuthorizedRequest,
) -> Result<Response, ApiError> {
    let key = idempotency_key(&request.head);
    let push = read(context, request).await?;
    match context
        .store
        .push_once(push, key)
        .await?
        .map_err(refusal)?
        .dialect
    {
        Dialect::Rest => Ok(Json(json!({})).into_response()),
        _ => Ok(StatusCode::OK.into_response()),
    }
}

pub(crate) async fn read(
    context: &EndpointContext,
    request: AuthorizedRequest,
) -> Result<Push, ApiError> {
    let form = form::read(&request.head, request.body, SimplePushUpdate::FIELDS).await?;
    Ok(SimplePushUpdate::parse(&form, context.limits)?.to_push(request.to))
}

pub(crate) fn refusal(refusal: PushRefusal) -> ApiError {
    match refusal {
        // SimplePush has no 410.
        PushRefusal::Gone => ApiError::Unregistered,
        other => other.into(),
    }
}

/// What a form asks to deliver.
pub(crate) enum SimplePushUpdate {
    Version(Option<String>),
    Desktop {
        body: String,
        ttl: Duration,
        version: Option<i64>,
    },
}

impl SimplePushUpdate {
    pub(crate) const FIELDS: &[&str] = &["version", "body", "data"];

    /// An empty field counts as none.
    pub(crate) fn parse(form: &Form, limits: EndpointLimits) -> Result<Self, ApiError> {
        let field = |name| form.get(name).filter(|value| !value.is_empty());
        if field("data").is_some() {
            return Err(ApiError::DataField);
        }
        let version = field("version");
        if version.is_some_and(|version| !pushbell_protocol::is_opaque_version(version)) {
            return Err(ApiError::VersionText);
        }
        let Some(body) = field("body") else {
            if version.is_none() && form.get("body").is_some() {
                return Err(ApiError::EmptyBody);
            }
            return Ok(Self::Version(version.map(str::to_owned)));
        };
        let ttl = field("ttl")
            .map(|ttl| parse_ttl(Some(ttl)).map_err(|_| ApiError::FormTtl))
            .transpose()?;
        Ok(Self::Desktop {
            body: body.to_owned(),
            ttl: ttl.map_or(limits.ttl, |seconds| {
                Duration::from_secs(seconds).min(limits.ttl)
            }),
            version: version.map(numeric_version).transpose()?,
        })
    }

    pub(crate) fn to_push(&self, to: Subscription) -> Push {
        match self {
            Self::Version(version) => Push::version(to, version.as_ref()),
            Self::Desktop { body, ttl, version } => Push::desktop(to, body.clone(), *ttl, *version),
        }
    }
}

pub(crate) fn numeric_version(version: &str) -> Result<i64, ApiError> {
    pushbell_protocol::parse_version(version).ok_or(ApiError::Version)
}
