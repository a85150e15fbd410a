//! `POST /3/device/{token}`.

use axum::Router;
use axum::extract::Request;
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, Method};
use axum::response::{IntoResponse, Response};
use axum::routing::any;
use bytes::Bytes;
use pushbell_protocol::apns::{self, ProviderToken, TokenFault};
use pushbell_protocol::webpush::Urgency;
use pushbell_protocol::{DeviceToken, JsonPayload, Links, Recipient};
use pushbell_store::{App, Store};
use uuid::Uuid;

use super::reason::Reason;
use super::{CertificateFingerprint, expiring_push};
use crate::EndpointLimits;
use crate::request::{BodyFault, read_body, unix_time};

/// Requests under this prefix get responses in Apple's format.
pub(crate) const PREFIX: &str = "/3/";

const APNS_ID: &str = "apns-id";
const LARGEST_PAYLOAD: usize = 4096;
const LARGEST_VOIP_PAYLOAD: usize = 5120;
const LONGEST_COLLAPSE_ID: usize = 64;
const PUSH_TYPES: [&str; 11] = [
    "alert",
    "background",
    "complication",
    "controls",
    "fileprovider",
    "liveactivity",
    "location",
    "mdm",
    "pushtotalk",
    "voip",
    "widgets",
];

pub(crate) fn routes(store: Store, limits: EndpointLimits) -> Router {
    let handler = any(async move |request: Request| {
        let id = apns_id(request.headers());
        ([(APNS_ID, id)], push(&store, limits, request).await).into_response()
    });
    Router::new()
        .route("/3/device/", handler.clone())
        .route("/3/device/{token}", handler)
}

pub(crate) fn refuse(headers: &HeaderMap, reason: Reason) -> Response {
    ([(APNS_ID, apns_id(headers))], reason).into_response()
}

/// The response's `apns-id`. aioapns matches responses to requests by it, so even a malformed ID is
/// echoed.
fn apns_id(headers: &HeaderMap) -> HeaderValue {
    let fresh = || Uuid::new_v4().to_string().to_uppercase().try_into();
    let id = headers.get(APNS_ID).cloned().map_or_else(fresh, Ok);
    id.expect("a UUID is a valid header")
}

async fn push(store: &Store, limits: EndpointLimits, request: Request) -> Result<(), Reason> {
    let (head, body) = request.into_parts();
    let is_voip = head
        .headers
        .get("apns-push-type")
        .is_some_and(|kind| kind == "voip");
    // The body is read even if the request is refused, because an unread body makes the stream end
    // in a reset.
    let body = read_body(
        body,
        if is_voip {
            LARGEST_VOIP_PAYLOAD
        } else {
            LARGEST_PAYLOAD
        },
    )
    .await;
    if head.method != Method::POST {
        return Err(Reason::MethodNotAllowed);
    }
    let token = Links::token(head.uri.path());
    let to = match authorize(store, &head, DeviceToken::from_hex(token)).await? {
        _ if token.is_empty() => return Err(Reason::MissingDeviceToken),
        to => to.ok_or(Reason::BadDeviceToken)?,
    };

    let stored = store_push(store, limits, to, &head.headers, body).await;
    stored.inspect_err(|reason| store.record_refusal(to, reason.refusal()))
}

async fn store_push(
    store: &Store,
    limits: EndpointLimits,
    to: Recipient,
    headers: &HeaderMap,
    body: Result<Bytes, BodyFault>,
) -> Result<(), Reason> {
    optional_header(headers, APNS_ID, Reason::BadMessageId, |id| {
        Uuid::try_parse(id).ok()
    })?;
    optional_header(headers, "apns-topic", Reason::BadTopic, |topic| {
        (!topic.is_empty() && !topic.contains(' ')).then_some(())
    })?;
    optional_header(headers, "apns-push-type", Reason::InvalidPushType, |kind| {
        PUSH_TYPES.contains(&kind).then_some(())
    })?;
    let expiry = optional_header(
        headers,
        "apns-expiration",
        Reason::BadExpirationDate,
        |time| time.parse().ok(),
    )?;
    let urgency = optional_header(headers, "apns-priority", Reason::BadPriority, |priority| {
        apns::urgency(priority.parse().ok()?)
    })?;
    let payload = JsonPayload::parse(&body?).ok_or(Reason::PayloadEmpty)?;

    let push = expiring_push((to, payload), expiry, store, limits)
        .with_urgency(urgency.unwrap_or(Urgency::High));
    let push = match single_header(headers, "apns-collapse-id")?.map(HeaderValue::as_bytes) {
        None | Some([]) => push,
        Some(id) if id.len() <= LONGEST_COLLAPSE_ID => push.with_collapse_id(id),
        Some(_) => return Err(Reason::BadCollapseId),
    };
    Ok(store.push_for_app(push).await??)
}

/// Checks the provider's credentials, and resolves the device token within the provider's app.
async fn authorize(
    store: &Store,
    head: &Parts,
    token: Option<DeviceToken>,
) -> Result<Option<Recipient>, Reason> {
    let open = |app: &App| app.key().open(token?);
    if let Some(certificate) = head.extensions.get::<CertificateFingerprint>() {
        let app = certificate
            .app(store)
            .await?
            .ok_or(Reason::BadCertificate)?;
        return Ok(open(&app));
    }
    let header =
        single_header(&head.headers, "authorization")?.ok_or(Reason::MissingProviderToken)?;
    let jwt = header
        .to_str()
        .ok()
        .and_then(ProviderToken::parse)
        .ok_or(Reason::InvalidProviderToken)?;
    let now = unix_time(store).as_secs().cast_signed();
    // A team may sign for several apps with one key. The device token then decides which app is
    // meant.
    let verdict = |app: &App| {
        Some(app.verify_at(&jwt, now)).filter(|verdict| *verdict != Err(TokenFault::Invalid))
    };
    let addressed = |app: &App| {
        let to = (app.token_signer() == jwt.signer()).then(|| open(app))??;
        Some((verdict(app)?, Some(to)))
    };
    let found = match store.find_app(addressed).await? {
        None => store.find_app(|app| Some((verdict(app)?, None))).await?,
        found => found,
    };
    let (_, (verdict, to)) = found.ok_or(Reason::InvalidProviderToken)?;
    verdict?;
    head.headers.get("apns-topic").ok_or(Reason::MissingTopic)?;
    Ok(to)
}

fn single_header<'a>(
    headers: &'a HeaderMap,
    name: &str,
) -> Result<Option<&'a HeaderValue>, Reason> {
    let mut lines = headers.get_all(name).into_iter();
    match (lines.next(), lines.next()) {
        (line, None) => Ok(line),
        _ => Err(Reason::DuplicateHeaders),
    }
}

fn optional_header<T>(
    headers: &HeaderMap,
    name: &str,
    fault: Reason,
    parse: impl Fn(&str) -> Option<T>,
) -> Result<Option<T>, Reason> {
    let parse = |line: &HeaderValue| line.to_str().ok().and_then(parse).ok_or(fault);
    single_header(headers, name)?.map(parse).transpose()
}
