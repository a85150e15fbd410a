//! The limits on connections in all, and on each address's connections and rate.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::{Arc, Once};

use axum::http::HeaderMap;
use governor::{DefaultKeyedRateLimiter, Quota};
use ipnet::IpNet;
use parking_lot::Mutex;
use pushbell_store::CreationLimit;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// File descriptors reserved for the database and the listeners.
const SPARE_DESCRIPTORS: u64 = 64;
const FORWARDING_HEADERS: [&str; 3] = ["x-forwarded-for", "forwarded", "x-real-ip"];

/// For the limits per address, 0 means none.
#[derive(Default)]
pub(crate) struct ConnectionLimits {
    pub(crate) connections: u32,
    /// The budget for input that connections have begun and not finished.
    pub(crate) unfinished_bytes: Option<usize>,
    pub(crate) connections_per_address: u32,
    pub(crate) rate_per_address: u32,
    /// New devices and groups an hour.
    pub(crate) creations_per_address: u32,
    pub(crate) trusted_proxies: Vec<IpNet>,
    /// Whether each connection from a trusted proxy starts with a PROXY header.
    pub(crate) proxy_protocol: bool,
    /// Addresses that have no limits of their own.
    pub(crate) exempt: Vec<IpNet>,
}

/// The key for the limits per address: an IPv4 address, or an IPv6 /64, which is one subscriber's.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Client(IpAddr);

pub(super) struct Admission {
    limits: ConnectionLimits,
    permits: Arc<Semaphore>,
    permits_set_by: &'static str,
    connections: Mutex<HashMap<Client, u32>>,
    rates: Option<DefaultKeyedRateLimiter<Client>>,
    creations: Option<DefaultKeyedRateLimiter<Client>>,
    proxy_warning: Once,
}

/// Counts as one of a client's connections until it is dropped.
pub(super) struct AddressPermit(Arc<Admission>, Client);

/// Counts an admitted connection against the limits until it is dropped, also after an upgrade to a
/// WebSocket.
pub(super) struct ConnectionPermit {
    admission: Arc<Admission>,
    peer: Peer,
    /// Behind a proxy, this is acquired once the connection belongs to one client: at its PROXY header or
    /// its WebSocket upgrade.
    address_permit: Mutex<Option<AddressPermit>>,
    _total_permit: OwnedSemaphorePermit,
}

#[derive(Clone, Copy)]
enum Peer {
    /// A trusted proxy, which names each request's client in `X-Forwarded-For`.
    Proxy,
    Limited(Client),
    Exempt,
}

impl Admission {
    pub(super) fn new(limits: ConnectionLimits) -> Self {
        let rate = NonZeroU32::new(limits.rate_per_address);
        let creations = NonZeroU32::new(limits.creations_per_address);
        let (permits, permits_set_by) = connection_capacity(limits.connections);
        Self {
            permits: Semaphore::new(permits).into(),
            permits_set_by,
            connections: Mutex::default(),
            rates: rate.map(|rate| DefaultKeyedRateLimiter::keyed(Quota::per_second(rate))),
            creations: creations.map(|rate| DefaultKeyedRateLimiter::keyed(Quota::per_hour(rate))),
            proxy_warning: Once::new(),
            limits,
        }
    }

