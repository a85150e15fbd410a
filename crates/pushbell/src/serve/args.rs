use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::builder::BoolishValueParser;
use clap::{ArgAction, value_parser};
use ipnet::IpNet;
use pushbell_connection::{Settings, Timers};
use pushbell_protocol::PublicUrl;

use super::admin::AdminArgs;
use super::feed::FeedArgs;
use super::role::Role;
use crate::bridge::BridgeSetting;
use crate::lifecycle::Logging;
use crate::network::Network;
use crate::settings::{address, duration, interval, range, size};
use crate::storage::StorageArgs;
use crate::{net, recovery};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Where to serve ws and http: a host and a port, or unix:PATH
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8080")]
    pub(super) listen: net::Address,

    /// Where to serve wss and https [default: off, or port 443 with --acme-domain]
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    pub(super) tls_listen: Option<SocketAddr>,

    /// Where to serve Parse's PPNS devices, with TLS [default: off]
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    pub(super) ppns_listen: Option<SocketAddr>,

    /// Where to serve APNs providers, binary or HTTP/2, with TLS [default: off]
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    pub(super) apns_listen: Option<SocketAddr>,

    /// Where to serve APNs feedback, with TLS [default: off]
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    pub(super) feedback_listen: Option<SocketAddr>,

    #[command(flatten)]
    pub(super) admin: AdminArgs,

    /// Let only holders of an access token create devices and groups; see `pushbell access`
    #[arg(long)]
    pub(super) private: bool,

    /// Whether a browser that opens the server's URL gets a page on which to try it
    #[arg(long, value_name = "on|off", default_value = "on", hide_possible_values = true,
          action = ArgAction::Set, value_parser = BoolishValueParser::new())]
    pub(super) try_it: bool,

    /// Whether to record what becomes of each push, for `pushbell lookup`
    #[arg(long, value_name = "on|off", default_value = "on", hide_possible_values = true,
          action = ArgAction::Set, value_parser = BoolishValueParser::new())]
    history: bool,

    /// How senders reach this server; every endpoint URL starts with it [default: --acme-domain, --tls-listen or --listen]
    #[arg(long, value_name = "URL")]
    pub(super) public_url: Option<PublicUrl>,

    #[command(flatten)]
    pub(super) storage: StorageArgs,

    /// Whom this node of a cluster serves
    #[arg(long, value_enum, default_value_t)]
    pub(super) role: Role,

    /// Proxies whose X-Forwarded-For names the client, as addresses or ranges like 10.0.0.0/8
    #[arg(long, value_name = "RANGE,...", value_delimiter = ',', value_parser = range)]
    trusted_proxy: Vec<IpNet>,

    /// Read the client's address from a PROXY header, version 1 or 2, on each connection from a --trusted-proxy
    #[arg(long)]
    proxy_protocol: bool,

    /// The certificate chain, in PEM, read again when it changes [default: one signed by a local CA]
    #[arg(long, value_name = "FILE")]
    pub(super) tls_cert: Option<PathBuf>,

    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE")]
    pub(super) tls_key: Option<PathBuf>,

    /// A network, like name=foonet,mcc=214,mnc=07,range=10.0.0.0/8,relay=URL,cert=FILE,key=FILE,ca=FILE;
    /// the name is a prefix for the REST API, and the rest turns on wake-up; may be repeated
    #[arg(long, value_name = "KEY=VALUE,...", value_delimiter = ';')]
    network: Vec<Network>,

    /// An app on phones, like service=fcm,app=NAME,credentials=FILE or
    /// service=apns,app=NAME,topic=BUNDLE,key=FILE,key-id=ID,team-id=ID; may be repeated
    #[arg(long, value_name = "KEY=VALUE,...", value_delimiter = ';')]
    pub(super) bridge: Vec<BridgeSetting>,

    #[command(flatten)]
    pub(super) feed: FeedArgs,

    #[command(flatten)]
    pub(super) recovery: recovery::WindowArgs,

    #[command(flatten)]
    pub(super) logging: Logging,

    /// The largest body of a push, in bytes; RFC 8030 guarantees senders 4096
    #[arg(long, help_heading = "Limits", value_name = "BYTES", value_parser = value_parser!(u32).range(4096..=65536),
          default_value_t = pushbell_endpoint::EndpointLimits::default().body as u32)]
    max_body: u32,

    /// The longest that a message may wait
    #[arg(long, help_heading = "Limits", value_name = "TIME", value_parser = interval,
          default_value = format_default(pushbell_endpoint::EndpointLimits::default().ttl))]
    max_ttl: Duration,

    /// Waiting messages per channel
    #[arg(long, help_heading = "Limits", value_name = "N", value_parser = value_parser!(u32).range(1..),
          default_value_t = pushbell_store::Limits::default().messages_per_channel)]
    max_channel_messages: u32,

    /// Pushes a second per channel, on each node; 0 for no limit
    #[arg(long, help_heading = "Limits", value_name = "N", value_parser = value_parser!(u32).range(..=1_000_000),
          default_value_t = pushbell_store::Limits::default().channel_rate)]
    max_channel_rate: u32,

    /// Pushes that a channel takes at once, before that rate applies
    #[arg(long, help_heading = "Limits", value_name = "N", value_parser = value_parser!(u32).range(1..),
          default_value_t = pushbell_store::Limits::default().channel_burst)]
    max_channel_burst: u32,

    /// Channels per device
    #[arg(long, help_heading = "Limits", value_name = "N", value_parser = value_parser!(u32).range(1..),
          default_value_t = pushbell_store::Limits::default().channels_per_device)]
    max_device_channels: u32,

    /// Waiting bytes per device
    #[arg(long, help_heading = "Limits", value_name = "BYTES", value_parser = value_parser!(u64).range(1..),
          default_value_t = pushbell_store::Limits::default().bytes_per_device)]
    max_device_bytes: u64,

    /// Bytes in the whole store, like 500MB or 20GB [default: on SQLite, what the disk has, less a reserve]
    #[arg(long, help_heading = "Limits", value_name = "BYTES", value_parser = large_size)]
    pub(super) max_store_bytes: Option<u64>,

    /// Members per group
    #[arg(long, help_heading = "Limits", value_name = "N", value_parser = value_parser!(u32).range(1..),
          default_value_t = pushbell_store::Limits::default().members_per_group)]
    max_group_members: u32,

    /// The largest payload on APNs's binary interface; VoIP providers need 4096
    #[arg(long, help_heading = "Limits", value_name = "BYTES", value_parser = value_parser!(u16).range(256..),
          default_value_t = pushbell_endpoint::EndpointLimits::default().apns_binary_payload as u16)]
    max_apns_payload: u16,

    /// The longest line that PPNS devices can read; those on Parse's RTOS SDK need 1024
    #[arg(long, help_heading = "Limits", value_name = "BYTES", value_parser = value_parser!(u32).range(256..=65536),
          default_value_t = pushbell_store::Limits::default().ppns_line as u32)]
    max_ppns_line: u32,

    /// Pushes per PPNS device that are kept after they are sent, in case it missed them
    #[arg(long, help_heading = "Limits", value_name = "N", value_parser = value_parser!(u32).range(1..=100_000),
          default_value_t = pushbell_store::Limits::default().replay_log)]
    max_ppns_replay: u32,

    /// Parse pushes per app that wait for their push_time
    #[arg(long, help_heading = "Limits", value_name = "N", value_parser = value_parser!(u32).range(1..),
          default_value_t = pushbell_store::Limits::default().scheduled_per_app)]
    max_scheduled_pushes: u32,

    /// Calls to a relay per wake-up: at once, then after 1, 2, 4... seconds
    #[arg(long, help_heading = "Limits", value_name = "N", value_parser = value_parser!(u8).range(1..=20),
          default_value_t = 8)]
    pub(super) wakeup_attempts: u8,

    /// Open connections in all; further ones are reset
    #[arg(long, help_heading = "Limits", value_name = "N", value_parser = value_parser!(u32).range(1..=100_000_000),
          default_value_t = 100_000)]
    max_connections: u32,

    /// Bytes of frames and requests that peers have begun and not finished; beyond it, those who hold the most are reset
    #[arg(long, help_heading = "Limits", value_name = "BYTES", value_parser = large_size, default_value = "64MB")]
    max_unfinished_bytes: u64,

    /// Open connections per address, or per IPv6 /64; 0 for no limit
    #[arg(
        long,
        help_heading = "Limits",
        value_name = "N",
        default_value_t = 5_000
    )]
    max_address_connections: u32,

    /// Requests and new connections a second per address; 0 for no limit
    #[arg(long, help_heading = "Limits", value_name = "N", value_parser = value_parser!(u32).range(..=1_000_000),
          default_value_t = 10_000)]
    max_address_rate: u32,

    /// New devices and groups an hour per address; 0 for no limit
    #[arg(
        long,
        help_heading = "Limits",
        value_name = "N",
        default_value_t = 1_000
    )]
    max_address_creations: u32,

    /// Addresses or ranges that the limits per address spare, such as a NAT's; `gateway` is the default route's
    #[arg(long, help_heading = "Limits", value_name = "RANGE,...", value_delimiter = ',', value_parser = exempt)]
    exempt_address: Vec<Exempt>,

    /// How long a device may stay away before it is forgotten
    #[arg(long, help_heading = "Timers", value_name = "TIME", value_parser = interval,
          default_value = format_default(pushbell_store::Limits::default().device_expiry))]
    device_expiry: Duration,

    /// How long a receipt is kept after its outcome
    #[arg(long, help_heading = "Timers", value_name = "TIME", value_parser = interval,
          default_value = format_default(pushbell_store::Limits::default().receipt_expiry))]
    receipt_expiry: Duration,

    /// How long a repeat with the same Idempotency-Key gets the first answer
    #[arg(long, help_heading = "Timers", value_name = "TIME", value_parser = interval,
          default_value = format_default(pushbell_store::Limits::default().idempotency_expiry))]
    idempotency_expiry: Duration,

    /// How long a message may go unacked before it is sent again, or unnoticed by the node that holds its device
    #[arg(long, help_heading = "Timers", value_name = "TIME", value_parser = interval,
          default_value = format_default(Timers::default().retry))]
    retry_interval: Duration,

    /// The time between Ping frames, and before an idle PPNS or APNs connection is probed
    #[arg(long, help_heading = "Timers", value_name = "TIME", value_parser = interval,
          default_value = format_default(Timers::default().ping))]
    ping_interval: Duration,

    /// How long a peer may take to start its first request, say hello, answer a Ping frame or finish a line or frame
    #[arg(long, help_heading = "Timers", value_name = "TIME", value_parser = interval,
          default_value = format_default(Timers::default().patience))]
    peer_timeout: Duration,

    /// How long an HTTP connection may be idle between requests; keep it above a load balancer's own
    #[arg(long, help_heading = "Timers", value_name = "TIME", value_parser = interval,
          default_value = format_default(net::Timeouts::default().http_idle))]
    http_idle_timeout: Duration,

    /// Over how long a stopping server spreads the closing of its devices' sockets
    #[arg(long, help_heading = "Timers", value_name = "TIME", value_parser = duration, default_value = "10s")]
    pub(super) drain: Duration,

    /// How long a device that can be woken may be idle before it is sent to sleep
    #[arg(long, help_heading = "Timers", value_name = "TIME", value_parser = interval,
          default_value = format_default(Timers::default().idle))]
    wakeup_idle: Duration,

    /// How long a phone's messages wait after FCM or APNs has failed; it doubles each time, up to 15 minutes
    #[arg(long, help_heading = "Timers", value_name = "TIME", value_parser = interval, default_value = "10s")]
    pub(super) bridge_retry: Duration,

    #[command(flatten)]
    pub(super) acme: net::AcmeArgs,
}

