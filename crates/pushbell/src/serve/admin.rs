//! `--admin-listen`. It has limits of its own, so it answers while the public ports are full.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use axum::Extension;
use pushbell_admin::{Gauges, Refusals};
use pushbell_protocol::{Links, SecretKey};
use pushbell_store::Store;

use super::ports::reachable;
use crate::data_dir::DataDir;
use crate::files;
use crate::net::{self, Listeners};
use crate::settings::address;
use crate::supervisor::Supervisor;

/// Taken from the 64 file descriptors that the public ports leave spare.
const MAX_CONNECTIONS: u32 = 32;
const MIN_TOKEN: usize = 16;

#[derive(clap::Args)]
pub(super) struct AdminArgs {
    /// Where to serve the dashboard, its API and /metrics, over http [default: off]
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    pub(super) admin_listen: Option<SocketAddr>,

    /// The token for those [default: generated once, in the data folder's admin.token]
    #[arg(long, value_name = "TOKEN", allow_hyphen_values = true)]
    admin_token: Option<String>,

    /// Demand the token for /metrics from loopback too, as when a local proxy forwards to that port
    #[arg(long)]
    private_metrics: bool,
}

/// The operator's port, open but not yet served.
pub(super) struct AdminPort {
    socket: net::Socket,
    token: String,
    private_metrics: bool,
    url_file: PathBuf,
    pub(super) url: String,
    /// `None` if `--admin-token` gave the token.
    pub(super) token_file: Option<PathBuf>,
}

impl AdminPort {
    pub(super) fn open(args: &AdminArgs, data_dir: &DataDir) -> Result<Option<Self>> {
        let Some(address) = args.admin_listen else {
            if args.private_metrics {
                tracing::warn!("--private-metrics has no effect without --admin-listen");
            }
            return Ok(None);
        };
        let (socket, address) = net::bind(address, "--admin-listen")?;
        if !address.ip().is_loopback() {
            tracing::warn!(
                "the admin token travels to {address} in the clear; keep that network private, or use a tunnel"
            );
        }
        let token = args.admin_token.as_deref().map_or_else(
            || saved_token(data_dir),
            |given| checked(given).context("--admin-token is not valid"),
        )?;
        let url = format!("http://{}/", reachable(address));
        if let Err(error) = files::write_private(&data_dir.admin_url(), &format!("{url}\n")) {
            tracing::info!("`pushbell status` will need --admin-url {url}: {error:#}");
        }
        let token_file = args.admin_token.is_none().then(|| data_dir.admin_token());
        Ok(Some(Self {
            socket,
            token,
            private_metrics: args.private_metrics,
            url_file: data_dir.admin_url(),
            url,
            token_file,
        }))
    }

    /// Starts serving. Awaiting the returned future stops it.
    pub(super) fn serve(
        self,
        store: Store,
        links: Arc<Links>,
        refusals: Refusals,
        gauges: Gauges,
        supervisor: &mut Supervisor,
    ) -> impl Future<Output = ()> + use<> {
        let listeners = Listeners::new(
            net::ConnectionLimits {
                connections: MAX_CONNECTIONS,
                ..Default::default()
            },
            net::Timeouts::default(),
            supervisor,
        );
        let (routes, sampler) =
            pushbell_admin::router_and_sampler(store, links, self.token, refusals);
        supervisor.spawn("dashboard history", sampler);
        let routes = routes.layer(Extension(gauges));
        // Without the peer's address, no request counts as local.
        let accept = match self.private_metrics {
            true => listeners.serve_plain(self.socket, routes),
            false => listeners.serve_plain_with_peer(self.socket, routes),
        };
        supervisor.spawn("accept on --admin-listen", accept);
        async move {
            let _ = std::fs::remove_file(self.url_file);
            listeners.stop().await;
        }
    }
}

fn saved_token(data_dir: &DataDir) -> Result<String> {
    let file = data_dir.admin_token();
    if !file.exists() {
        data_dir
            .check_writable()
            .context("without --admin-token, a token has to be saved")?;
        files::write_private(&file, &(SecretKey::generate().expose() + "\n"))?;
    }
    files::load("admin token", &file, checked)
}

/// Validates a token. Not left to clap, whose errors would print it.
fn checked(token: &str) -> Result<String> {
    let token = token.trim();
    ensure!(
        token.len() >= MIN_TOKEN && token.bytes().all(|byte| byte.is_ascii_graphic()),
        "an admin token needs at least {MIN_TOKEN} ASCII letters, digits or signs, and no spaces"
    );
    Ok(token.to_owned())
}
