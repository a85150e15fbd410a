use std::sync::Arc;

use axum::extract::Request;
use axum::http::{Method, Uri};
use pushbell_protocol::Form;
use pushbell_protocol::parse::Body;
use pushbell_store::{App, IdempotencyKey, Role, Store};

use super::ParseError;
use crate::EndpointContext;
use crate::request::{header, read_body};

/// Large enough for a push to a thousand channels or installations.
const LARGEST_BODY: usize = 64 * 1024;

/// Each API key's header, and the body field in which the JavaScript SDK sends it instead.
const KEYS: [(&str, &str); 4] = [
    ("x-parse-master-key", "_MasterKey"),
    ("x-parse-rest-api-key", "_RESTAPIKey"),
    ("x-parse-client-key", "_ClientKey"),
    ("x-parse-javascript-key", "_JavaScriptKey"),
];

/// A request that is authenticated with one of an app's keys.
pub(super) struct ParseCall {
    /// Carries the creation limit of the caller's IP address.
    pub(super) store: Store,
    pub(super) app: Arc<App>,
    pub(super) role: Role,
    pub(super) method: Method,
    pub(super) uri: Uri,
    pub(super) request_id: Option<IdempotencyKey>,
    pub(super) body: Body,
}

impl ParseCall {
    pub(super) async fn read(
        context: &EndpointContext,
        request: Request,
    ) -> Result<Self, ParseError> {
        let (head, body) = request.into_parts();
        let body = Body::parse(&read_body(body, LARGEST_BODY).await?)?;
        let given = |(name, field)| {
            header(&head, name)
                .map(String::from)
                .or_else(|| body.parameter(field))
        };
        let app_id =
            given(("x-parse-application-id", "_ApplicationId")).ok_or(ParseError::Unauthorized)?;
        let keys: Vec<_> = KEYS.into_iter().filter_map(given).collect();
        let role_in = |app: &App| {
            keys.iter()
                .filter(|_| app.id() == app_id)
                .filter_map(|key| app.role(key))
                .max()
        };
        let (app, role) = context
            .store
            .find_app(role_in)
            .await?
            .ok_or(ParseError::Unauthorized)?;
        let request_id =
            header(&head, "x-parse-request-id").and_then(|id| IdempotencyKey::parse(&id));
        let method = match body
            .parameter("_method")
            .filter(|_| head.method == Method::POST)
        {
            Some(tunnelled) => tunnelled
                .parse()
                .map_err(|_| ParseError::Method("GET, POST, PUT, DELETE"))?,
            None => head.method,
        };
        Ok(Self {
            store: context.store.limited_by(head.extensions.get()),
            app,
            role,
            method,
            uri: head.uri,
            request_id,
            body,
        })
    }

    pub(super) fn require(&self, role: Role) -> Result<(), ParseError> {
        let keys = if role == Role::Master {
            "the master key"
        } else {
            "the REST API key or the master key"
        };
        (self.role >= role)
            .then_some(())
            .ok_or(ParseError::Forbidden(keys))
    }

    /// A parameter from the query string, or else from the body.
    pub(super) fn parameter(&self, name: &str) -> Result<Option<String>, ParseError> {
        let query = Form::parse(self.uri.query().unwrap_or_default().as_bytes());
        let query = query.ok_or(ParseError::Parameter("the query string must be UTF-8"))?;
        Ok(query
            .get(name)
            .map(str::to_owned)
            .or_else(|| self.body.parameter(name)))
    }
}
