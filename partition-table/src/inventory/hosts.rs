//! Records which addresses each host name had in the last table.

use crate::known_hosts::{HostIndex, KnownHosts, is_address};
use crate::{Client, ClientName, Resolved};
use std::collections::{HashMap, HashSet};

impl KnownHosts {
    /// A host that does not resolve keeps the addresses that it had.
    pub fn updated(&self, resolved: &Resolved) -> Self {
        let hosts: HashMap<usize, Vec<ClientName>> = resolved.clients.hosts();
        if hosts.is_empty() {
            return Self::default();
        }
        let earlier: HostIndex<'_> = self.index(&HashSet::new());
        let with_units = resolved.units.iter().filter_map(|unit| unit.client);
        let with_clones = resolved.clones.iter().filter_map(|clone| clone.client);
        let served: HashSet<usize> = with_units.chain(with_clones).collect();
        let names_of = |(index, client): (usize, &Client)| {
            let mut names: Vec<ClientName> = hosts.get(&index).cloned().unwrap_or_default();
            names.extend(client.macs.iter().copied().map(ClientName::Mac));
            let mut addresses: Vec<ClientName> =
                client.addresses.iter().copied().map(ClientName::Address).collect();
            for host in &client.unresolved {
                let had = earlier.by_host.get(host.as_str()).copied().unwrap_or_default();
                addresses.extend(had.iter().filter(|name| is_address(name)).cloned());
            }
            addresses.sort();
            addresses.dedup();
            names.extend(addresses);
            names
        };
        let clients = resolved.clients().iter().enumerate();
        Self(clients.filter(|(index, _)| served.contains(index)).map(names_of).collect())
    }
}
