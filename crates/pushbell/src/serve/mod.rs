//! `pushbell serve`: puts the parts together, and takes them apart in order.

mod args;
mod banner;
mod cors;
mod ports;
mod role;
mod services;

use std::sync::Arc;

use anyhow::{Context, Result};
use pushbell_protocol::Links;
use pushbell_store::{Location, Store};

pub(crate) use self::args::Args;
use self::services::Services;
use crate::net::Listeners;
use crate::{recovery, service};

pub(crate) async fn run(args: Args) -> Result<()> {
    args.logging.start()?;
    let device_settings = args.device_settings()?;
    let (location, storage) = args.storage.location()?;
    args.role.check(&args, &location)?;
    let data_dir = args.storage.data_dir();
    let local_keys = data_dir.local_keys(args.storage.secret_keys()?)?;

    data_dir.create()?;
    let is_embedded = matches!(location, Location::Sqlite(_));
    let _claim = is_embedded.then(|| data_dir.claim_database()).transpose()?;
    let store = Store::open(&location, args.store_limits()).await;
    let store = store.with_context(|| format!("cannot open the database ({storage})"))?;
    let stop = service::stop_signal()?;
    let (ports, sockets) = ports::open(&args, &data_dir)?;

    // Last, since a start that fails must not bind the database to a new key.
    let window = args.recovery.recovery_window;
    let keys = store.settle_keys(&local_keys, window).await?;
    data_dir.save_keys(&keys, &local_keys)?;
    warn_of_recovery(&store).await?;

    let carriers = device_settings.carriers.clone();
    let waker = pushbell_wakeup::keep_waking(store.clone(), carriers, args.wakeup_attempts);
    let waker = tokio::spawn(waker);
    let schedule = tokio::spawn(store.clone().keep_schedule());
    let (limits, timers) = (args.request_limits(), device_settings.timers);
    let links = Arc::new(Links::new(ports.public_url.clone(), keys.keyring));
    let devices = pushbell_connection::router(store.clone(), links.clone(), device_settings);
    let senders = pushbell_endpoint::router(store.clone(), links, limits);
    let routes = cors::allow_any_origin(args.role.routes(devices, senders, store.clone()));
    let listeners = Listeners::new(args.connection_limits(), args.peer_timeout);
    sockets.serve(
        &listeners,
        Services {
            routes,
            store: store.clone(),
            limits,
            timers,
        },
    );
    banner::print(&ports, &storage);

    stop.await;
    tracing::info!("stopping");
    tokio::join!(listeners.stop(), store.drain(args.drain));
    waker.abort();
    schedule.abort();
    store.close().await;
    Ok(())
}

async fn warn_of_recovery(store: &Store) -> Result<()> {
    if let until @ Some(_) = store.recovery().await? {
        tracing::warn!(
            "{} Unknown devices are asked to restore what the database has lost. If nothing was lost, \
             as on a first start with --secret-key, that does no harm; `pushbell recovery stop` ends it.",
            recovery::describe(until)
        );
    }
    Ok(())
}
