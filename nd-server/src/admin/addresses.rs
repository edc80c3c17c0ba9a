//! What the server knows that bears on the addresses which its DHCP gives out.

use super::Admin;
use crate::backends::images::ImageError;
use nd_base::UnitName;
use nd_boot::net::CloneOwners;
use partition_table::{Mac, Recipient, Subnet};
use std::net::{IpAddr, Ipv4Addr};

/// A line of `/proc/net/route`, whose numbers are the addresses' bytes in this machine's order.
fn parse_route(line: &str) -> Option<Subnet> {
    let fields: Vec<&str> = line.split_whitespace().collect();
    let number = |index: usize| u32::from_str_radix(fields.get(index)?, 16).ok();
    let network = Ipv4Addr::from(number(1)?.to_ne_bytes());
    Some(Subnet::around(network.into(), number(7)?.count_ones() as u8))
}

impl Admin {
    /// Those of the table's lines, and of the kernel's routes.
    pub(super) fn known_networks(&self) -> Vec<Subnet> {
        let routes: String = std::fs::read_to_string("/proc/net/route").unwrap_or_default();
        let mut networks: Vec<Subnet> = routes.lines().filter_map(parse_route).collect();
        for line in &self.current().resolved.clones {
            if let Recipient::Subnet(subnet) = line.recipient {
                networks.push(subnet);
            }
        }
        networks
    }

    pub(super) fn owners_of_clones(&self) -> CloneOwners {
        let mut owners = CloneOwners::default();
        for machine in self.backends.images.machines() {
            let macs = machine.macs.iter().filter_map(|mac| mac.parse::<Mac>().ok());
            owners.macs.extend(macs.map(|mac| mac.0));
            if let Some(IpAddr::V4(address)) = machine.address.filter(|_| machine.macs.is_empty()) {
                owners.addresses.insert(address);
            }
        }
        owners
    }

    /// Forgets a machine and frees its leases. `client` may also be the address or MAC of a mere lease.
    pub(super) fn forget_with_address(&self, client: &str) -> Result<String, ImageError> {
        let Some(leases) = self.leases.get() else { return self.forget(client) };
        let layout = self.layout();
        let names: Vec<String> = self.names_of(&layout, client).unwrap_or_default();
        let has_clones: bool = self.backends.images.outage().is_some()
            || self.backends.images.owner(&layout, &names, UnitName::ROOT).is_some();
        let before: CloneOwners = self.owners_of_clones();
        let forgotten: Result<String, ImageError> = self.forget(client);
        if forgotten.is_err() && has_clones {
            return forgotten;
        }
        let after: CloneOwners = self.owners_of_clones();
        let is_its_lease = |address: Ipv4Addr, mac: [u8; 6]| {
            let is_meant: bool = if has_clones {
                before.include(mac, address)
            } else {
                names.contains(&address.to_string()) || names.contains(&Mac(mac).to_string())
            };
            is_meant && !after.include(mac, address)
        };
        let news: String = match leases.free(is_its_lease) {
            Ok(freed) if freed.is_empty() => return forgotten,
            Ok(freed) => {
                let freed: Vec<String> = freed.iter().map(ToString::to_string).collect();
                format!("DHCP may give {} to another machine", freed.join(" and "))
            }
            Err(error) if forgotten.is_ok() => {
                format!(
                    "it keeps its address, since leases.json cannot be saved ({error}): forget that later"
                )
            }
            Err(error) => {
                return Err(ImageError::Refused(format!(
                    "cannot save leases.json ({error}): make room in the state folder"
                )));
            }
        };
        Ok(forgotten.map_or(news.clone(), |done| format!("{done}\n{news}")))
    }
}
