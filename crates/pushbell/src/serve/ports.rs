//! The ports that a server has opened, and the URL by which senders know it.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use anyhow::{Result, bail};
use pushbell_protocol::PublicUrl;
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;

use super::Args;
use crate::data_dir::DataDir;
use crate::net::{Certificate, Listeners, bind};

pub(super) struct Ports {
    pub(super) public_url: PublicUrl,
    pub(super) plain: SocketAddr,
    pub(super) secure: Option<SocketAddr>,
    /// The local CA's certificate, if that is what signs ours.
    pub(super) ca: Option<PathBuf>,
    sockets: Vec<(TcpListener, Option<TlsAcceptor>)>,
}

impl Ports {
    /// Connections queue from now on, and are answered after [`Ports::serve`].
    pub(super) fn open(args: &Args, data_dir: &DataDir) -> Result<Self> {
        let given = match (args.tls_listen, &args.tls_cert, &args.tls_key) {
            (_, None, None) => None,
            (Some(_), Some(chain), Some(key)) => Some(Certificate::load(chain, key)?),
            _ => bail!("--tls-cert and --tls-key go together, and need --tls-listen"),
        };
        let (plain_socket, plain) = bind(args.listen, "--listen")?;
        let secure = args.tls_listen.map(|address| bind(address, "--tls-listen"));
        let (secure_socket, secure) = secure.transpose()?.unzip();
        let public_url = match (&args.public_url, secure) {
            (Some(url), _) => url.clone(),
            (None, Some(address)) => format!("https://{}", reachable(address)).parse()?,
            (None, None) => format!("http://{}", reachable(plain)).parse()?,
        };
        warn_of_exposure(args, &public_url);

        let ca = (secure.is_some() && given.is_none()).then(|| data_dir.ca_certificate());
        let mut sockets = vec![(plain_socket, None)];
        if let Some((socket, address)) = secure_socket.zip(secure) {
            let certificate = match given {
                Some(certificate) => certificate,
                None => Certificate::from_local_ca(data_dir, public_url.host(), address.ip())?,
            };
            sockets.push((socket, Some(certificate.into_acceptor(None)?)));
        }
        Ok(Self {
            public_url,
            plain,
            secure,
            ca,
            sockets,
        })
    }

    pub(super) fn serve(&mut self, listeners: &Listeners) {
        for (socket, tls) in self.sockets.drain(..) {
            listeners.serve(socket, tls);
        }
    }
}

/// The host and port at which this machine reaches a listener.
pub(super) fn reachable(address: SocketAddr) -> String {
    match address.ip().is_unspecified() {
        true => format!("localhost:{}", address.port()),
        false => address.to_string(),
    }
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
