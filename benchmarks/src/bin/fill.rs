//! Fills a database through the store's own interface, which is quicker than a socket per device.

use std::time::Duration;

use anyhow::{Result, anyhow};
use clap::Parser;
use futures_util::{StreamExt, TryStreamExt, stream};
use pushbell_protocol::vapid::KeyHash;
use pushbell_protocol::webpush::Payload;
use pushbell_protocol::{ChannelId, Dialect};
use pushbell_store::{Limits, Location, Push, Store};
use uuid::Uuid;

const CONCURRENCY: usize = 1024;
const TTL: Duration = Duration::from_secs(24 * 60 * 60);

/// Registers devices that are away, each with one message of 256 bytes waiting.
#[derive(Parser)]
struct Args {
    /// A postgres:// URL, or the path of a SQLite file
    database: String,
    devices: u32,
}

#[tokio::main]
async fn main() -> Result<()> {
    let Args { database, devices } = Args::parse();
    let location = match database.starts_with("postgres://") {
        true => Location::Postgres(database),
        false => Location::Sqlite(database.into()),
    };
    let store = Store::open(&location, Limits::default()).await?;
    stream::iter(0..devices)
        .map(|_| add_device(&store))
        .buffer_unordered(CONCURRENCY)
        .try_collect::<()>()
        .await?;
    store.close().await;
    Ok(())
}

async fn add_device(store: &Store) -> Result<()> {
    let channel = ChannelId::parse(&Uuid::new_v4().to_string(), Dialect::WebPush)?;
    let mailbox = store.new_device(Dialect::WebPush);
    let subscription = mailbox.register(&channel, Some(KeyHash([1; 32]))).await??;
    drop(mailbox);
    let payload = Payload::parse(vec![1; 256].into(), Some("aes128gcm"), None, None)?;
    let push = Push::message(subscription, TTL).with_payload(payload);
    let accepted = store.push(push).await?;
    accepted.map(drop).map_err(|refusal| anyhow!("{refusal:?}"))
}
