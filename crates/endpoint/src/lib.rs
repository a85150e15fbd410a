//! The sender side of Pushbell: one endpoint URL that takes both Web Push and SimplePush, and
//! for apps, APNs and Parse's REST API.

mod apns;
mod detach;
mod dry_run;
mod error;
mod form;
mod grace;
mod groups;
mod health;
mod matrix;
mod parse;
mod receipts;
mod refusals;
mod request;
mod simplepush;
mod vapid;
mod webpush;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::response::Response;
use axum::routing::{delete, get, post};
use pushbell_protocol::{Links, Subscription};
use pushbell_store::Store;

pub use crate::apns::ApnsProvider;
use crate::error::ApiError;
pub use crate::health::health_router;
pub use crate::refusals::{misdirected, too_many_requests};
use crate::request::AuthorizedRequest;
use crate::vapid::VapidVerifier;

/// Limits on a single request.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct EndpointLimits {
    /// The largest body, in bytes.
    pub body: usize,
    /// The longest TTL. A longer one is shortened, and the reply says so.
    pub ttl: Duration,
    /// The largest payload on APNs's binary interface, in bytes.
    pub apns_binary_payload: usize,
}

impl Default for EndpointLimits {
    fn default() -> Self {
        Self {
            body: 5_632,
            ttl: Duration::from_secs(30 * 24 * 60 * 60),
            apns_binary_payload: 2_048,
        }
    }
}

/// The former name of [`EndpointLimits`].
#[deprecated = "renamed to `EndpointLimits`"]
pub type Limits = EndpointLimits;

/// The former name of [`ApnsProvider`].
#[deprecated = "renamed to `ApnsProvider`"]
pub type Provider = ApnsProvider;

/// What all requests share.
struct EndpointContext {
    store: Store,
    links: Arc<Links>,
    vapid: VapidVerifier,
    limits: EndpointLimits,
}

impl EndpointContext {
    /// Resolves an endpoint's path. In autopush's paths, the version must match the token: only
    /// `v2` tokens name a VAPID key.
    fn endpoint_at(&self, path: &str) -> Option<Subscription> {
        let to = self.links.open_endpoint(Links::token(path))?;
        match path.rsplit('/').nth(1)? {
            "push" => true,
            "wpush" | "v1" => to.key.is_none(),
            "v2" => to.key.is_some(),
            _ => false,
        }
        .then_some(to)
    }

    /// The error for a token that no key opens: 404, or 503 if another node may have a newer key.
    fn unknown_token_error(&self) -> ApiError {
        if self.store.may_lack_keys() {
            ApiError::Unavailable
        } else {
            ApiError::NotFound
        }
    }
}

/// The routes for senders and load balancers, and the answer to every unknown path.
pub fn router(store: Store, links: Arc<Links>, limits: EndpointLimits) -> Router {
    let deliver = || post(push).put(push);
    let check = || post(dry_run::check).put(dry_run::check);
    Router::new()
        .route(Links::ENDPOINT_ROUTE, deliver())
        .route(Links::MESSAGE_ROUTE, delete(withdraw))
        .route("/push/{token}/dry-run", check())
        .route("/wpush/{token}", deliver())
        .route("/wpush/{token}/dry-run", check())
        .route("/wpush/{version}/{token}", deliver())
        .route("/wpush/{version}/{token}/dry-run", check())
        .route(
            "/_matrix/push/v1/notify",
            get(matrix::discover).post(matrix::notify),
        )
        .route("/m/{token}/receipt", get(receipts::show))
        .merge(groups::routes())
        .merge(health_router(store.clone()).with_state(()))
        .merge(parse::routes())
        .merge(apns::http::routes(store.clone(), limits).with_state(()))
        .fallback(async |uri: Uri, headers: HeaderMap| refusals::not_found(&uri, &headers))
        .method_not_allowed_fallback(async || ApiError::MethodNotAllowed)
        .with_state(Arc::new(EndpointContext {
            vapid: VapidVerifier::new(links.base().clone(), store.clone()),
            store,
            links,
            limits,
        }))
}

async fn push(
    State(context): State<Arc<EndpointContext>>,
    request: Request,
) -> Result<Response, ApiError> {
    let to = context.endpoint_at(request.uri().path());
    let recipient = to.as_ref().map(Subscription::recipient);
    let answer = deliver(&context, to, request).await;
    if let Some((to, error)) = recipient.zip(answer.as_ref().err()) {
        context.store.record_refusal(to, error.refusal());
    }
    answer
}

async fn deliver(
    context: &EndpointContext,
    to: Option<Subscription>,
    request: Request,
) -> Result<Response, ApiError> {
    let request = AuthorizedRequest::read(context, to, request).await?;
    if request.is_web_push() {
        webpush::push(context, request)?.await
    } else {
        // Boxed, so that the SimplePush form parser's state does not enlarge the future of every
        // Web Push request.
        Box::pin(simplepush::push(context, request)).await
    }
}

/// Deletes a waiting message (RFC 8030, section 6.2). As in autopush, the URL is the only
/// credential.
async fn withdraw(
    State(context): State<Arc<EndpointContext>>,
    uri: Uri,
) -> Result<StatusCode, ApiError> {
    let (links, id) = (&context.links, Links::token(uri.path()));
    if let Some(message) = links.open_message(id) {
        context.store.withdraw(message).await?;
    } else {
        let device = links
            .open_autopush_message(id)
            .ok_or_else(|| context.unknown_token_error())?;
        context.store.withdraw_imported(device, id).await?;
    }
    Ok(StatusCode::NO_CONTENT)
}
