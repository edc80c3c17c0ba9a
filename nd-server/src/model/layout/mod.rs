//! The table as the data path sees it: machines, and their units with the stores open.

pub use super::unit::{DiskId, Place, Reserved, Unit};

use super::progress::Progress;
use super::request::Identity;
use backend::{Backend, SizeQuery};
use nd_base::{Sectors, TableVersion, UnitName};
use nd_proto::extended::Key;
use partition_table::{ClientName, Footprint, Mac, Subnet};
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::{net::IpAddr, sync::Arc};

pub mod backend;

/// Every machine and its units. It never changes once the server has it: a change of table makes a new one.
#[derive(Clone, Debug, Default)]
pub struct Layout {
    /// The table's version.
    pub stamp: TableVersion,
    /// False after `soff`, when every open waits.
    pub serving: bool,
    /// The read-only units that all machines share.
    pub public: BTreeMap<UnitName, Unit>,
    /// The bytes that no open by path may reach. Empty where nothing is opened by path.
    pub reserved: Vec<Reserved>,
    /// In the order in which they are asked. With none, each unit is just its `store`.
    pub backends: Vec<Arc<dyn Backend>>,
    /// How far each machine has got in its boot. All of a server's layouts share it.
    pub progress: Arc<Progress>,
    /// The key that each of these addresses must prove.
    pub keys: HashMap<IpAddr, Key>,
    clients: Vec<Client>,
    /// Each stands for every machine there that no line names. It has no name or address of its own.
    subnets: HashMap<Subnet, Client>,
    prefixes: BTreeSet<u8>,
    by_address: HashMap<IpAddr, usize>,
    by_name: HashMap<Arc<str>, usize>,
    by_mac: HashMap<[u8; 6], usize>,
}

/// A machine of the table.
#[derive(Clone, Debug, Default)]
pub struct Client {
    /// Unique in the layout. A client that changes its name has its open units taken away.
    pub name: Arc<str>,
    /// Empty while its host name does not resolve.
    pub addresses: Vec<IpAddr>,
    /// From its `ether` lines.
    pub macs: Vec<[u8; 6]>,
    /// Sun's MAXPACKS: the packets in a window of a classic read.
    pub max_packets: Option<u8>,
    /// What it must call itself on NVMe.
    pub host_nqn: Option<String>,
    /// Its private units.
    pub units: BTreeMap<UnitName, Unit>,
}

impl Client {
    /// Its name, its addresses and its MACs, in that order.
    pub fn names(&self) -> Vec<String> {
        let addresses = self.addresses.iter().map(ToString::to_string);
        let macs = self.macs.iter().map(|mac| Mac(*mac).to_string());
        [self.name.to_string()].into_iter().chain(addresses).chain(macs).collect()
    }
}

impl Layout {
    /// A layout with no backend, key or subnet.
    pub fn new(
        stamp: TableVersion,
        serving: bool,
        clients: Vec<Client>,
        public: BTreeMap<UnitName, Unit>,
    ) -> Self {
        let numbered = || clients.iter().enumerate();
        let by_name = numbered().map(|(index, client)| (client.name.clone(), index)).collect();
        let by_address = numbered()
            .flat_map(|(index, client)| {
                client.addresses.iter().map(move |address| (address.to_canonical(), index))
            })
            .collect();
        let by_mac = numbered()
            .flat_map(|(index, client)| client.macs.iter().map(move |mac| (*mac, index)))
            .collect();
        Self { stamp, serving, public, clients, by_address, by_name, by_mac, ..Self::default() }
    }

    /// Gives these units to every machine of each subnet, but for those that a narrower line gives it.
    pub fn cover(&mut self, subnets: HashMap<Subnet, BTreeMap<UnitName, Unit>>) {
        self.prefixes = subnets.keys().map(|subnet| subnet.prefix()).collect();
        let inherit = |units: &mut BTreeMap<UnitName, Unit>, address: IpAddr, longest: u8| {
            let around = self
                .prefixes
                .range(..=longest)
                .rev()
                .map(|prefix| Subnet::around(address, *prefix));
            for (name, unit) in around.filter_map(|subnet| subnets.get(&subnet)).flatten() {
                units.entry(*name).or_insert_with(|| unit.clone());
            }
        };
        for Client { addresses, units, .. } in &mut self.clients {
            for address in addresses {
                inherit(units, *address, u8::MAX);
            }
        }
        for subnet in subnets.keys() {
            let units = &mut self.subnets.entry(*subnet).or_default().units;
            inherit(units, subnet.network(), subnet.prefix());
        }
    }

    /// `client` is an index of [`Self::clients`], or None for a public unit.
    pub fn unit_mut(&mut self, client: Option<usize>, name: UnitName) -> Option<&mut Unit> {
        self.units_mut(client)?.get_mut(&name)
    }

    /// `client` is an index of [`Self::clients`], or None for the public units.
    pub fn units_mut(&mut self, client: Option<usize>) -> Option<&mut BTreeMap<UnitName, Unit>> {
        match client {
            Some(index) => Some(&mut self.clients.get_mut(index)?.units),
            None => Some(&mut self.public),
        }
    }