impl Args {
    pub(super) fn store_limits(&self) -> pushbell_store::Limits {
        let mut limits = pushbell_store::Limits::default();
        limits.messages_per_channel = self.max_channel_messages;
        limits.channels_per_device = self.max_device_channels;
        limits.bytes_per_device = self.max_device_bytes;
        limits.store_bytes = self.max_store_bytes;
        limits.members_per_group = self.max_group_members;
        limits.ppns_line = self.max_ppns_line as usize;
        limits.replay_log = self.max_ppns_replay;
        limits.scheduled_per_app = self.max_scheduled_pushes;
        limits.channel_rate = self.max_channel_rate;
        limits.channel_burst = self.max_channel_burst;
        limits.rescan = self.retry_interval;
        limits.device_expiry = self.device_expiry;
        limits.receipt_expiry = self.receipt_expiry;
        limits.idempotency_expiry = self.idempotency_expiry;
        limits.is_private = self.private;
        limits.keeps_history = self.history;
        limits
    }

    pub(super) fn connection_limits(&self) -> Result<net::ConnectionLimits> {
        ensure!(
            !self.proxy_protocol || !self.trusted_proxy.is_empty() || self.listen.tcp().is_none(),
            "--proxy-protocol needs the proxy's address in --trusted-proxy, since a header from anyone else is not believed"
        );
        Ok(net::ConnectionLimits {
            connections: self.max_connections,
            unfinished_bytes: Some(self.max_unfinished_bytes.try_into().unwrap_or(usize::MAX)),
            connections_per_address: self.max_address_connections,
            rate_per_address: self.max_address_rate,
            creations_per_address: self.max_address_creations,
            trusted_proxies: self.trusted_proxy.clone(),
            proxy_protocol: self.proxy_protocol,
            exempt: self
                .exempt_address
                .iter()
                .flat_map(|it| it.0.clone())
                .collect(),
        })
    }

