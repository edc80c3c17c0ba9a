//! Keeps a host name that comes to resolve to another client's address from joining or swapping their units.

use crate::ClientName;
use serde::{Deserialize, Serialize};
use std::{
    collections::{HashMap, HashSet},
    net::IpAddr,
};

/// The names and addresses of each client that had a unit in the last table. Empty if that named no host.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct KnownHosts(pub Vec<Vec<ClientName>>);

/// A host name resolves to an address that `owner` had.
#[derive(Clone, Debug)]
pub(crate) struct Dispute {
    pub address: IpAddr,
    pub owner: ClientName,
}

/// [`KnownHosts`], arranged for looking up.
pub(crate) struct HostIndex<'a> {
    pub by_host: HashMap<&'a str, &'a [ClientName]>,
    owners: HashMap<IpAddr, &'a ClientName>,
}

impl HostIndex<'_> {
    /// Some if `host` has moved to an `address` that another client had. A host's first address is never disputed.
    pub fn dispute(&self, host: &str, address: IpAddr) -> Option<Dispute> {
        let names: &[ClientName] = self.by_host.get(host)?;
        let owner: &ClientName = self.owners.get(&address)?;
        let has_moved: bool =
            names.iter().any(is_address) && !names.contains(&ClientName::Address(address));
        has_moved.then(|| Dispute { address, owner: owner.clone() })
    }
}

pub(crate) const fn is_address(name: &ClientName) -> bool {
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
                    (ClientName::Host(host), _) => {
                        index.by_host.insert(host, names);
                    }
                    (ClientName::Address(address), Some(owner)) => {
                        index.owners.insert(*address, owner);
                    }
                    _ => {}
                }
            }
        }
        index
    }

    /// Forgets the addresses of `host`, so that its next ones are accepted.
    pub fn accept(&mut self, host: &ClientName) {
        for names in self.0.iter_mut().filter(|names| names.contains(host)) {
            names.retain(|name| !is_address(name));
        }
    }
}
