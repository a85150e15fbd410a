use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use pushbell_connection::Timers;
use pushbell_protocol::{PublicUrl, SecretKey};

use crate::settings::interval;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Where to serve ws and http
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8080", value_parser = address)]
    pub(super) listen: SocketAddr,

    /// Where to serve wss and https [default: off]
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    pub(super) tls_listen: Option<SocketAddr>,

    /// How senders reach this server; every endpoint URL starts with it [default: the TLS listener, or else the plain one]
    #[arg(long, value_name = "URL")]
    pub(super) public_url: Option<PublicUrl>,

    /// The folder for the SQLite database, the secret key and the local CA
    #[arg(long, value_name = "DIR", default_value = "pushbell-data")]
    pub(super) data_dir: PathBuf,

    /// A postgres:// URL [default: SQLite, in the data folder]
    #[arg(long, value_name = "URL")]
    database: Option<String>,

    /// The keys that seal endpoint URLs, newest first, each 32 bytes in base64 [default: generated once]
    #[arg(
        long,
        value_name = "KEY,...",
        value_delimiter = ',',
        allow_hyphen_values = true
    )]
    secret_key: Vec<String>,

    /// The certificate chain, in PEM [default: one signed by a local CA]
    #[arg(long, value_name = "FILE")]
    pub(super) tls_cert: Option<PathBuf>,

    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE")]
    pub(super) tls_key: Option<PathBuf>,

    /// What to log: error, warn, info or debug, or a filter like pushbell_store=debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    pub(super) log: String,

    /// The largest body of a push, in bytes; RFC 8030 guarantees senders 4096
    #[arg(long, help_heading = "Limits", value_name = "BYTES", value_parser = value_parser!(u32).range(4096..=65536),
          default_value_t = pushbell_endpoint::Limits::default().body as u32)]
    max_body: u32,

    /// The longest that a message may wait
    #[arg(long, help_heading = "Limits", value_name = "TIME", value_parser = interval,
          default_value = shown(pushbell_endpoint::Limits::default().ttl))]
    max_ttl: Duration,

    /// Waiting messages per channel
    #[arg(long, help_heading = "Limits", value_name = "N", value_parser = value_parser!(u32).range(1..),
          default_value_t = pushbell_store::Limits::default().messages_per_channel)]
    max_channel_messages: u32,

    /// Channels per device
    #[arg(long, help_heading = "Limits", value_name = "N", value_parser = value_parser!(u32).range(1..),
          default_value_t = pushbell_store::Limits::default().channels_per_device)]
    max_device_channels: u32,

    /// Waiting bytes per device
    #[arg(long, help_heading = "Limits", value_name = "BYTES", value_parser = value_parser!(u64).range(1..),
          default_value_t = pushbell_store::Limits::default().bytes_per_device)]
    max_device_bytes: u64,

    /// Open connections in all; further ones wait to be accepted
    #[arg(long, help_heading = "Limits", value_name = "N", value_parser = value_parser!(u32).range(1..=100_000_000),
          default_value_t = 100_000)]
    pub(super) max_connections: u32,

    /// How long a device may stay away before it is forgotten
    #[arg(long, help_heading = "Timers", value_name = "TIME", value_parser = interval,
          default_value = shown(pushbell_store::Limits::default().device_expiry))]
    device_expiry: Duration,

    /// How long a message may go unacked before it is sent again
    #[arg(long, help_heading = "Timers", value_name = "TIME", value_parser = interval,
          default_value = shown(Timers::default().retry))]
    retry_interval: Duration,

    /// The time between Ping frames
    #[arg(long, help_heading = "Timers", value_name = "TIME", value_parser = interval,
          default_value = shown(Timers::default().ping))]
    ping_interval: Duration,

    /// How long a peer may take to start its first request, say hello or answer a Ping frame
    #[arg(long, help_heading = "Timers", value_name = "TIME", value_parser = interval,
          default_value = shown(Timers::default().patience))]
    pub(super) peer_timeout: Duration,
}

impl Args {
    /// Checked here rather than by clap, whose errors would print the password.
    pub(super) fn postgres_url(&self) -> Result<Option<&str>> {
        let url = self.database.as_deref();
        let is_postgres =
            |url: &str| url.starts_with("postgres://") || url.starts_with("postgresql://");
        ensure!(
            url.is_none_or(is_postgres),
            "--database takes a postgres:// URL; leave it out to use SQLite in --data-dir"
        );
        Ok(url)
    }

    /// Likewise.
    pub(super) fn secret_keys(&self) -> Result<Vec<SecretKey>> {
        self.secret_key
            .iter()
            .map(|key| key.parse().context("--secret-key is not valid"))
            .collect()
    }

    pub(super) fn store_limits(&self) -> pushbell_store::Limits {
        let mut limits = pushbell_store::Limits::default();
        limits.messages_per_channel = self.max_channel_messages;
        limits.channels_per_device = self.max_device_channels;
        limits.bytes_per_device = self.max_device_bytes;
        limits.device_expiry = self.device_expiry;
        limits
    }

    pub(super) fn request_limits(&self) -> pushbell_endpoint::Limits {
        let mut limits = pushbell_endpoint::Limits::default();
        limits.body = self.max_body as usize;
        // TTLs are whole seconds, and zero would keep nothing.
        limits.ttl = self.max_ttl.max(Duration::from_secs(1));
        limits
    }

    pub(super) fn timers(&self) -> Timers {
        let mut timers = Timers::default();
        timers.retry = self.retry_interval;
        timers.ping = self.ping_interval;
        timers.patience = self.peer_timeout;
        timers
    }
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let first = text
        .to_socket_addrs()
        .ok()
        .and_then(|mut addresses| addresses.next());
    first.ok_or("expected a host and a port, like 127.0.0.1:8080, 0.0.0.0:8080 or [::]:8080")
}

/// A default as a person would type it.
fn shown(duration: Duration) -> String {
    const DAY: u64 = 24 * 60 * 60;
    match duration.as_secs() {
        seconds if seconds % DAY == 0 => format!("{}d", seconds / DAY),
        seconds => format!("{seconds}s"),
    }
}
