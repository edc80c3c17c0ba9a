//! Where units have been placed, so that none moves under a running client.

use crate::{
    ClientName, Device, DeviceIdentity, Extent, Findings, Machine, Resolved, Standing, Unit,
    clients::Clients, inventory::Inventory,
};
use nd_base::{Sectors, UnitName};
use serde::{Deserialize, Serialize};
use std::{
    collections::{HashMap, HashSet},
    path::{Path, PathBuf},
};

/// The last place of each unit that was served under one version, whether or not it is still in the table, and
/// what is remembered of units under any version.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    version: u32,
    units: Vec<Placement>,
    #[serde(default, rename = "ledger")]
    inventory: Inventory,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Placement {
    /// The client as the line named it, then its addresses and MACs. Empty for a public unit.
    client: Vec<ClientName>,
    unit: UnitName,
    device: PathBuf,
    offset: Sectors,
    size: Sectors,
    /// It is a leg of a mirror. A leg may move, since it is then rebuilt from the others.
    #[serde(default)]
    is_leg: bool,
    #[serde(default)]
    identity: Option<DeviceIdentity>,
    /// Device numbers do not outlast a boot, so this is not stored.
    #[serde(skip)]
    seen: Option<Device>,
}

type Key = (Option<usize>, UnitName);

fn key(unit: &Unit) -> Key {
    (unit.client, unit.user.unit)
}

impl Placement {
    fn of(unit: &Unit, clients: &Clients) -> Option<Self> {
        let Extent { offset, size } = unit.extent?;

        Some(Self {
            client: unit.client_names(clients),
            unit: unit.user.unit,
            device: unit.user.path.clone(),
            offset,
            size,
            seen: unit.device.clone(),
            identity: unit.identity.clone(),
            is_leg: !unit.user.mirror.is_empty(),
        })
    }

    /// Which unit it is among `clients`, who may be named otherwise than they were.
    fn key(&self, clients: &Clients) -> Option<Key> {
        if self.client.is_empty() {
            return Some((None, self.unit));
        }
        self.client
            .iter()
            .find_map(|name| clients.find(name))
            .map(|client| (Some(client), self.unit))
    }

    /// Where it starts on the device that `unit` names, if it is there at all.
    fn offset_on(&self, unit: &Unit, devices: &mut Devices<'_>) -> Option<Sectors> {
        let same_path = self.device == unit.user.path;
        let Some(now) = &unit.device else { return same_path.then_some(self.offset) };
        // A public image may be swapped for a new file. A client's own disk may not.
        if same_path && self.unit.is_public() {
            return Some(self.offset);
        }
        if let Some((then, found)) = self.identity.as_ref().zip(unit.identity.as_ref())
            && then.disk.is_unique()
            && (then.disk == found.disk || self.seen.is_none())
        {
            return then.at(self.offset).offset_in(found);
        }
        if same_path && self.seen.is_none() {
            return Some(self.offset);
        }
        self.seen.clone().or_else(|| devices.find(&self.device))?.offset_in(self.offset, now)
    }
}

/// Probes each path once.
struct Devices<'a> {
    machine: &'a mut dyn Machine,
    known: HashMap<PathBuf, Option<Device>>,
}

impl Devices<'_> {
    fn find(&mut self, path: &Path) -> Option<Device> {
        self.known.entry(path.into()).or_insert_with(|| self.machine.device(path).ok()).clone()
    }
}

impl History {
    /// Each unit's path and extent, and the device that the path named then, where this process saw it.
    pub fn places(&self) -> impl Iterator<Item = (&Path, Extent, Option<&Device>)> {
        self.units.iter().map(|Placement { device, offset, size, seen, .. }| {
            (device.as_path(), Extent { offset: *offset, size: *size }, seen.as_ref())
        })
    }

    pub(crate) const fn inventory(&self) -> &Inventory {
        &self.inventory
    }

    /// Completes a history that was stored before disks had identities. Those are learned as the disks are seen.
    pub fn upgrade(&mut self) {
        if self.inventory.is_empty() {
            for old in &self.units {
                let extent: Extent = Extent { offset: old.offset, size: old.size };
                self.inventory.import(&old.client, old.unit, &old.device, extent);
            }
        }
    }

    /// Notes that this history was copied or restored, and may lack units. From now on `auto` gives a new unit only
    /// sectors that are blank.
    pub const fn mark_incomplete(&mut self) {
        self.inventory.is_incomplete = true;
    }

    /// The history once `resolved` has been served. A new version forgets the places of the old one.
    pub fn after_serving(&self, resolved: &Resolved) -> Self {
        let version: u32 = resolved.settled.version;
        let kept: &[Placement] = if version == self.version { &self.units } else { &[] };
        let units: Vec<Placement> = Self::updated(kept, resolved, |unit| unit.offline.is_none());
        Self { version, units, inventory: self.inventory.updated(resolved) }
    }

