//! The table as the data path sees it: machines, and their units with the stores open.

use crate::backends::images::{Library, Opener};
use crate::backends::local::LocalDevice;
use crate::model::pooled::{Annexes, Pooled};
use crate::model::progress::Progress;
use crate::model::request::Identity;
use nd_base::{Sectors, TableVersion, UnitName};
use nd_proto::extended::Key;
use partition_table::Extent;
use partition_table::{ClientName, Disk, Footprint, Mac, Subnet, Template};
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::PathBuf;
use std::{net::IpAddr, sync::Arc};
use store::Store;

/// Never changed once the server has it: a change of table makes a new one.
#[derive(Clone, Debug, Default)]
pub struct Layout {
    pub stamp: TableVersion,
    pub serving: bool,
    pub public: BTreeMap<UnitName, Unit>,
    /// Empty where there is no search path.
    pub reserved: Vec<Reserved>,
    /// Has the bytes of every unit that is [`Kept`].
    pub library: Option<Arc<Library>>,
    pub progress: Arc<Progress>,
    /// What each of these addresses must prove.
    pub keys: HashMap<IpAddr, Key>,
    pub annexes: Option<Arc<dyn Annexes>>,
    clients: Vec<Client>,
    /// Each stands for every machine there that no line names. It has no name or address of its own.
    subnets: HashMap<Subnet, Client>,
    prefixes: BTreeSet<u8>,
    by_address: HashMap<IpAddr, usize>,
    by_name: HashMap<Arc<str>, usize>,
    by_mac: HashMap<[u8; 6], usize>,
}

#[derive(Clone, Debug, Default)]
pub struct Client {
    /// Unique in the layout. A client that changes its name has its open units taken away.
    pub name: Arc<str>,
    pub addresses: Vec<IpAddr>,
    pub macs: Vec<[u8; 6]>,
    /// Sun's MAXPACKS: the packets in a window of a classic read.
    pub max_packets: Option<u8>,
    /// What it must call itself on NVMe.
    pub host_nqn: Option<String>,
    pub units: BTreeMap<UnitName, Unit>,
}

#[derive(Clone, Debug, Default)]
pub struct Unit {
    pub place: Place,
    /// Just this unit's bytes. None while it is offline: opens then wait for a layout that has it.
    pub store: Option<Arc<dyn Store>>,
    /// Every write is durable before it is acknowledged.
    pub sync: bool,
    /// None where there is no search path, or its device is missing.
    pub footprint: Option<Footprint>,
    /// Its `/dev/ndlN`, where it has one.
    pub local: Option<Arc<LocalDevice>>,
    pub kept: Option<Kept>,
    /// The most room that a clone may take.
    pub quota: Option<Sectors>,
    /// Changes when another disk is accepted in place of its own. Nobody may resume across a change.
    pub epoch: u64,
    /// Where it lives on several servers. `store` is then only for those who know of this one alone.
    pub pooled: Option<Arc<dyn Pooled>>,
}

/// A unit whose bytes the library chooses at each open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kept {
    /// Where it also `has_line`, the rest of the [`Unit`] describes that live device.
    Published {
        has_line: bool,
    },
    Own(Template),
}

/// Bytes that only the table may give out.
#[derive(Clone, Debug)]
pub struct Reserved {
    /// Looked at again for each open, since a missing device may have appeared, or a new file taken the name.
    pub path: PathBuf,
    /// None means all of it.
    pub extent: Option<Extent>,
    /// Where they were when the table last changed.
    pub footprint: Option<Footprint>,
}

impl Reserved {
    pub fn meets(&self, other: &Footprint) -> bool {
        self.footprint.as_ref().is_some_and(|footprint| footprint.meets(other))
    }
}

/// Where a unit's bytes are. An open unit outlives a change of table if it keeps its disk and start and does not shrink.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Place {
    pub disk: DiskId,
    /// From the start of the whole disk, also where the table names a partition.
    pub start: Sectors,
    pub size: Sectors,
}

/// The same for every name of one file or disk, while the server runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct DiskId {
    pub device: u64,
    /// 0 for a block device.
    pub inode: u64,
}

