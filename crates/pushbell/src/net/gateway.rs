//! `--exempt-address gateway`.

use std::fs;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// The addresses of the default routes' gateways, on Linux. In a container, the connections that
/// Docker relays come from there.
pub(crate) fn gateways() -> Vec<IpAddr> {
    let table = |name| fs::read_to_string(format!("/proc/net/{name}")).unwrap_or_default();
    let (ipv4, ipv6) = (table("route"), table("ipv6_route"));
    let found = ipv4
        .lines()
        .filter_map(ipv4_gateway)
        .chain(ipv6.lines().filter_map(ipv6_gateway));
    found.filter(|address| !address.is_unspecified()).collect()
}

fn ipv4_gateway(route: &str) -> Option<IpAddr> {
    let [_device, "00000000", gateway, ..] = Vec::from_iter(route.split_whitespace())[..] else {
        return None;
    };
    Some(Ipv4Addr::from(u32::from_str_radix(gateway, 16).ok()?.to_ne_bytes()).into())
}

fn ipv6_gateway(route: &str) -> Option<IpAddr> {
    let [_destination, "00", _, _, gateway, ..] = Vec::from_iter(route.split_whitespace())[..]
    else {
        return None;
    };
    Some(Ipv6Addr::from_bits(u128::from_str_radix(gateway, 16).ok()?).into())
}
