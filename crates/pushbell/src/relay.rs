//! `pushbell wakeup-relay`.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::lifecycle::{self, Logging};
use crate::net::{self, ClientKind, Listeners, ServerCertificate};
use crate::network::Network;
use crate::settings::address;
use crate::supervisor::Supervisor;

/// Its callers are a few push servers.
const MAX_CONNECTIONS: u32 = 1024;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Where to serve https
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:4567", value_parser = address)]
    listen: SocketAddr,

    /// The relay's certificate chain, in PEM
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<PathBuf>,

    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE")]
    tls_key: Option<PathBuf>,

    /// The authority that signs the certificates of those who may call
    #[arg(long, value_name = "FILE")]
    client_ca: Option<PathBuf>,

    /// A network to serve, like mcc=214,mnc=07,range=10.0.0.0/8; `range` and the flag may be repeated
    #[arg(long, value_name = "KEY=VALUE,...", value_delimiter = ';')]
    network: Vec<Network>,

    #[command(flatten)]
    logging: Logging,
}

pub(crate) async fn run(args: Args, warnings: &[String]) -> Result<()> {
    let stop = lifecycle::stop_signal()?;
    args.logging.start(None, warnings)?;
    // Not required through clap, which would not count a value from the settings file.
    let files = args.tls_cert.zip(args.tls_key).zip(args.client_ca);
    let ((chain, key), client_ca) =
        files.context("a relay needs --tls-cert, --tls-key and --client-ca")?;
    let networks: Vec<_> = args
        .network
        .into_iter()
        .filter_map(|network| network.coverage)
        .collect();
    networks
        .first()
        .context("a relay needs a --network with mcc, mnc and range")?;
    let mut supervisor = Supervisor::default();
    let tls = ServerCertificate::from_files(&chain, &key, &mut supervisor)?
        .config(ClientKind::SignedBy(&client_ca))?;

    let (socket, address) = net::bind(args.listen, "--listen")?;
    let listeners = Listeners::new(
        net::ConnectionLimits {
            connections: MAX_CONNECTIONS,
            ..Default::default()
        },
        net::Timeouts::default(),
        &mut supervisor,
    );
    let routes = pushbell_wakeup::relay(networks);
    let accept = listeners.serve_tls(socket, tls, |listeners, stream| {
        listeners.serve_http(stream, routes)
    });
    supervisor.spawn("accept on --listen", accept);
    let _ = writeln!(
        io::stdout(),
        "The wake-up relay is ready at https://{address}/"
    );
    let outcome = supervisor.run_until(stop).await;
    listeners.stop().await;
    outcome
}