    /// The error names the limit that was reached. A peer with no address is on a Unix socket, which only a
    /// proxy would use.
    pub(super) fn admit(
        self: &Arc<Self>,
        address: Option<IpAddr>,
    ) -> Result<ConnectionPermit, &'static str> {
        let total_permit = self.permits.clone().try_acquire_owned();
        let mut permit = ConnectionPermit {
            admission: self.clone(),
            peer: Peer::Proxy,
            address_permit: Mutex::default(),
            _total_permit: total_permit.map_err(|_| self.permits_set_by)?,
        };
        match address.as_ref().map(IpAddr::to_canonical) {
            Some(address) if address.is_loopback() && !self.trusts(address) => {
                permit.peer = Peer::Exempt
            }
            Some(address) => permit.assign(address)?,
            None => {}
        }
        Ok(permit)
    }

    pub(super) fn forget_idle(&self) {
        for rates in self.rates.iter().chain(&self.creations) {
            rates.retain_recent();
            rates.shrink_to_fit();
        }
    }

    /// `None` if the address is exempt.
    fn client_at(&self, address: IpAddr) -> Option<Client> {
        let is_exempt = self
            .limits
            .exempt
            .iter()
            .any(|range| range.contains(&address));
        (!is_exempt).then(|| Client::at(address))
    }

    /// Each proxy appends the address that it saw, so the client is the last entry that is not a trusted
    /// proxy. The client may have forged the entries before it.
    fn forwarded_client(&self, headers: &HeaderMap) -> Option<Client> {
        let lines = headers.get_all("x-forwarded-for").into_iter().rev();
        let hops = lines.flat_map(|line| line.as_bytes().rsplit(|&byte| byte == b','));
        let mut client = None;
        for hop in hops.map_while(address) {
            client = self.client_at(hop);
            if client.is_none() || !self.trusts(hop) {
                break;
            }
        }
        client
    }

    fn trusts(&self, address: IpAddr) -> bool {
        self.limits
            .trusted_proxies
            .iter()
            .any(|range| range.contains(&address))
    }

    fn is_within_rate(&self, client: Client) -> bool {
        self.rates
            .as_ref()
            .is_none_or(|rates| rates.check_key(&client).is_ok())
    }

    fn acquire_address_permit(self: &Arc<Self>, client: Client) -> Option<AddressPermit> {
        let (mut connections, limit) =
            (self.connections.lock(), self.limits.connections_per_address);
        let count = connections.entry(client).or_default();
        (limit == 0 || *count < limit).then(|| {
            *count += 1;
            AddressPermit(self.clone(), client)
        })
    }
}

impl ConnectionPermit {
    pub(super) fn expects_proxy_header(&self) -> bool {
        self.admission.limits.proxy_protocol && matches!(self.peer, Peer::Proxy)
    }

    /// Counts the connection as one from `address`. The error names the limit that was reached.
    pub(super) fn assign(&mut self, address: IpAddr) -> Result<(), &'static str> {
        let (admission, address) = (&self.admission, address.to_canonical());
        self.peer = match admission.client_at(address) {
            _ if admission.trusts(address) => Peer::Proxy,
            None => Peer::Exempt,
            Some(client) if !admission.is_within_rate(client) => return Err("--max-address-rate"),
            Some(client) => {
                *self.address_permit.get_mut() = Some(
                    admission
                        .acquire_address_permit(client)
                        .ok_or("--max-address-connections")?,
                );
                Peer::Limited(client)
            }
        };
        Ok(())
    }

    /// Warns once of a proxy that the operator seems to have forgotten to name.
    pub(super) fn warn_of_untrusted_proxy(&self, headers: &HeaderMap, peer: Option<SocketAddr>) {
        let Admission {
            limits,
            proxy_warning,
            ..
        } = &*self.admission;
        let has_limits =
            limits.connections_per_address | limits.rate_per_address | limits.creations_per_address
                > 0;
        if has_limits
            && !proxy_warning.is_completed()
            && let Some(header) = FORWARDING_HEADERS
                .into_iter()
                .find(|name| headers.contains_key(*name))
            && let Some(peer) = peer.map(|peer| peer.ip().to_canonical())
            && !self.admission.trusts(peer)
        {
            proxy_warning.call_once(|| {
                tracing::warn!(
                    header,
                    "{peer} forwards requests, but is not a trusted proxy, so the limits per address do not \
                     apply to its clients one by one. If it is your proxy, add --trusted-proxy {peer}"
                );
            });
        }
    }

    /// The limit on what the client may create. Behind a proxy, `headers` name the client.
    pub(super) fn creation_limit(&self, headers: &HeaderMap) -> Option<CreationLimit> {
        let client = match self.peer {
            Peer::Exempt => None,
            Peer::Limited(client) => Some(client),
            Peer::Proxy => self.admission.forwarded_client(headers),
        }?;
        let admission = self.admission.clone();
        Some(CreationLimit::new(move || {
            let creations = admission.creations.as_ref();
            creations.is_none_or(|creations| creations.check_key(&client).is_ok())
        }))
    }

    /// Whether a request on this connection is within its client's limits.
    pub(super) fn allows(&self, headers: &HeaderMap) -> bool {
        let admission = &self.admission;
        match self.peer {
            Peer::Exempt => return true,
            Peer::Limited(client) => return admission.is_within_rate(client),
            Peer::Proxy => {}
        }
        let Some(client) = admission.forwarded_client(headers) else {
            return true;
        };
        let take_address_permit = || {
            let mut address_permit = self.address_permit.lock();
            *address_permit = None;
            *address_permit = admission.acquire_address_permit(client);
            address_permit.is_some()
        };
        admission.is_within_rate(client)
            && (!headers.contains_key("sec-websocket-key") || take_address_permit())
    }
}