    pub(super) fn connection_timeouts(&self) -> net::Timeouts {
        net::Timeouts {
            peer: self.peer_timeout,
            http_idle: self.http_idle_timeout,
        }
    }

    pub(super) fn request_limits(&self) -> pushbell_endpoint::EndpointLimits {
        let mut limits = pushbell_endpoint::EndpointLimits::default();
        limits.body = self.max_body as usize;
        limits.apns_binary_payload = self.max_apns_payload.into();
        // TTLs are whole seconds, and zero would keep nothing.
        limits.ttl = self.max_ttl.max(Duration::from_secs(1));
        limits
    }

    pub(super) fn wakes_devices(&self) -> bool {
        self.network
            .iter()
            .any(|network| network.coverage.is_some())
    }

    pub(super) fn device_settings(&self) -> Result<Settings> {
        let mut settings = Settings::default();
        settings.timers.retry = self.retry_interval;
        settings.timers.ping = self.ping_interval;
        settings.timers.patience = self.peer_timeout;
        settings.timers.idle = self.wakeup_idle;
        settings.networks = self
            .network
            .iter()
            .filter_map(Network::name)
            .map(str::to_owned)
            .collect();
        let carriers = self
            .network
            .iter()
            .filter_map(|network| network.carrier().transpose());
        settings.carriers = carriers
            .collect::<Result<_>>()
            .context("cannot use a --network")?;
        Ok(settings)
    }
}

#[derive(Clone)]
struct Exempt(Vec<IpNet>);

fn exempt(text: &str) -> Result<Exempt> {
    Ok(Exempt(match text.trim() {
        "gateway" => net::gateways().into_iter().map(IpNet::from).collect(),
        _ => vec![range(text)?],
    }))
}

/// With less, the unit has probably been left out.
fn large_size(text: &str) -> Result<u64> {
    let bytes = size(text)?;
    ensure!(bytes >= 1_000_000, "give at least 1MB");
    Ok(bytes)
}

/// A default as a person would type it.
fn format_default(duration: Duration) -> String {
    const DAY: u64 = 24 * 60 * 60;
    match duration.as_secs() {
        seconds if seconds % DAY == 0 => format!("{}d", seconds / DAY),
        seconds => format!("{seconds}s"),
    }
}
