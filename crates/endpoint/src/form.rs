//! Reads the fields of a SimplePush PUT from a URL-encoded body, a multipart body or the query
//! string.

use std::convert::Infallible;

use axum::http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use axum::http::request::Parts;
use bytes::Bytes;
use futures_util::stream;
use multer::Multipart;
use pushbell_protocol::Form;
use pushbell_protocol::webpush::HeaderError;

use crate::error::ApiError;
use crate::request::header;

/// Reads the body, then the query string. A body has to hold one of `expected`, so that a misspelt
/// field is not taken for an empty request.
pub(crate) async fn read(head: &Parts, body: Bytes, expected: &[&str]) -> Result<Form, ApiError> {
    if head.headers.contains_key(CONTENT_ENCODING) && !body.is_empty() {
        return Err(HeaderError::MissingTtl.into());
    }
    let content_type = header(head, CONTENT_TYPE).unwrap_or_default();
    let body = match content_type.to_ascii_lowercase().starts_with("multipart/") && !body.is_empty()
    {
        true => multipart(&content_type, body).await?,
        false => Form::parse(&body).ok_or(ApiError::NotUtf8)?,
    };
    let query = Form::parse(head.uri.query().unwrap_or_default().as_bytes());
    let has_body = !body.is_empty();
    let form = body.or(query.ok_or(ApiError::NotUtf8)?);
    if has_body && expected.iter().all(|name| form.get(name).is_none()) {
        return Err(ApiError::BrokenForm);
    }
    Ok(form)
}

async fn multipart(content_type: &str, body: Bytes) -> Result<Form, ApiError> {
    let broken = |_| ApiError::BrokenForm;
    let boundary = multer::parse_boundary(content_type).map_err(broken)?;
    let mut parts = Multipart::new(stream::iter([Ok::<_, Infallible>(body)]), boundary);
    let mut fields = Vec::new();
    while let Some(part) = parts.next_field().await.map_err(broken)? {
        let name = part.name().unwrap_or_default().to_owned();
        let value = String::from_utf8(part.bytes().await.map_err(broken)?.into());
        fields.push((name, value.map_err(|_| ApiError::NotUtf8)?));
    }
    Ok(Form::from_iter(fields))
}
