//! Where a sleeping device can be reached inside its carrier's network.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;

use crate::Form;

/// What is wrong with a wake-up address. Each message says how to fix it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each message documents its variant")]
pub enum AddressError {
    #[error("mcc and mnc must each have 1 to 3 digits")]
    Network,
    #[error("ip must be an IPv4 or IPv6 address")]
    Ip,
    #[error("port must be a number from 1 to 65535")]
    Port,
    #[error("protocol must be udp or tcp")]
    Transport,
}

/// A mobile network's country code and network code.
#[derive(Clone, Debug)]
pub struct NetworkCode {
    mcc: String,
    mnc: String,
}

impl NetworkCode {
    /// Reads the fields `mcc` and `mnc`.
    pub fn from_form(form: &Form) -> Result<Self, AddressError> {
        let is_code =
            |code: &&str| (1..=3).contains(&code.len()) && code.bytes().all(|b| b.is_ascii_digit());
        let code = |name| {
            form.get(name)
                .filter(is_code)
                .map(str::to_owned)
                .ok_or(AddressError::Network)
        };
        Ok(Self {
            mcc: code("mcc")?,
            mnc: code("mnc")?,
        })
    }
}

/// Leading zeros do not count, since a client that sends JSON numbers has lost them.
impl PartialEq for NetworkCode {
    fn eq(&self, other: &Self) -> bool {
        let same = |a: &str, b: &str| a.trim_start_matches('0') == b.trim_start_matches('0');
        same(&self.mcc, &other.mcc) && same(&self.mnc, &other.mnc)
    }
}

impl Eq for NetworkCode {}

/// Writes the form fields that `from_form` reads.
impl fmt::Display for NetworkCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "mcc={}&mnc={}", self.mcc, self.mnc)
    }
}

/// The address at which a device claims to listen. Trust it only if a [`Coverage`] covers it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Address {
    /// The mobile network that the device is in.
    pub network: NetworkCode,
    /// The device's address inside that network.
    pub socket: SocketAddr,
    /// Whether the device expects a TCP connection rather than a UDP datagram.
    pub tcp: bool,
}

impl Address {
    /// Reads the fields `mcc`, `mnc`, `ip`, `port` and, optionally, `protocol`.
    pub fn from_form(form: &Form) -> Result<Self, AddressError> {
        let network = NetworkCode::from_form(form)?;
        let ip: IpAddr = form
            .get("ip")
            .and_then(|ip| ip.parse().ok())
            .ok_or(AddressError::Ip)?;
        let port = form
            .get("port")
            .and_then(|port| port.parse().ok())
            .filter(|&port| port != 0);
        let tcp = match form
            .get("protocol")
            .unwrap_or("udp")
            .to_ascii_lowercase()
            .as_str()
        {
            "udp" => false,
            "tcp" => true,
            _ => return Err(AddressError::Transport),
        };
        // An IPv4-mapped IPv6 address must be checked against the IPv4 ranges.
        let socket = SocketAddr::new(ip.to_canonical(), port.ok_or(AddressError::Port)?);
        Ok(Self {
            network,
            socket,
            tcp,
        })
    }
}

/// Writes the form fields that `from_form` reads.
impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (ip, port) = (self.socket.ip(), self.socket.port());
        let protocol = if self.tcp { "tcp" } else { "udp" };
        write!(
            f,
            "ip={ip}&port={port}&{}&protocol={protocol}",
            self.network
        )
    }
}

/// A mobile network, and the only addresses in it that may be contacted.
#[derive(Clone, Debug)]
pub struct Coverage {
    network: NetworkCode,
    ranges: Vec<IpNet>,
}

impl Coverage {
    /// Covers `ranges` in `network`.
    pub fn new(network: NetworkCode, ranges: Vec<IpNet>) -> Self {
        Self { network, ranges }
    }

    /// The network's codes, as the operator spelt them.
    pub fn network(&self) -> &NetworkCode {
        &self.network
    }

    /// Whether `address` may be contacted. Devices choose their own address, so only this check
    /// stops them from directing traffic at other hosts.
    pub fn covers(&self, address: &Address) -> bool {
        let ip = address.socket.ip();
        let is_one_host = !ip.is_multicast() && !ip.is_unspecified();
        is_one_host
            && address.network == self.network
            && self.ranges.iter().any(|range| range.contains(&ip))
    }
}