    /// Gives a unit to the machine at `addresses`, whether or not a line names it. False if it has that unit already.
    pub fn give(&mut self, client: &str, addresses: &[IpAddr], name: UnitName, unit: Unit) -> bool {
        let named = addresses
            .iter()
            .find_map(|address| self.by_address.get(address))
            .or(self.by_name.get(client))
            .copied();
        let index = named.unwrap_or_else(|| {
            // A subnet's machine keeps the name that its clones go by.
            let covered = addresses.iter().find_map(|address| {
                Some((address.to_string(), self.client_at(*address)?.units.clone()))
            });
            let (client, units) = covered.unwrap_or((client.into(), BTreeMap::new()));
            self.by_name.insert(client.as_str().into(), self.clients.len());
            self.by_address.extend(addresses.iter().map(|address| (*address, self.clients.len())));
            self.clients.push(Client {
                name: client.into(),
                addresses: addresses.into(),
                units,
                ..Client::default()
            });
            self.clients.len() - 1
        });
        let is_free = !self.clients[index].units.contains_key(&name);
        self.clients[index].units.entry(name).or_insert(unit);
        is_free
    }

    /// Whether a subnet line covers any address of `network`.
    pub fn covers_part_of(&self, network: Subnet) -> bool {
        self.subnets.keys().any(|subnet| subnet.meets(network))
    }

    /// Whether `footprint` may reach bytes that only the table may give out.
    pub fn reserves(&self, footprint: &Footprint) -> bool {
        self.reserved.iter().any(|reserved| reserved.meets(footprint))
    }

    /// The machine at `address`, or else the narrowest subnet that covers it.
    pub fn client_at(&self, address: IpAddr) -> Option<&Client> {
        self.named_client_at(address).or_else(|| {
            self.prefixes
                .iter()
                .rev()
                .find_map(|prefix| self.subnets.get(&Subnet::around(address, *prefix)))
        })
    }

    /// Leaves out the machines that only a subnet covers.
    pub fn named_client_at(&self, address: IpAddr) -> Option<&Client> {
        self.clients.get(*self.by_address.get(&address.to_canonical())?)
    }

    /// The key that `peer` must prove, if it has one.
    pub fn key_of(&self, peer: IpAddr) -> Option<Key> {
        self.keys.get(&peer.to_canonical()).copied()
    }

    /// The machines that lines name, in the order of the table.
    pub fn clients(&self) -> &[Client] {
        &self.clients
    }

    /// The table's name for the machine, or its address.
    pub fn name_of(&self, peer: IpAddr) -> Arc<str> {
        self.named_client_at(peer)
            .map_or_else(|| peer.to_string().into(), |client| client.name.clone())
    }

    /// All that the machine goes by, its main name first.
    pub fn names_of(&self, peer: IpAddr) -> Vec<String> {
        self.named_client_at(peer).map_or_else(|| vec![peer.to_string()], Client::names)
    }

    /// The size of `unit` to this machine, or to one opener of it. None while it is offline.
    pub fn size_of(
        &self,
        peer: IpAddr,
        name: UnitName,
        unit: &Unit,
        identity: Option<Identity>,
    ) -> Option<Sectors> {
        let query = SizeQuery { layout: self, peer, name, unit, identity };
        let mut size: Option<Sectors> = unit.store.is_some().then_some(unit.place.size);
        for backend in &self.backends {
            size = backend.size(&query, size);
        }
        size
    }

    /// Whether the unit is read-only to a client that knows of no other server.
    pub fn is_read_only_alone(&self, peer: IpAddr, name: UnitName) -> bool {
        let unit: Option<&Unit> = self.unit(self.client_at(peer), name);
        name.is_public() || unit.is_some_and(|unit| unit.is_read_only_alone)
    }

    /// The machine that an `ether` line gives this MAC.
    pub fn client_with(&self, mac: [u8; 6]) -> Option<&Client> {
        self.clients.get(*self.by_mac.get(&mac)?)
    }

    /// Every unit, with its client's name, which is empty for a public one.
    pub fn units(&self) -> impl Iterator<Item = (&str, UnitName, &Unit)> {
        let owners = self
            .clients
            .iter()
            .map(|client| (&*client.name, &client.units))
            .chain([("", &self.public)]);
        owners
            .flat_map(|(client, units)| units.iter().map(move |(name, unit)| (client, *name, unit)))
    }

    /// The machine whose [`Client::name`] this is.
    pub fn client_named(&self, name: &str) -> Option<&Client> {
        self.clients.get(*self.by_name.get(name)?)
    }

    /// The client that goes by this host name, address or MAC, or the subnet that covers it.
    pub fn client_called(&self, name: &str) -> Option<&Client> {
        match name.parse() {
            Ok(ClientName::Address(address)) => self.client_at(address),
            Ok(ClientName::Mac(mac)) => self.client_with(mac.0),
            _ => self.client_named(name),
        }
    }

    /// What `name` means to `client`, or to a machine that is in no table.
    pub fn unit<'a>(&'a self, client: Option<&'a Client>, name: UnitName) -> Option<&'a Unit> {
        if name.is_public() { self.public.get(&name) } else { client?.units.get(&name) }
    }
}
