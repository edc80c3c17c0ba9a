//! The setting that says whether, and where, a service listens.

use std::net::{Ipv6Addr, SocketAddr};

/// Whether a service listens, and where.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Listen {
    /// It does not listen.
    Off,
    /// It listens at its default address.
    On,
    /// It listens at this address.
    At(SocketAddr),
}

impl Listen {
    /// Where to listen, for a service whose default is `default_port` on every address. None if it is off.
    pub fn address(self, default_port: u16) -> Option<SocketAddr> {
        match self {
            Self::Off => None,
            Self::On => Some((Ipv6Addr::UNSPECIFIED, default_port).into()),
            Self::At(address) => Some(address),
        }
    }
}
