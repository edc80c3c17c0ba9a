//! What is remembered of every unit, across versions and removed lines: its disk, its place and its sectors.

mod disks;
mod hosts;
mod owners;
mod reuse;

use crate::known_hosts::KnownHosts;
use crate::{
    ClientName, Device, DeviceIdentity, Disk, DiskIdentity, Extent, Machine, Offset, Resolved,
    Unit, clients::Clients,
};
use nd_base::{Sectors, UnitName};
use owners::{Medium, Owners};
use serde::{Deserialize, Serialize};
use std::{
    collections::HashMap,
    path::{Path, PathBuf},
};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Inventory {
    /// None is ever removed, since `owners` refers to them by index.
    entries: Vec<Entry>,
    owners: Owners,
    pub hosts: KnownHosts,
    /// It came from a copy or a backup, so units that it does not know may have been served.
    pub is_incomplete: bool,
}

/// One unit, as the last table that had it left it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Entry {
    /// The client as the line named it, then its addresses and MACs. Empty for a public unit.
    client: Vec<ClientName>,
    unit: UnitName,
    path: PathBuf,
    extent: Option<Extent>,
    /// What `path` must find. `None` until it has first found something.
    identity: Option<DeviceIdentity>,
    /// The folder that held a public unit's file.
    folder: Option<DiskIdentity>,
    epoch: u64,
    /// Its index among the units of the last table, if that had it.
    position: Option<usize>,
    /// The disk that this process has open for it. Device numbers do not outlast a boot, so it is not stored.
    #[serde(skip)]
    open: Option<Disk>,
}

impl Entry {
    fn new(client: Vec<ClientName>, unit: UnitName, path: &Path, extent: Option<Extent>) -> Self {
        Self {
            client,
            unit,
            path: path.into(),
            extent,
            identity: None,
            folder: None,
            epoch: 0,
            position: None,
            open: None,
        }
    }

    fn title(&self) -> String {
        match self.client.first() {
            Some(client) => format!("{} of {client}", self.unit),
            None => self.unit.to_string(),
        }
    }

    /// Which of `clients` had it. A host name counts for more than a MAC, and a MAC for more than an address.
    fn client_among(&self, clients: &Clients) -> Option<usize> {
        let first: &ClientName = self.client.first()?;
        let is_host: bool = matches!(first, ClientName::Host(_));
        if is_host && let Some(client) = clients.find(first) {
            return Some(client);
        }
        let mut macs = self.client.iter().filter(|name| matches!(name, ClientName::Mac(_)));
        if let Some(client) = macs.find_map(|mac| clients.find(mac)) {
            return Some(client);
        }
        let client: usize = self.client.iter().find_map(|name| clients.find(name))?;
        // Another host has been given its address.
        let is_another: bool = is_host && matches!(clients.list[client].name, ClientName::Host(_));
        (!is_another).then_some(client)
    }
}

impl Unit {
    /// The disk that it is on, or should be on, and the sector of it where its device starts.
    fn medium(&self) -> (Medium, u64) {
        Medium::of(&self.user.path, self.identity.as_ref().or(self.remembered.expected.as_ref()))
    }
}

impl Inventory {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Enters a unit that was served before there was an inventory.
    pub fn import(&mut self, client: &[ClientName], unit: UnitName, path: &Path, extent: Extent) {
        if !unit.is_public() {
            let sectors = extent.offset.0..extent.end().0;
            self.owners.assign(Medium::Path(path.into()), sectors, Some(self.entries.len()));
        }
        self.hosts.import(client);
        self.entries.push(Entry::new(client.into(), unit, path, Some(extent)));
    }

    /// Gives each of `units` its entry, if it has one.
    pub fn look_up(&self, units: &mut [Unit], clients: &Clients) {
        let by_key: HashMap<(Option<usize>, UnitName), usize> = self.by_key(clients);
        for unit in units {
            unit.remembered.entry = by_key.get(&(unit.client, unit.user.unit)).copied();
            unit.epoch = self.entry_of(unit).map_or(0, |entry| entry.epoch);
        }
    }

