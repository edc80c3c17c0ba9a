//! Keeps a host name that comes to resolve to another client's address from joining or swapping their units.

use crate::{Client, ClientName, Resolved};
use serde::{Deserialize, Serialize};
use std::{
    collections::{HashMap, HashSet},
    net::IpAddr,
};

/// The names and addresses of each client that had a unit in the last table. Empty if that named no host.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct KnownHosts(Vec<Vec<ClientName>>);

/// A host name resolves to an address that `owner` had.
#[derive(Clone, Debug)]
pub(crate) struct Dispute {
    pub address: IpAddr,
    pub owner: ClientName,
}

/// [`KnownHosts`], arranged for looking up.
pub(crate) struct HostIndex<'a> {
    by_host: HashMap<&'a str, &'a [ClientName]>,
    owners: HashMap<IpAddr, &'a ClientName>,
}

impl HostIndex<'_> {
    /// A host that has never had an address is believed.
    pub fn dispute(&self, host: &str, address: IpAddr) -> Option<Dispute> {
        let names: &[ClientName] = self.by_host.get(host)?;
        let owner: &ClientName = self.owners.get(&address)?;
        let has_moved: bool =
            names.iter().any(is_address) && !names.contains(&ClientName::Address(address));
        has_moved.then(|| Dispute { address, owner: owner.clone() })
    }
}

const fn is_address(name: &ClientName) -> bool {
    matches!(name, ClientName::Address(_))
}

impl KnownHosts {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn import(&mut self, names: &[ClientName]) {
        self.0.push(names.into());
    }

    /// An address is its client's for as long as one of that client's names is `in_table`.
    pub fn index(&self, in_table: &HashSet<ClientName>) -> HostIndex<'_> {
        let mut index: HostIndex<'_> =
            HostIndex { by_host: HashMap::new(), owners: HashMap::new() };
        for names in &self.0 {
            let owner: Option<&ClientName> = names.iter().find(|name| in_table.contains(name));
            for name in names {
                match (name, owner) {
                    (ClientName::Host(host), _) => drop(index.by_host.insert(host, names)),
                    (ClientName::Address(address), Some(owner)) => {
                        index.owners.insert(*address, owner);
                    }
                    _ => {}
                }
            }
        }
        index
    }

    /// Forgets the addresses of `host`, so that its next ones are believed.
    pub fn accept(&mut self, host: &ClientName) {
        for names in self.0.iter_mut().filter(|names| names.contains(host)) {
            names.retain(|name| !is_address(name));
        }
    }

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
