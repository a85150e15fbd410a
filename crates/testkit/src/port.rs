use std::net::{Ipv4Addr, SocketAddr};

use tokio::net::TcpSocket;

/// A free loopback port for a server that a test starts, and perhaps restarts.
pub struct Port {
    address: SocketAddr,
    /// Keeps the port reserved. Linux lets a server bind to it explicitly, but does not hand it out
    /// as a free port.
    _placeholder: Option<TcpSocket>,
}

impl Port {
    /// Reserves a free port.
    pub fn reserve() -> Self {
        let socket = TcpSocket::new_v4().expect("a socket");
        socket.set_reuseaddr(true).expect("SO_REUSEADDR");
        socket
            .bind((Ipv4Addr::LOCALHOST, 0).into())
            .expect("a free port");
        let address = socket.local_addr().expect("a bound socket has an address");
        Self {
            address,
            _placeholder: cfg!(target_os = "linux").then_some(socket),
        }
    }

    /// `127.0.0.1` and the port.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}