impl DiskId {
    /// The `device` of the library's files. No real device has this number.
    pub const LIBRARY: u64 = u64::MAX;
    const CEPH: u64 = u64::MAX - 1;
    const ELSEWHERE: u64 = u64::MAX - 2;
}

impl Client {
    pub fn names(&self) -> Vec<String> {
        let addresses = self.addresses.iter().map(ToString::to_string);
        let macs = self.macs.iter().map(|mac| Mac(*mac).to_string());
        [self.name.to_string()].into_iter().chain(addresses).chain(macs).collect()
    }
}

impl Unit {
    /// None unless it is a clone or swap.
    pub fn template(&self) -> Option<Template> {
        match self.kept? {
            Kept::Own(template) => Some(template),
            Kept::Published { .. } => None,
        }
    }

    /// Whether a `user` line gives it a device.
    pub fn has_line(&self) -> bool {
        matches!(self.kept, None | Some(Kept::Published { has_line: true }))
    }
}

impl Place {
    pub fn on(disk: &Disk, start: Sectors, size: Sectors) -> Self {
        let disk = match *disk {
            Disk::File { filesystem, inode } => DiskId { device: filesystem, inode },
            Disk::Block { number } => DiskId { device: number, inode: 0 },
            Disk::Ceph { id } => DiskId { device: DiskId::CEPH, inode: id },
            Disk::Missing(_) => return Self::default(),
        };
        Self { disk, start, size }
    }

    /// For what has no one place here. It overlaps only another with the same `id`.
    pub const fn elsewhere(id: u64, size: Sectors) -> Self {
        Self { disk: DiskId { device: DiskId::ELSEWHERE, inode: id }, start: Sectors(0), size }
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        let end = |place: &Self| place.start.0.saturating_add(place.size.0);
        self.disk == other.disk && self.start.0 < end(other) && other.start.0 < end(self)
    }

    /// Whether every byte of `earlier` is still where it was.
    pub fn keeps(&self, earlier: &Self) -> bool {
        self.disk == earlier.disk && self.start == earlier.start && self.size >= earlier.size
    }
}

impl Layout {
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
            addresses.iter().for_each(|address| inherit(units, *address, u8::MAX));
        }
        for subnet in subnets.keys() {
            let units = &mut self.subnets.entry(*subnet).or_default().units;
            inherit(units, subnet.network(), subnet.prefix());
        }
    }

    /// `client` is an index of [`Self::clients`], or None for a public unit.
    pub fn unit_mut(&mut self, client: Option<usize>, name: UnitName) -> Option<&mut Unit> {
        client
            .map_or(Some(&mut self.public), |index| Some(&mut self.clients.get_mut(index)?.units))?
            .get_mut(&name)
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

    pub fn covers_part_of(&self, network: Subnet) -> bool {
        self.subnets.keys().any(|subnet| subnet.meets(network))
    }

    pub fn reserves(&self, footprint: &Footprint) -> bool {
        self.reserved.iter().any(|reserved| reserved.meets(footprint))
    }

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

    pub fn key_of(&self, peer: IpAddr) -> Option<Key> {
        self.keys.get(&peer.to_canonical()).copied()
    }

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
        let opener = identity.map(Opener::from);
        if unit.kept.is_some()
            && self.library.as_ref().is_some_and(|library| library.is_offline(name))
        {
            return None;
        }
        let kept = unit.kept.zip(self.library.as_ref()).and_then(|(kept, library)| match kept {
            Kept::Published { .. } => library.public_size(&self.names_of(peer), name, opener),
            Kept::Own(template) => library.overlay_size(self, peer, name, template),
        });
        kept.map(Sectors::within).or(unit.store.as_ref().map(|_| unit.place.size))
    }

    /// To a client that knows of no other server.
    pub fn is_read_only_alone(&self, peer: IpAddr, name: UnitName) -> bool {
        let pooled = self.unit(self.client_at(peer), name).and_then(|unit| unit.pooled.as_ref());
        name.is_public() || pooled.is_some_and(|pooled| !pooled.is_writable_alone())
    }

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
