//! Listening sockets, on TCP or in the file system.

use std::fmt;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, anyhow};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio_util::either::Either;

use super::unix::{UnixSocket, UnixStream};
use crate::settings::address;

/// Large, since every device reconnects at once after a restart.
const BACKLOG: u32 = 4096;

pub(super) type RawStream = Either<TcpStream, UnixStream>;

/// What `--listen` takes.
#[derive(Clone)]
pub(crate) enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

pub(crate) enum Socket {
    Tcp(TcpListener),
    Unix(UnixSocket),
}

impl Address {
    /// Like [`bind`].
    pub(crate) fn bind(&self, flag: &str) -> anyhow::Result<(Socket, Self)> {
        match self {
            Self::Tcp(address) => bind(*address, flag).map(|(socket, at)| (socket, Self::Tcp(at))),
            Self::Unix(path) => {
                let socket = UnixSocket::bind(path, BACKLOG);
                let socket = socket.with_context(|| {
                    format!("cannot listen on {self}; choose another path with {flag}")
                })?;
                Ok((Socket::Unix(socket), self.clone()))
            }
        }
    }

    pub(crate) fn tcp(&self) -> Option<SocketAddr> {
        match self {
            Self::Tcp(address) => Some(*address),
            Self::Unix(_) => None,
        }
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.strip_prefix("unix:") {
            Some("") => Err("expected a path, like unix:/run/pushbell/http.sock".into()),
            Some(path) => Ok(Self::Unix(path.into())),
            None => address(text)
                .map(Self::Tcp)
                .map_err(|hint| format!("{hint}, or unix:PATH")),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

impl Socket {
    /// A peer on a Unix socket has no address.
    pub(super) async fn accept(&self) -> io::Result<(RawStream, Option<IpAddr>)> {
        match self {
            Self::Tcp(socket) => {
                let (stream, peer) = socket.accept().await?;
                let _ = stream.set_nodelay(true);
                Ok((Either::Left(stream), Some(peer.ip())))
            }
            Self::Unix(socket) => Ok((Either::Right(socket.accept().await?), None)),
        }
    }
}

/// Returns the socket and its bound address, which has the real port if `address` had port 0.
pub(crate) fn bind(address: SocketAddr, flag: &str) -> anyhow::Result<(Socket, SocketAddr)> {
    let bound = listen(address).and_then(|socket| Ok((socket.local_addr()?, socket)));
    let (address, socket) = bound.map_err(|error| {
        let or_else = match error.kind() {
            ErrorKind::PermissionDenied => ", or give the program CAP_NET_BIND_SERVICE",
            _ => "",
        };
        anyhow!(error).context(format!(
            "cannot listen on {address}; choose another address with {flag}{or_else}"
        ))
    })?;
    Ok((Socket::Tcp(socket), address))
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() {
        TcpSocket::new_v4()?
    } else {
        TcpSocket::new_v6()?
    };
    // On Windows this would let two servers share the port.
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}