    /// The history once `resolved` is the table, without its having been served.
    pub fn after_loading(&self, resolved: &Resolved) -> Self {
        let inventory: Inventory = self.inventory.updated(resolved);
        Self { version: self.version, units: self.units.clone(), inventory }
    }

    /// The history with all that `resolved` has placed, served or not.
    pub fn with_places_of(&self, resolved: &Resolved) -> Self {
        let units: Vec<Placement> = Self::updated(&self.units, resolved, |_| true);
        Self { version: self.version, units, inventory: self.inventory.updated(resolved) }
    }

    /// Takes the disks that `units` of `resolved` have found in place of their own, and gives each a new epoch.
    pub fn accept_disks(&mut self, resolved: &Resolved, units: &[&Unit]) {
        let mut units: Vec<Unit> = units.iter().copied().cloned().collect();
        self.inventory.look_up(&mut units, &resolved.clients);
        for unit in &units {
            self.inventory.accept(unit);
        }
        // Their clients start afresh, so these units may now move.
        let keys: HashSet<Key> = units.iter().map(key).collect();
        self.units.retain(|old| old.key(&resolved.clients).is_none_or(|key| !keys.contains(&key)));
    }

    /// Forgets the addresses of `host`, so that whatever it resolves to next is accepted.
    pub fn accept_host(&mut self, host: &ClientName) {
        self.inventory.hosts.accept(host);
    }

    fn updated(
        earlier: &[Placement],
        resolved: &Resolved,
        counts: impl Fn(&Unit) -> bool,
    ) -> Vec<Placement> {
        let placed = || resolved.units.iter().filter(|unit| unit.extent.is_some() && counts(unit));
        let keys: HashSet<Key> = placed().map(key).collect();
        let is_outdated =
            |old: &Placement| old.key(&resolved.clients).is_some_and(|key| keys.contains(&key));
        let kept = earlier.iter().filter(|old| !is_outdated(old)).cloned();
        let new = placed().filter_map(|unit| Placement::of(unit, &resolved.clients));
        kept.chain(new).collect()
    }

    /// Several placements have one key where clients have been joined.
    fn by_key(&self, clients: &Clients) -> HashMap<Key, Vec<&Placement>> {
        let mut placements: HashMap<_, Vec<_>> = HashMap::new();
        for placement in &self.units {
            if let Some(key) = placement.key(clients) {
                placements.entry(key).or_default().push(placement);
            }
        }
        placements
    }

    /// Fails each unit that has moved or shrunk, unless the version has changed. A unit whose line's standing is at
    /// least `excused` goes offline instead.
    pub fn check_moves(
        &self,
        resolved: &mut Resolved,
        excused: Option<Standing>,
        machine: &mut dyn Machine,
        findings: &mut Findings,
    ) {
        if resolved.settled.version != self.version {
            return;
        }
        let placements = self.by_key(&resolved.clients);
        let mut devices = Devices { machine, known: HashMap::new() };
        for clone in resolved.clones.iter().filter(|clone| clone.client.is_some()) {
            if let Some(old) =
                placements.get(&(clone.client, clone.unit)).and_then(|old| old.first())
                && (clone.is_new || excused.is_none())
            {
                findings.error(&clone.origin, format!(
                    "{}: it would move from {} to a clone: choose another unit, or raise the version with it (`version {}`), which makes running clients reboot",
                    clone.title(), old.device.display(), self.version.wrapping_add(1)
                ));
            }
        }
        for unit in &mut resolved.units {
            let Some(extent) = unit.extent else { continue };
            let mut change = |old: &Placement| {
                let was = Extent { offset: old.offset, size: old.size };
                let from = old.device.display();
                let to = unit.user.path.display();
                match old.offset_on(unit, &mut devices) {
                    None if old.device == unit.user.path => Some(format!(
                        "it would move, since {to} is no longer the file or disk that was served"
                    )),
                    offset if offset != Some(extent.offset) => {
                        Some(format!("it would move from {was} of {from} to {extent} of {to}"))
                    }
                    _ => (extent.size < old.size).then(|| {
                        format!("it would shrink from {} sectors to {}", old.size, extent.size)
                    }),
                }
            };
            let earlier = placements
                .get(&key(unit))
                .into_iter()
                .flatten()
                .filter(|old| !old.is_leg || unit.user.mirror.is_empty());
            let Some(change) = earlier.copied().find_map(&mut change) else { continue };
            let problem = format!(
                "{change}: put it back, or raise the version with it (`version {}`), which makes running clients reboot",
                self.version.wrapping_add(1)
            );
            match excused {
                Some(excused) => unit.fail(excused, problem, findings),
                None => findings.error(&unit.origin, format!("{}: {problem}", unit.user.title())),
            }
        }
    }
}
