//! `pushbell serve`: puts the parts together, and takes them apart in order.

mod args;
mod banner;
mod data_dir;
mod listener;
mod stream;
mod tls;

use std::io::{self, IsTerminal};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use pushbell_protocol::{Links, PublicUrl};
use pushbell_store::{Location, Store};
use tokio::net::TcpListener;
use tracing_subscriber::EnvFilter;

pub(crate) use self::args::Args;
use self::banner::Banner;
use self::data_dir::DataDir;
use self::listener::Listeners;
use self::tls::Certificate;

pub(crate) async fn run(args: Args) -> Result<()> {
    start_logging(&args.log)?;
    let given_certificate = match (args.tls_listen, &args.tls_cert, &args.tls_key) {
        (_, None, None) => None,
        (Some(_), Some(chain), Some(key)) => Some(Certificate::load(chain, key)?),
        _ => bail!("--tls-cert and --tls-key go together, and need --tls-listen"),
    };
    let (postgres_url, given_keys) = (args.postgres_url()?, args.secret_keys()?);

    let mut data_dir = DataDir::create(&args.data_dir)?;
    let (location, storage) = match postgres_url {
        Some(url) => (Location::Postgres(url.to_owned()), "Postgres".to_owned()),
        None => {
            let file = data_dir.claim_database()?;
            (
                Location::Sqlite(file.clone()),
                format!("SQLite, {}", file.display()),
            )
        }
    };
    let store = Store::open(&location, args.store_limits()).await;
    let store = store.with_context(|| format!("cannot open the database ({storage})"))?;

    let stop = stop_signal()?;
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
            given_certificate.map_or_else(issue, Ok)?.into_acceptor()?,
        ))
    });
    let secure = secure.transpose()?;

    // Last, since a start that fails must not bind the database to a new key.
    let keys = store.keys(&given_keys, &data_dir.saved_keys()?).await?;
    data_dir.save_keys(&keys.generated)?;

    let links = Arc::new(Links::new(public_url.clone(), keys.keyring));
    let devices = pushbell_connection::router(store.clone(), links.clone(), args.timers());
    let senders = pushbell_endpoint::router(store.clone(), links, args.request_limits());
    let listeners = Listeners::new(
        senders.merge(devices),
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
    store.close().await;
    Ok(())
}

fn start_logging(filter: &str) -> Result<()> {
    // Libraries log frames and URLs at their lower levels, so a bare level speaks only for us.
    let filter = match filter.parse::<tracing::Level>() {
        Ok(level) => format!("error,pushbell={level}"),
        Err(_) if filter.contains('=') => filter.to_owned(),
        Err(_) => {
            bail!("--log must be error, warn, info or debug, or a filter like pushbell_store=debug")
        }
    };
    let filter = EnvFilter::try_new(filter).context("--log is not a valid filter")?;
    let logs = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr);
    logs.with_ansi(io::stderr().is_terminal())
        .try_init()
        .map_err(|error| anyhow!(error))
}

fn bind(address: SocketAddr, flag: &str) -> Result<(TcpListener, SocketAddr)> {
    let bound = listener::bind(address)
        .and_then(|socket| socket.local_addr().map(|address| (socket, address)));
    bound.with_context(|| format!("cannot listen on {address}; choose another address with {flag}"))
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

/// Registers at once, so that a signal right after the banner still stops the server cleanly.
#[cfg(unix)]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut interrupt, mut terminate) = (
        signal(SignalKind::interrupt())?,
        signal(SignalKind::terminate())?,
    );
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

#[cfg(windows)]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let mut interrupt = tokio::signal::windows::ctrl_c()?;
    Ok(async move { _ = interrupt.recv().await })
}
