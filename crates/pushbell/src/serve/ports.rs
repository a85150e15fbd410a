//! The ports that a server has opened, and the URL by which senders know it.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use pushbell_protocol::PublicUrl;
use rustls::ServerConfig;

use super::Args;
use super::services::{Service, Services};
use crate::data_dir::DataDir;
use crate::net::{
    Acme, Address, Listeners, ServerCertificate, Socket, bind, is_local, issue_locally,
};
use crate::supervisor::Supervisor;

pub(super) struct Ports {
    pub(super) public_url: PublicUrl,
    pub(super) plain: Address,
    pub(super) secure: Vec<(Service, SocketAddr)>,
    /// The local CA's certificate, if that is what signs ours.
    pub(super) ca: Option<PathBuf>,
}

/// Connections queue on these, and are answered after [`Sockets::serve`].
pub(super) struct Sockets {
    plain: Socket,
    secure: Vec<(Service, Socket, Arc<ServerConfig>)>,
    server_cert: Option<Arc<ServerCertificate>>,
    acme: Option<Acme>,
}

pub(super) fn open(
    args: &Args,
    data_dir: &DataDir,
    supervisor: &mut Supervisor,
) -> Result<(Ports, Sockets)> {
    let domain = args.acme.acme_domain.first();
    let tls_listen = args.tls_listen.or(domain.map(|_| every_address(443)));
    let wanted = [
        (Service::Web, tls_listen),
        (Service::Ppns, args.ppns_listen),
        (Service::Apns, args.apns_listen),
        (Service::Feedback, args.feedback_listen),
    ];
    let wanted: Vec<_> = wanted
        .into_iter()
        .filter_map(|(service, address)| Some((service, address?)))
        .collect();
    let given = match (&args.tls_cert, &args.tls_key) {
        (None, None) => None,
        (Some(chain), Some(key)) if !wanted.is_empty() => {
            Some(ServerCertificate::from_files(chain, key, supervisor)?)
        }
        _ => bail!(
            "--tls-cert and --tls-key go together, and need --tls-listen or another listener with TLS"
        ),
    };
    ensure!(
        given.is_none() || domain.is_none(),
        "give --acme-domain or --tls-cert, not both"
    );
    let acme = domain
        .map(|_| Acme::new(&args.acme, data_dir))
        .transpose()?;
    let given = given.or(acme.as_ref().map(|acme| acme.server_cert.clone()));
    let (plain_socket, plain) = args.listen.bind("--listen")?;
    let (mut secure, mut sockets) = (Vec::new(), Vec::new());
    for (service, address) in wanted {
        let (socket, address) = bind(address, service.flag())?;
        secure.push((service, address));
        sockets.push((service, socket));
    }
    let public_url = match (&args.public_url, domain, secure.first()) {
        (Some(url), ..) => url.clone(),
        (None, Some(domain), _) => format!("https://{domain}").parse()?,
        (None, None, Some(&(Service::Web, address))) => {
            format!("https://{}", reachable(address)).parse()?
        }
        (None, None, _) => format!(
            "http://{}",
            plain.tcp().map_or("localhost".into(), reachable)
        )
        .parse()?,
    };
    warn_of_exposure(args, tls_listen, &public_url);

    let ca = (!secure.is_empty() && given.is_none()).then(|| data_dir.ca_certificate());
    let bound = secure.iter().map(|(_, address)| address.ip());
    let local = ca
        .is_some()
        .then(|| issue_locally(data_dir, public_url.host(), bound).map(ServerCertificate::of));
    let mut secured = Vec::new();
    let server_cert = given.or(local.transpose()?);
    if let Some(certificate) = &server_cert {
        for (service, socket) in sockets {
            secured.push((service, socket, certificate.config(service.client_kind())?));
        }
    }
    Ok((
        Ports {
            public_url,
            plain,
            secure,
            ca,
        },
        Sockets {
            plain: plain_socket,
            secure: secured,
            server_cert,
            acme,
        },
    ))
}

impl Sockets {
    /// The certificate of the listeners with TLS, if there are any.
    pub(super) fn server_cert(&self) -> Option<Arc<ServerCertificate>> {
        self.server_cert.clone()
    }

    pub(super) fn serve(
        self,
        listeners: &Listeners,
        services: Services,
        supervisor: &mut Supervisor,
    ) {
        let accept = listeners.serve_plain(self.plain, services.routes.clone());
        supervisor.spawn("accept on --listen", accept);
        for (service, socket, tls) in self.secure {
            let services = services.clone();
            let accept = listeners.serve_tls(socket, tls, move |listeners, stream| {
                services.serve(service, listeners, stream)
            });
            supervisor.spawn(format!("accept on {}", service.flag()), accept);
        }
        if let Some(acme) = self.acme {
            supervisor.spawn(
                "ACME renewal",
                listeners.until_stopped(acme.keep_renewing()),
            );
        }
    }
}

/// ACME authorities try IPv6 first, so this is a dual-stack address where the machine supports that.
fn every_address(port: u16) -> SocketAddr {
    let probe = socket2::Socket::new(socket2::Domain::IPV6, socket2::Type::STREAM, None);
    match probe.and_then(|socket| socket.only_v6()) {
        Ok(false) => (Ipv6Addr::UNSPECIFIED, port).into(),
        _ => (Ipv4Addr::UNSPECIFIED, port).into(),
    }
}

/// The host and port at which this machine reaches a listener.
pub(super) fn reachable(address: SocketAddr) -> String {
    match address.ip().is_unspecified() {
        true => format!("localhost:{}", address.port()),
        false => address.to_string(),
    }
}

fn warn_of_exposure(args: &Args, tls_listen: Option<SocketAddr>, public_url: &PublicUrl) {
    let is_exposed = args.listen.tcp().is_some_and(|tcp| !tcp.ip().is_loopback());
    // An https public URL without a TLS listener of ours must be a proxy's.
    let behind_tls_proxy = public_url.is_https() && tls_listen.is_none();
    if is_exposed && !behind_tls_proxy {
        tracing::warn!(
            "plain HTTP is exposed on {} with no TLS in front, so UAIDs and endpoint URLs travel in the clear; \
             keep --listen on loopback and use --tls-listen, or give a TLS proxy's address as --public-url",
            args.listen
        );
    }
    if !public_url.is_https() && !is_local(public_url) && !is_exposed {
        tracing::warn!(
            "plain HTTP is exposed at {public_url}; have its proxy add TLS, and use an https URL"
        );
    }
    if args.public_url.is_none()
        && is_local(public_url)
        && tls_listen
            .or(args.listen.tcp())
            .is_none_or(|tcp| tcp.ip().is_unspecified())
    {
        tracing::warn!(
            "endpoint URLs start with {public_url}, which other machines cannot reach; set --public-url"
        );
    }
}
