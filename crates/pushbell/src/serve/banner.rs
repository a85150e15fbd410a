//! What the server prints once it is ready.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;

use pushbell_protocol::PublicUrl;

use crate::terminal::{own_command, quoted};

pub(super) struct Banner {
    pub(super) public_url: PublicUrl,
    pub(super) plain: SocketAddr,
    pub(super) secure: Option<SocketAddr>,
    pub(super) storage: String,
    /// The local CA's certificate, if that is what signs ours.
    pub(super) ca: Option<PathBuf>,
}

impl Banner {
    pub(super) fn print(&self) {
        // The server works whether or not anyone reads this.
        let _ = self.write(&mut io::stdout().lock());
    }

    fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let plain = format!("ws://{}/", reachable(self.plain));
        writeln!(out, "Pushbell {} is ready.\n", env!("CARGO_PKG_VERSION"))?;
        writeln!(out, "  Devices   {plain}")?;
        if let Some(secure) = self.secure {
            writeln!(out, "            wss://{}/", reachable(secure))?;
        }
        writeln!(out, "  Senders   {}", self.public_url)?;
        writeln!(out, "  Storage   {}", self.storage)?;
        if let Some(ca) = &self.ca {
            writeln!(out, "  Local CA  {}", ca.display())?;
        }
        let pushbell = own_command();
        let trust = self
            .ca
            .as_deref()
            .map(|ca| format!(" --ca {}", quoted(ca)))
            .unwrap_or_default();
        writeln!(out, "\nTry these next, each in its own terminal:\n")?;
        writeln!(out, "  {pushbell} listen --server {plain}{trust}")?;
        writeln!(out, "  {pushbell} send subscription.json hello{trust}\n")
    }
}

/// The host and port at which this machine reaches a listener.
pub(super) fn reachable(address: SocketAddr) -> String {
    match address.ip().is_unspecified() {
        true => format!("localhost:{}", address.port()),
        false => address.to_string(),
    }
}
