//! The configuration of one network interface.

use std::net::Ipv4Addr;

use smoltcp::wire::Ipv4Cidr;

use super::services::Services;

/// What `ip=` or a DHCP lease gives an interface.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Settings {
    /// The machine's address, with the length of its subnet's prefix.
    pub address: Ipv4Cidr,
    /// The router for the default route.
    pub gateway: Option<Ipv4Addr>,
    /// In bytes. With `None` the interface keeps its own.
    pub mtu: Option<u16>,
    /// The name that the DHCP server gave the machine.
    pub host_name: Option<String>,
    /// The name servers, time servers and domains that came with the address.
    pub services: Services,
}

impl Settings {
    /// Settings with an address and nothing else.
    pub fn new(address: Ipv4Cidr) -> Self {
        Self { address, gateway: None, mtu: None, host_name: None, services: Services::default() }
    }
}
