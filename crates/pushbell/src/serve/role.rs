//! `--role`: which half of the routes a node serves.

use anyhow::{Result, ensure};
use axum::Router;
use axum::extract::Request;
use axum::http::{HeaderMap, Uri};
use axum::middleware::{Next, from_fn};
use pushbell_endpoint::{health_router, misdirected};
use pushbell_store::{Location, Store};

use super::Args;
use crate::net::Address;

#[derive(Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Role {
    /// Devices and senders
    #[default]
    All,
    /// Devices: WebSockets, polling and PPNS
    Connection,
    /// Senders: Web Push, SimplePush, groups, Parse's REST API and APNs
    Endpoint,
}

impl Role {
    pub(super) fn check(self, args: &Args, location: &Location) -> Result<()> {
        if self == Self::All {
            return Ok(());
        }
        let is_shared = !matches!(location, Location::Sqlite(_));
        ensure!(
            is_shared,
            "nodes with a --role meet in Postgres, so they need --database"
        );
        ensure!(
            self == Self::Endpoint || args.public_url.is_some(),
            "--role connection needs --public-url: where senders reach the endpoint nodes"
        );
        ensure!(
            self == Self::Connection || args.ppns_listen.is_none(),
            "--ppns-listen is for devices, not for --role endpoint"
        );
        ensure!(
            self == Self::Endpoint || args.apns_listen.or(args.feedback_listen).is_none(),
            "--apns-listen and --feedback-listen are for senders, not for --role connection"
        );
        Ok(())
    }

    /// This node's name in the dashboard and in `pushbell status`.
    pub(super) fn name_at(self, address: &Address) -> String {
        let place = address
            .tcp()
            .map_or(address.to_string(), |tcp| tcp.port().to_string());
        let host = gethostname::gethostname();
        let role = match self {
            Self::All => "",
            Self::Connection => " (connection)",
            Self::Endpoint => " (endpoint)",
        };
        format!("{}:{place}{role}", host.to_string_lossy())
    }

    /// The other role's routes answer 503, so that a misrouted request never looks like "gone".
    pub(super) fn routes(self, devices: Router, senders: Router, store: Store) -> Router {
        match self {
            Self::All => senders.merge(devices),
            Self::Connection => devices
                .merge(health_router(store))
                .fallback(async |uri: Uri, headers: HeaderMap| misdirected(&uri, &headers)),
            Self::Endpoint => {
                let refuse =
                    async |request: Request, _: Next| misdirected(request.uri(), request.headers());
                senders.merge(devices.route_layer(from_fn(refuse)))
            }
        }
    }
}
