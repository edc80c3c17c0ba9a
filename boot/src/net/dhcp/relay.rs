//! The network behind a relay, which does not say what its netmask is.

use std::net::Ipv4Addr;

use super::Subnet;
use crate::net::AddressRange;

/// A wider network is taken for a site of many rooms.
const SHORTEST_PREFIX: u8 = 22;

/// What is known of the network on which a relay has the address `relay`.
pub struct RelayHints<'a> {
    pub relay: Ipv4Addr,
    pub ranges: &'a [AddressRange],
    /// Of the networks round the relay that the site knows of.
    pub prefixes: &'a [u8],
    /// The table's addresses for the machine that asks.
    pub listed: &'a [Ipv4Addr],
    /// The server's own addresses, which are not behind a relay.
    pub own: &'a [Subnet],
}

impl RelayHints<'_> {
    /// The network that a range states, or else the narrowest known one that has addresses to give.
    pub fn network(&self) -> Option<Subnet> {
        for range in self.ranges {
            let stated = range.prefix.map(|prefix| Subnet::new(self.relay, prefix));
            if let Some(subnet) = stated.filter(|subnet| range.is_within(*subnet)) {
                return Some(subnet);
            }
        }
        let known = self.prefixes.iter().map(|prefix| Subnet::new(self.relay, *prefix));
        known.filter(|subnet| self.is_plausible(*subnet)).max_by_key(|subnet| subnet.prefix())
    }

    fn is_plausible(&self, subnet: Subnet) -> bool {
        let has_addresses: bool = if self.listed.is_empty() {
            self.ranges.iter().any(|range| range.is_within(subnet))
        } else {
            self.listed.iter().any(|address| subnet.contains(*address))
        };
        has_addresses
            && (SHORTEST_PREFIX..=30).contains(&subnet.prefix())
            && !self.own.iter().any(|own| subnet.contains(own.address))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn prefix_for(range: &str, prefixes: &[u8]) -> Option<u8> {
        let hints = RelayHints {
            relay: Ipv4Addr::new(10, 1, 1, 1),
            ranges: &[range.parse().unwrap()],
            prefixes,
            listed: &[],
            own: &[Subnet::new(Ipv4Addr::new(10, 1, 2, 1), 24)],
        };
        hints.network().map(Subnet::prefix)
    }

    #[test]
    fn a_stated_prefix_wins_and_then_the_narrowest_network_that_holds_a_range() {
        assert_eq!(prefix_for("10.1.1.20-10.1.1.30/25", &[26]), Some(25));
        assert_eq!(prefix_for("10.1.1.200-10.1.1.210/26", &[]), None);
        assert_eq!(prefix_for("10.1.1.20-10.1.1.30", &[24, 26, 28]), Some(26));
        assert_eq!(prefix_for("10.1.0.20-10.1.1.30", &[23]), Some(23));
        assert_eq!(prefix_for("10.1.1.20-10.1.1.30", &[8, 22]), None);
    }
}
