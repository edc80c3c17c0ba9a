//! The networks that this machine is on.

use crate::datagram::Route;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

/// The way to broadcast to `port` from each IPv4 address of each interface that is up, or of those named in `only`.
/// Loopback has no broadcast, so there it is the address itself.
pub fn broadcast_routes(only: &[String], port: u16) -> Vec<Route> {
    let mut routes: Vec<Route> = Vec::new();
    for interface in pnet_datalink::interfaces() {
        if interface.is_up() && (only.is_empty() || only.contains(&interface.name)) {
            for local in interface.ips.iter().map(|network| network.ip()).filter(IpAddr::is_ipv4) {
                let peer = SocketAddr::new(
                    if interface.is_loopback() { local } else { Ipv4Addr::BROADCAST.into() },
                    port,
                );
                routes.push(Route { peer, local: Some(local), interface: interface.index });
            }
        }
    }
    routes
}

/// This machine's addresses, apart from IPv6's link-local ones, which others cannot use without naming an interface.
pub fn own_addresses() -> Vec<IpAddr> {
    let networks = pnet_datalink::interfaces().into_iter().flat_map(|interface| interface.ips);
    networks
        .map(|network| network.ip())
        .filter(|address| !matches!(address, IpAddr::V6(v6) if v6.is_unicast_link_local()))
        .collect()
}

/// Whether `address` is reached with no router between. That includes network 0, where a Sun starts, since no router
/// forwards from it.
pub fn is_directly_attached(address: IpAddr) -> bool {
    matches!(address, IpAddr::V4(v4) if v4.octets()[0] == 0)
        || pnet_datalink::interfaces()
            .iter()
            .flat_map(|interface| &interface.ips)
            .any(|network| network.contains(address))
}

/// A name that no interface has. Its message lists the names that exist.
#[derive(Debug)]
pub struct NoSuchInterface(String);

impl std::fmt::Display for NoSuchInterface {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let names: Vec<String> =
            pnet_datalink::interfaces().into_iter().map(|interface| interface.name).collect();
        write!(
            f,
            "there is no interface {:?}: give --interface one of {}",
            self.0,
            names.join(", ")
        )
    }
}

impl std::error::Error for NoSuchInterface {}

/// The kernel's index of the interface called `name`.
pub fn interface_index(name: &str) -> Result<u32, NoSuchInterface> {
    nix::net::if_::if_nametoindex(name).map_err(|_| NoSuchInterface(name.into()))
}

/// One IPv4 address of an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attachment {
    /// The interface's index.
    pub interface: u32,
    /// The interface's Ethernet address, or zeros if it has none.
    pub mac: [u8; 6],
    /// This machine's address on the network.
    pub address: Ipv4Addr,
    /// The mask of that network.
    pub netmask: Ipv4Addr,
    /// Whether the interface is the loopback.
    pub is_loopback: bool,
}

impl Attachment {
    /// Whether `other` is on the same network.
    pub fn contains(&self, other: Ipv4Addr) -> bool {
        other & self.netmask == self.address & self.netmask
    }
}

/// Every IPv4 address of every interface, whether it is up or not.
pub fn attachments() -> Vec<Attachment> {
    let mut found: Vec<Attachment> = Vec::new();
    for interface in pnet_datalink::interfaces() {
        for network in &interface.ips {
            if let (IpAddr::V4(address), IpAddr::V4(netmask)) = (network.ip(), network.mask()) {
                found.push(Attachment {
                    interface: interface.index,
                    mac: interface.mac.unwrap_or_default().octets(),
                    address,
                    netmask,
                    is_loopback: interface.is_loopback(),
                });
            }
        }
    }
    found
}