    /// The index of the entry for each unit of `clients`, and each public unit.
    fn by_key(&self, clients: &Clients) -> HashMap<(Option<usize>, UnitName), usize> {
        let mut by_key: HashMap<(Option<usize>, UnitName), usize> = HashMap::new();
        for (index, entry) in self.entries.iter().enumerate() {
            let client: Option<usize> = entry.client_among(clients);
            if client.is_some() || entry.client.is_empty() {
                let best: &mut usize = by_key.entry((client, entry.unit)).or_insert(index);
                // Clients that have been joined have an entry each. That of the latest line counts.
                if entry.position >= self.entries[*best].position {
                    *best = index;
                }
            }
        }
        by_key
    }

    fn entry_of(&self, unit: &Unit) -> Option<&Entry> {
        self.entries.get(unit.remembered.entry?)
    }

    /// For each of `units` that is `auto`, its earlier offset on its device.
    pub fn offsets(&self, units: &[Unit], machine: &mut dyn Machine) -> Vec<Option<Sectors>> {
        let mut devices: HashMap<&Path, Option<Device>> = HashMap::new();
        let mut offset = |unit: &Unit| {
            let entry: &Entry = self.entry_of(unit).filter(|_| unit.user.offset == Offset::Auto)?;
            let offset: Sectors = entry.extent?.offset;
            if entry.path == unit.user.path {
                return Some(offset);
            }
            if let Some(then) = entry.identity.as_ref().filter(|then| then.disk.is_unique()) {
                return then.at(offset).offset_in(unit.identity.as_ref()?);
            }
            let then =
                devices.entry(&entry.path).or_insert_with(|| machine.device(&entry.path).ok());
            then.as_ref()?.offset_in(offset, unit.device.as_ref()?)
        };
        units.iter().map(&mut offset).collect()
    }

    /// The inventory once `resolved` is the table.
    pub fn updated(&self, resolved: &Resolved) -> Self {
        let mut next: Self = self.clone();
        let by_key: HashMap<(Option<usize>, UnitName), usize> = self.by_key(&resolved.clients);
        for entry in &mut next.entries {
            entry.position = None;
            entry.open = None;
        }
        for (position, unit) in resolved.units.iter().enumerate() {
            let known: Option<&usize> = by_key.get(&(unit.client, unit.user.unit));
            let index: usize = known.copied().unwrap_or(next.entries.len());
            let entry: Entry = Entry {
                position: Some(position),
                ..entry_for(unit, self.entries.get(index), &resolved.clients)
            };
            match next.entries.get_mut(index) {
                Some(earlier) => *earlier = entry,
                None => next.entries.push(entry),
            }
            if let (None, Some(extent)) = (&unit.offline, unit.extent) {
                let (medium, start) = unit.medium();
                next.owners.identify(&unit.user.path, &medium, start);
                let owner: Option<usize> = (!unit.user.unit.is_public()).then_some(index);
                next.owners.assign(medium, extent.shifted(start), owner);
            }
        }
        next.hosts = self.hosts.updated(resolved);
        next
    }
}

fn entry_for(unit: &Unit, earlier: Option<&Entry>, clients: &Clients) -> Entry {
    let is_same_path = |entry: &&Entry| entry.path == unit.user.path;
    let extent: Option<Extent> =
        unit.extent.or(earlier.filter(is_same_path).and_then(|e| e.extent));
    Entry {
        identity: unit.identity.clone().or_else(|| unit.remembered.expected.clone()),
        folder: unit.remembered.folder.clone(),
        epoch: unit.epoch,
        open: unit.device.clone().filter(|_| unit.offline.is_none()).map(|device| device.disk),
        ..Entry::new(unit.client_names(clients), unit.user.unit, &unit.user.path, extent)
    }
}
