//! The protocols that lead to the units.

pub mod classic;
pub(crate) mod listening;
pub mod nbd;
pub mod nd;
pub(crate) mod nvme;
pub(crate) mod rnbd;
mod stream;

use crate::io::door::Door;
use nd_base::Transport;
use nd_sys::interfaces::interface_index;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::{IpAddr, SocketAddr};

/// A transport that is listening.
pub(crate) struct Listening {
    pub transport: Transport,
    /// For people.
    pub address: String,
    /// 0 where it has none.
    pub port: u16,
    /// Each with the number of the group that is to run it.
    pub doors: Vec<(usize, Box<dyn Door>)>,
}

impl Listening {
    /// `doors` has one for each group, in order.
    fn in_every_group(
        transport: Transport,
        address: SocketAddr,
        doors: Vec<Box<dyn Door>>,
    ) -> Self {
        Self {
            transport,
            address: address.to_string(),
            port: address.port(),
            doors: doors.into_iter().enumerate().collect(),
        }
    }
}

/// Whether `local` is an address of one of `interfaces`. Empty means all.
fn is_on(interfaces: &[u32], local: IpAddr) -> bool {
    interfaces.is_empty()
        || nix::ifaddrs::getifaddrs().into_iter().flatten().any(|entry| {
            let v4 =
                entry.address.and_then(|address| Some(IpAddr::V4(address.as_sockaddr_in()?.ip())));
            let v6 =
                entry.address.and_then(|address| Some(IpAddr::V6(address.as_sockaddr_in6()?.ip())));
            v4.or(v6) == Some(local)
                && interface_index(&entry.interface_name)
                    .is_ok_and(|index| interfaces.contains(&index))
        })
}

/// The same for every connection from one address.
fn group_of(peer: IpAddr, groups: usize) -> usize {
    (BuildHasherDefault::<DefaultHasher>::new().hash_one(peer) % groups as u64) as usize
}