impl Drop for AddressPermit {
    fn drop(&mut self) {
        let mut connections = self.0.connections.lock();
        match connections.get_mut(&self.1) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = connections.remove(&self.1),
        }
    }
}

impl Client {
    fn at(address: IpAddr) -> Self {
        Self(match address {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            v4 => v4,
        })
    }
}

/// Some proxies add the port.
fn address(hop: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(hop).ok()?.trim();
    let address = text
        .parse()
        .or_else(|_| text.parse().map(|with_port: SocketAddr| with_port.ip()));
    address.ok().as_ref().map(IpAddr::to_canonical)
}

/// Raises the soft limit on open files, usually 1,024, to the hard limit. Returns how many connections are
/// allowed, and the name of the limit that decides it.
fn connection_capacity(connections: u32) -> (usize, &'static str) {
    let descriptors = rlimit::increase_nofile_limit(u64::MAX).unwrap_or(u64::MAX);
    let available = descriptors.saturating_sub(SPARE_DESCRIPTORS).max(1);
    match available < connections.into() {
        true => (available as usize, "the hard limit on open files"),
        false => (connections as usize, "--max-connections"),
    }
}

/// The stories in `tests/` can connect only from loopback.
#[cfg(test)]
mod tests {
    use super::*;

    fn admission(connections_per_address: u32, rate_per_address: u32) -> Arc<Admission> {
        let trusted_proxies = vec!["10.0.0.0/8".parse().unwrap()];
        Admission::new(ConnectionLimits {
            connections: 100,
            connections_per_address,
            rate_per_address,
            trusted_proxies,
            ..Default::default()
        })
        .into()
    }

    #[test]
    fn an_address_gets_its_share_of_connections_however_it_is_spelt() {
        let admission = admission(1, 0);
        let admit = |address: &str| admission.admit(Some(address.parse().unwrap()));
        for (first, second) in [
            ("192.0.2.1", "::ffff:192.0.2.1"),
            ("2001:db8::1", "2001:db8::ffff:2"),
        ] {
            let held = admit(first).unwrap();
            assert_eq!(admit(second).err(), Some("--max-address-connections"));
            drop(held);
            admit(second).unwrap();
        }
        assert!(admission.connections.lock().is_empty());
        let spared = ["127.0.0.1", "::1", "::ffff:127.0.0.1", "10.0.0.1"].repeat(2);
        assert!(
            Vec::from_iter(spared.into_iter().map(admit))
                .iter()
                .all(Result::is_ok)
        );
    }

    #[test]
    fn an_untrusted_peer_cannot_name_another_client() {
        let permit = admission(0, 1).admit(Some([192, 0, 2, 1].into())).unwrap();
        let as_another = |n| {
            HeaderMap::from_iter([(
                "x-forwarded-for".parse().unwrap(),
                format!("203.0.113.{n}").parse().unwrap(),
            )])
        };
        assert!(!(0..100).all(|n| permit.allows(&as_another(n))));
    }
}
