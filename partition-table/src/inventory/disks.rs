//! Whether each unit's path still finds its disk.

use super::{Entry, Inventory, owners::Medium};
use crate::{DeviceIdentity, DiskIdentity, Findings, Machine, Mismatch, Standing, Unit, quote};
use std::{
    collections::{HashMap, HashSet},
    hash::{BuildHasher, RandomState},
    path::{Path, PathBuf},
};

impl Mismatch {
    fn explain(&self, unit: &Unit) -> String {
        let path: String = unit.user.path.display().to_string();
        let whose: String =
            self.owner.as_ref().map(|owner| format!(", which holds {owner}")).unwrap_or_default();
        let name: String = match &unit.user.client {
            Some(client) => format!("{client} {}", unit.user.unit.number()),
            None => quote(&path).to_string(),
        };
        format!(
            "{path} is another disk (expected {}; found {}{whose}): bring the right one back, or take this one with `ndctl accept {name}`",
            self.expected, self.found
        )
    }
}

/// The entries, arranged for the questions that are asked of every unit.
struct Index<'a> {
    inventory: &'a Inventory,
    /// The entry that says what each path should find: one of the last table, where there is one.
    by_path: HashMap<&'a Path, &'a Entry>,
    /// What the units of the last table had at their paths.
    current: HashSet<(&'a Path, &'a DeviceIdentity)>,
    /// The entries of private units.
    by_disk: HashMap<&'a DiskIdentity, Vec<&'a Entry>>,
    owners: HashMap<PathBuf, Option<&'a Entry>>,
}

impl<'a> Index<'a> {
    fn new(inventory: &'a Inventory) -> Self {
        let mut index: Self = Self {
            inventory,
            by_path: HashMap::new(),
            current: HashSet::new(),
            by_disk: HashMap::new(),
            owners: HashMap::new(),
        };
        for entry in &inventory.entries {
            let Some(identity) = &entry.identity else { continue };
            let known: &mut &Entry = index.by_path.entry(&entry.path).or_insert(entry);
            if entry.position.is_some() {
                *known = entry;
                index.current.insert((&entry.path, identity));
            }
            if !entry.unit.is_public() {
                index.by_disk.entry(&identity.disk).or_default().push(entry);
            }
        }
        index
    }

    /// A private unit that has had the disk which `path` finds, under another name.
    fn owner(&mut self, path: &Path, found: &DeviceIdentity) -> Option<&'a Entry> {
        *self.owners.entry(path.into()).or_insert_with(|| {
            let medium: Medium = Medium::Disk(found.disk.clone());
            let present = self.by_disk.get(&found.disk).into_iter().flatten().copied();
            let runs = self.inventory.owners.all(&medium);
            let past = runs.filter_map(|(_, owner)| self.inventory.entries.get(*owner));
            present.chain(past).find(|entry| entry.path != path)
        })
    }

    /// The entry that says what the unit's path should find, if any does.
    fn expectation(&mut self, unit: &Unit) -> Option<&'a Entry> {
        let path: &Path = &unit.user.path;
        let own: Option<&Entry> =
            self.inventory.entry_of(unit).filter(|own| own.identity.is_some());
        if own.is_some_and(|own| own.path == path) {
            return own;
        }
        let known: &Entry = self.by_path.get(path)?;
        let Some(found) = &unit.identity else { return known.position.map(|_| known) };
        let had: Option<&DeviceIdentity> = own.and_then(|own| own.identity.as_ref());
        let has_followed_its_disk: bool = had.is_some_and(|had| had.disk == found.disk);
        if has_followed_its_disk || self.current.contains(&(path, found)) {
            return None;
        }
        // A name that no line has used since is free for a new disk.
        (known.position.is_some() || self.owner(path, found).is_some()).then_some(known)
    }
}

/// Whether the unit's device is the one that `entry` had.
fn is_same(entry: &Entry, expected: &DeviceIdentity, unit: &Unit, found: &DeviceIdentity) -> bool {
    let Some((open, device)) = entry.open.as_ref().zip(unit.device.as_ref()) else {
        return expected == found;
    };
    match (&expected.disk, &found.disk) {
        // It may have grown.
        (DiskIdentity::Unlabelled { .. }, DiskIdentity::Unlabelled { .. }) => {
            *open == device.disk && expected.start == found.start
        }
        _ => expected == found && (found.disk.is_unique() || *open == device.disk),
    }
}

/// Not 0, and not one that a restored inventory could have given before.
fn new_epoch() -> u64 {
    RandomState::new().hash_one(()).max(1)
}

impl Inventory {
    /// Takes its device from each unit whose path finds another disk, which leaves it offline.
    pub fn check_disks(
        &self,
        units: &mut [Unit],
        machine: &mut dyn Machine,
        findings: &mut Findings,
    ) {
        let mut index: Index<'_> = Index::new(self);
        for unit in units.iter_mut().filter(|unit| !unit.replaced) {
            if unit.user.unit.is_public() {
                unit.remembered.folder = machine.folder_of_file(&unit.user.path);
            }
            let Some(entry) = index.expectation(unit) else { continue };
            let Some(expected) = &entry.identity else { continue };
            if let Some((found, device)) = unit.identity.clone().zip(unit.device.clone()) {
                if is_same(entry, expected, unit, &found) {
                    continue;
                }
                let owner: Option<&Entry> = index.owner(&unit.user.path, &found);
                // A public file may be swapped within its folder, for one that was never a client's.
                if entry.folder.is_some()
                    && entry.folder == unit.remembered.folder
                    && owner.is_none()
                {
                    unit.epoch = new_epoch();
                    continue;
                }
                let mismatch: Mismatch = Mismatch {
                    expected: expected.clone(),
                    found,
                    found_size: device.size,
                    owner: owner.map(Entry::title),
                };
                unit.fail(Standing::New, mismatch.explain(unit), findings);
                unit.mismatch = Some(mismatch);
                unit.device = None;
                unit.identity = None;
            }
            unit.remembered.expected = Some(expected.clone());
            unit.remembered.folder.clone_from(&entry.folder);
        }
    }

    /// Makes the disk that `unit` found its own. The unit has been [looked up](Self::look_up) in this inventory.
    pub fn accept(&mut self, unit: &Unit) {
        let Some(Mismatch { expected, found, .. }) = &unit.mismatch else { return };
        let Some(entry) = unit.remembered.entry.and_then(|index| self.entries.get_mut(index))
        else {
            return;
        };
        entry.identity = Some(found.clone());
        entry.open = None;
        entry.epoch = new_epoch();
        let (old, old_start) = Medium::of(&unit.user.path, Some(expected));
        let (new, new_start) = Medium::of(&unit.user.path, Some(found));
        // It may be a copy, with the bytes of removed units too.
        if self.owners.all(&new).next().is_none() {
            self.owners.copy((&old, old_start), (&new, new_start));
        }
    }
}
