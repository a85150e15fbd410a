//! Listeners, TLS and connection limits, for `serve` and `wakeup-relay`.

mod acme;
mod admission;
mod client_cert;
mod gateway;
mod http;
mod listener;
mod local_ca;
mod pem;
mod proxy_protocol;
mod slashes;
mod socket;
mod stream;
mod timeouts;
mod tls;
mod tls_stream;
mod unix;

use std::net::IpAddr;

use pushbell_protocol::PublicUrl;

pub(crate) use self::acme::{Acme, AcmeArgs};
pub(crate) use self::admission::ConnectionLimits;
pub(crate) use self::gateway::gateways;
pub(crate) use self::listener::Listeners;
pub(crate) use self::local_ca::{issue as issue_locally, new_key, params as certificate_params};
pub(crate) use self::pem::{load_certificates, validity};
pub(crate) use self::socket::{Address, Socket, bind};
pub(crate) use self::stream::{AcceptedStream, TlsStream};
pub(crate) use self::timeouts::{Timeouts, read_within};
pub(crate) use self::tls::{ClientKind, ServerCertificate};

/// Whether only this machine can reach it.
pub(crate) fn is_local(url: &PublicUrl) -> bool {
    url.host() == "localhost"
        || url
            .host()
            .parse::<IpAddr>()
            .is_ok_and(|ip| ip.is_loopback())
}
