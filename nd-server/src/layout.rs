//! The table as the data path sees it: machines, and their units with the stores open.

use crate::{local::LocalDevice, search::Reserved};
use nd_base::{Sectors, Stamp, UnitName};
use partition_table::{Disk, Footprint};
use std::collections::{BTreeMap, HashMap};
use std::{net::IpAddr, sync::Arc};
use store::Store;

/// Never changed once the server has it: a change of table makes a new one.
#[derive(Clone, Debug, Default)]
pub struct Layout {
    pub stamp: Stamp,
    pub serving: bool,
    pub public: BTreeMap<UnitName, Unit>,
    /// Empty where there is no search path.
    pub reserved: Vec<Reserved>,
    clients: Vec<Client>,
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

impl Place {
    pub fn on(disk: &Disk, start: Sectors, size: Sectors) -> Self {
        let disk = match *disk {
            Disk::File { filesystem, inode } => DiskId { device: filesystem, inode },
            Disk::Block { number } => DiskId { device: number, inode: 0 },
            Disk::Missing(_) => return Self::default(),
        };
        Self { disk, start, size }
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
        stamp: Stamp,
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
        Self { stamp, serving, public, reserved: Vec::new(), clients, by_address, by_name, by_mac }
    }

    pub fn reserves(&self, footprint: &Footprint) -> bool {
        self.reserved.iter().any(|reserved| reserved.meets(footprint))
    }

    pub fn client_at(&self, address: IpAddr) -> Option<&Client> {
        self.clients.get(*self.by_address.get(&address.to_canonical())?)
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

    /// What `name` means to `client`, or to a machine that is in no table.
    pub fn unit<'a>(&'a self, client: Option<&'a Client>, name: UnitName) -> Option<&'a Unit> {
        if name.is_public() { self.public.get(&name) } else { client?.units.get(&name) }
    }
}
