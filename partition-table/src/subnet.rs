//! A range of addresses, as in `192.0.2.0/24`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::{fmt, str::FromStr};

/// A network address and the length of its prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Subnet {
    prefix: u8,
    network: IpAddr,
}

impl Subnet {
    /// The subnet of `prefix` bits that holds `address`. A prefix that is too long means the address alone.
    pub fn around(address: IpAddr, prefix: u8) -> Self {
        let mask = !u128::MAX.checked_shr(prefix.into()).unwrap_or(0);
        let network = match address.to_canonical() {
            IpAddr::V4(v4) => Ipv4Addr::from_bits(v4.to_bits() & (mask >> 96) as u32).into(),
            IpAddr::V6(v6) => Ipv6Addr::from_bits(v6.to_bits() & mask).into(),
        };
        Self { prefix, network }
    }

    /// Its lowest address.
    pub fn network(self) -> IpAddr {
        self.network
    }

    /// How many leading bits its addresses share.
    pub fn prefix(self) -> u8 {
        self.prefix
    }

    /// Whether `address` is in it, even if written as an IPv4-mapped IPv6 address.
    pub fn contains(self, address: IpAddr) -> bool {
        Self::around(address, self.prefix) == self
    }

    /// Whether the two have an address in common.
    pub fn meets(self, other: Self) -> bool {
        self.contains(other.network) || other.contains(self.network)
    }
}

impl FromStr for Subnet {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = || {
            let (address, prefix) = text.split_once('/')?;
            let address: IpAddr = address.parse().ok()?;
            let prefix: u8 = prefix.parse().ok()?;
            let lengths = if address.is_ipv4() { 8..=32 } else { 32..=128 };
            (lengths.contains(&prefix) && address == address.to_canonical())
                .then(|| Self::around(address, prefix))
        };
        parse().ok_or_else(|| {
            format!("{text:?} is not a subnet: write one such as 192.0.2.0/24, no wider than /8, or /32 in IPv6")
        })
    }
}

impl fmt::Display for Subnet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.network, self.prefix)
    }
}
