//! SimplePush's `PUT version=N`, in each form that senders give it.

use std::convert::Infallible;

use axum::http::StatusCode;
use axum::http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::stream;
use multer::Multipart;
use pushbell_protocol::webpush::HeaderError;
use pushbell_store::{Push, PushRefusal};

use crate::Context;
use crate::error::ApiError;
use crate::request::PushRequest;

type Fields = Vec<(String, String)>;

pub(crate) async fn push(context: &Context, request: PushRequest) -> Result<Response, ApiError> {
    let version = version(&request).await?;
    match context
        .store
        .push(Push::version(request.to, version))
        .await?
    {
        Ok(_) => Ok(StatusCode::OK.into_response()),
        // SimplePush has no 410.
        Err(PushRefusal::Gone) => Err(ApiError::Unregistered),
        Err(refusal) => Err(refusal.into()),
    }
}

/// The body's version, or else the query string's. An empty one counts as none.
async fn version(request: &PushRequest) -> Result<Option<i64>, ApiError> {
    if request.head.headers.contains_key(CONTENT_ENCODING) && !request.body.is_empty() {
        return Err(HeaderError::MissingTtl.into());
    }
    let content_type = request.header(CONTENT_TYPE).unwrap_or_default();
    let body = match content_type.to_ascii_lowercase().starts_with("multipart/") {
        true => multipart(&content_type, request.body.clone())
            .await
            .map_err(|_| ApiError::BrokenForm)?,
        false => form(request.body.trim_ascii()),
    };
    let query = form(request.head.uri.query().unwrap_or_default().as_bytes());
    let field = |wanted| {
        body.iter()
            .chain(&query)
            .find(|(name, _)| name == wanted)
            .map(|(_, value)| value.trim())
    };

    if ["data", "body"]
        .into_iter()
        .filter_map(field)
        .any(|text| !text.is_empty())
    {
        return Err(ApiError::FormPayload);
    }
    match field("version") {
        None if !body.is_empty() => Err(ApiError::BrokenForm),
        None | Some("") => Ok(None),
        Some(digits) => digits
            .parse()
            .ok()
            .filter(|&version| version >= 0)
            .map(Some)
            .ok_or(ApiError::Version),
    }
}

fn form(encoded: &[u8]) -> Fields {
    form_urlencoded::parse(encoded).into_owned().collect()
}

async fn multipart(content_type: &str, body: Bytes) -> Result<Fields, multer::Error> {
    let mut fields = Vec::new();
    if body.is_empty() {
        return Ok(fields);
    }
    let boundary = multer::parse_boundary(content_type)?;
    let mut parts = Multipart::new(stream::iter([Ok::<_, Infallible>(body)]), boundary);
    while let Some(part) = parts.next_field().await? {
        let name = part.name().unwrap_or_default().to_owned();
        fields.push((
            name,
            String::from_utf8_lossy(&part.bytes().await?).into_owned(),
        ));
    }
    Ok(fields)
}
