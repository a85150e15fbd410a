//! `pushbell serve`: puts the parts together, and takes them apart in order.

mod args;
mod banner;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use axum::http::header::{DATE, LOCATION, RETRY_AFTER, WWW_AUTHENTICATE};
use axum::http::{HeaderName, Method};
use pushbell_protocol::{Links, PublicUrl};
use pushbell_store::{Location, Store};
use tower_http::cors::{AllowHeaders, Any, CorsLayer};

pub(crate) use self::args::Args;
use self::banner::Banner;
use crate::net::{Certificate, Listeners, bind};
use crate::{recovery, service};

pub(crate) async fn run(args: Args) -> Result<()> {
    args.logging.start()?;
    let given_certificate = match (args.tls_listen, &args.tls_cert, &args.tls_key) {
        (_, None, None) => None,
        (Some(_), Some(chain), Some(key)) => Some(Certificate::load(chain, key)?),
        _ => bail!("--tls-cert and --tls-key go together, and need --tls-listen"),
    };
    let device_settings = args.device_settings()?;
    let (location, storage) = args.storage.location()?;
    let data_dir = args.storage.data_dir();
    let local_keys = data_dir.local_keys(args.storage.secret_keys()?)?;

    data_dir.create()?;
    let _claim = matches!(location, Location::Sqlite(_))
        .then(|| data_dir.claim_database())
        .transpose()?;
    let store = Store::open(&location, args.store_limits()).await;
    let store = store.with_context(|| format!("cannot open the database ({storage})"))?;

    let stop = service::stop_signal()?;
    let (plain, plain_address) = bind(args.listen, "--listen")?;
    let secure = args
        .tls_listen
        .map(|address| bind(address, "--tls-listen"))
        .transpose()?;
    let secure_address = secure.as_ref().map(|&(_, address)| address);
    let public_url = match (&args.public_url, secure_address) {
        (Some(url), _) => url.clone(),
        (None, Some(address)) => local_url("https", address)?,
        (None, None) => local_url("http", plain_address)?,
    };
    warn_of_exposure(&args, &public_url);

    let ca = (secure.is_some() && given_certificate.is_none()).then(|| data_dir.ca_certificate());
    let secure = secure.map(|(socket, address)| {
        let issue = || Certificate::from_local_ca(&data_dir, public_url.host(), address.ip());
        anyhow::Ok((
            socket,
            given_certificate
                .map_or_else(issue, Ok)?
                .into_acceptor(None)?,
        ))
    });
    let secure = secure.transpose()?;

    // Last, since a start that fails must not bind the database to a new key.
    let keys = store
        .settle_keys(&local_keys, args.recovery.recovery_window)
        .await?;
    data_dir.save_keys(&keys, &local_keys)?;
    if let Some(until) = store.recovery().await? {
        tracing::warn!(
            "{} Unknown devices are asked to restore what the database has lost. If nothing was lost, \
             as on a first start with --secret-key, that does no harm; `pushbell recovery stop` ends it.",
            recovery::describe(Some(until))
        );
    }

    let carriers = device_settings.carriers.clone();
    let waker = tokio::spawn(pushbell_wakeup::keep_waking(
        store.clone(),
        carriers,
        args.wakeup_attempts,
    ));
    let links = Arc::new(Links::new(public_url.clone(), keys.keyring));
    let devices = pushbell_connection::router(store.clone(), links.clone(), device_settings);
    let senders = pushbell_endpoint::router(store.clone(), links, args.request_limits());
    let listeners = Listeners::new(
        senders.merge(devices).layer(cors()),
        args.max_connections,
        args.peer_timeout,
    );
    if let Some((socket, tls)) = secure {
        listeners.serve(socket, Some(tls));
    }
    listeners.serve(plain, None);
    Banner {
        public_url,
        plain: plain_address,
        secure: secure_address,
        storage,
        ca,
    }
    .print();

    stop.await;
    tracing::info!("stopping");
    listeners.stop().await;
    waker.abort();
    store.close().await;
    Ok(())
}

fn local_url(scheme: &str, address: SocketAddr) -> Result<PublicUrl> {
    Ok(format!("{scheme}://{}", banner::reachable(address)).parse()?)
}

fn warn_of_exposure(args: &Args, public_url: &PublicUrl) {
    let is_exposed = |address: SocketAddr| !address.ip().is_loopback();
    // An https address that no listener of ours explains must be a proxy's.
    let behind_tls_proxy = public_url.is_https() && args.tls_listen.is_none();
    if is_exposed(args.listen) && !behind_tls_proxy {
        tracing::warn!(
            "plain HTTP is exposed on {} with no TLS in front, so UAIDs and endpoint URLs travel in the clear; \
             keep --listen on loopback and use --tls-listen, or give a TLS proxy's address as --public-url",
            args.listen
        );
    }
    let host = public_url.host();
    let is_local = host == "localhost" || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback());
    if !public_url.is_https() && !is_local && !is_exposed(args.listen) {
        tracing::warn!(
            "plain HTTP is exposed at {public_url}; have its proxy add TLS, and use an https URL"
        );
    }
    if args.public_url.is_none() && args.tls_listen.unwrap_or(args.listen).ip().is_unspecified() {
        tracing::warn!(
            "endpoint URLs start with {public_url}, which other machines cannot reach; set --public-url"
        );
    }
}

/// Any page may call: requests are authorised by their URL and headers, never by cookies.
fn cors() -> CorsLayer {
    CorsLayer::new()
        .allow_origin(Any)
        .allow_methods([Method::GET, Method::POST, Method::PUT, Method::DELETE])
        // A wildcard would not cover Authorization.
        .allow_headers(AllowHeaders::mirror_request())
        .expose_headers([
            DATE,
            LOCATION,
            HeaderName::from_static("ttl"),
            RETRY_AFTER,
            WWW_AUTHENTICATE,
        ])
        .max_age(Duration::from_secs(3600))
}
