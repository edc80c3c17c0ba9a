//! Which connections are served, and by which poll group.

use nd_sys::interfaces::interface_index;
use nix::ifaddrs::{InterfaceAddress, getifaddrs};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::IpAddr;

/// Whether `local` is an address of one of `interfaces`. Empty means all.
pub(super) fn is_on(interfaces: &[u32], local: IpAddr) -> bool {
    let is_served =
        |name: &str| interface_index(name).is_ok_and(|index| interfaces.contains(&index));
    interfaces.is_empty()
        || getifaddrs()
            .into_iter()
            .flatten()
            .any(|entry| ip_of(&entry) == Some(local) && is_served(&entry.interface_name))
}

fn ip_of(entry: &InterfaceAddress) -> Option<IpAddr> {
    let address = entry.address?;
    match address.as_sockaddr_in() {
        Some(v4) => Some(v4.ip().into()),
        None => Some(address.as_sockaddr_in6()?.ip().into()),
    }
}

/// The poll group for a connection from `peer`, which is the same for every connection from one address.
pub(super) fn group_of(peer: IpAddr, groups: usize) -> usize {
    (BuildHasherDefault::<DefaultHasher>::new().hash_one(peer) % groups as u64) as usize
}
