//! The servers that a URL lists.

use std::fmt;
use std::net::IpAddr;

use tokio::net::lookup_host;

use crate::Error;
use crate::candidates::PreferredIndex;
use crate::logins::StalledLogins;
use crate::parameters::Parameters;

const DEFAULT_PORT: u16 = 5432;
/// Where builds of libpq look for a socket if no host is given.
const SOCKET_FOLDERS: [&str; 3] = ["/var/run/postgresql", "/private/tmp", "/tmp"];

pub(crate) struct Host {
    /// A host name, an address, or the folder of a Unix socket.
    pub(crate) name: String,
    pub(crate) port: u16,
    hostaddr: Option<IpAddr>,
    pub(crate) preferred_address: PreferredIndex,
    pub(crate) stalled_logins: StalledLogins,
}

impl Host {
    pub(crate) fn take_all(parameters: &mut Parameters) -> Result<Vec<Self>, Error> {
        let [names, addresses, ports] = ["host", "hostaddr", "port"].map(|name| {
            let list = parameters.take(name);
            Vec::from_iter(
                list.iter()
                    .flat_map(|list| list.split(',').map(str::trim).map(String::from)),
            )
        });
        let count = names.len().max(addresses.len()).max(1);
        let fits = |list: &[String]| list.is_empty() || list.len() == count;
        if !(fits(&names) && fits(&addresses) && (fits(&ports) || ports.len() == 1)) {
            return Err(Error::new(
                "the URL needs one port and hostaddr for each host",
            ));
        }
        let host = |index: usize| {
            let [name, address, port] = [
                names.get(index),
                addresses.get(index),
                ports.get(index).or(ports.first()),
            ]
            .map(|item| item.filter(|item| !item.is_empty()));
            let port = port.map_or(Ok(DEFAULT_PORT), |port| port.parse());
            let port = port.map_err(|_| {
                Error::new(
                    "a port in the URL is not a number; percent-encode any sign in the password",
                )
            })?;
            let hostaddr = address.map(|address| address.parse()).transpose();
            Ok(Self {
                name: name
                    .or(address)
                    .cloned()
                    .unwrap_or_else(|| default_name(port)),
                port,
                hostaddr: hostaddr.map_err(|_| Error::new("hostaddr must be an IP address"))?,
                preferred_address: PreferredIndex::default(),
                stalled_logins: StalledLogins::default(),
            })
        };
        (0..count).map(host).collect()
    }

    /// Resolves the name on every call, since a failover may change its addresses. `None` stands
    /// for the Unix socket.
    pub(crate) async fn addresses(&self) -> Result<Vec<Option<IpAddr>>, Error> {
        if self.hostaddr.is_some() || self.is_socket() {
            return Ok(vec![self.hostaddr]);
        }
        let found = lookup_host((self.name.as_str(), self.port)).await;
        let found = found.map_err(|error| Error(format!("{self}: {error}")))?;
        let mut addresses = Vec::from_iter(found.map(|address| Some(address.ip())));
        // Resolvers shuffle addresses, and `preferred_address` is an index into this list.
        addresses.sort();
        addresses.dedup();
        self.stalled_logins.forget_all_but(&addresses);
        Ok(addresses)
    }

    fn is_socket(&self) -> bool {
        self.name.starts_with('/')
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.is_socket() {
            true => f.write_str(&socket_file(&self.name, self.port)),
            false => write!(f, "{} port {}", self.name, self.port),
        }
    }
}

fn default_name(port: u16) -> String {
    let has_socket = |folder: &&str| std::fs::exists(socket_file(folder, port)).unwrap_or(false);
    let folder = SOCKET_FOLDERS.into_iter().find(has_socket);
    folder.unwrap_or("localhost").to_owned()
}

fn socket_file(folder: &str, port: u16) -> String {
    format!("{folder}/.s.PGSQL.{port}")
}
