//! Discarding clones, and bringing them back. A discarded clone stays for a week, or until its room is needed.

use super::catalog::{Catalog, Discarded, FileId, Generation, Overlay};
use super::changes::refuse;
use super::line::ImageLine;
use super::machines::Machine;
use super::{ImageError, ImageStore, Transaction};
use crate::model::layout::{Layout, Unit};
use nd_base::UnitName;
use nd_control::images::now;
use partition_table::{Lifetime, Template};
use std::collections::{HashMap, HashSet, VecDeque};
use std::net::IpAddr;

const KEPT_SECONDS: u64 = 7 * 86_400;
/// Of one unit. Beyond these the oldest goes.
const MOST_DISCARDED: usize = 8;

impl Catalog {
    /// For an overlay that has left `overlays`. Swap, and a clone that was never opened, are merely garbage.
    pub(super) fn keep_for_undo(&mut self, owner: &str, unit: UnitName, overlay: Overlay) {
        let base = overlay.base.and_then(|(base, number)| self.generation(base, number));
        let Some(generation) = base.filter(|_| overlay.is_made).cloned() else {
            self.garbage.insert(overlay.file);
            return;
        };
        self.garbage.remove(&overlay.file);
        self.discarded.push(Discarded {
            owner: owner.into(),
            unit,
            overlay,
            generation,
            at: now(),
        });
        let its_own: Vec<&Discarded> =
            self.discarded.iter().filter(|old| old.owner == owner && old.unit == unit).collect();
        if its_own.len() > MOST_DISCARDED {
            let oldest: Option<FileId> =
                its_own.iter().min_by_key(|old| old.at).map(|old| old.overlay.file);
            self.drop_discarded(|old| Some(old.overlay.file) == oldest);
        }
    }

    /// Puts `next` in the place of a machine's overlay, which `undo` can then bring back.
    pub(super) fn discard(&mut self, owner: &str, unit: UnitName, next: Option<Overlay>) {
        let earlier: Option<Overlay> = self.overlay(owner, unit);
        self.set_overlay(owner, unit, next);
        if let Some(earlier) = earlier {
            self.keep_for_undo(owner, unit, earlier);
        }
    }

    fn drop_discarded(&mut self, goes: impl Fn(&Discarded) -> bool) {
        let gone = self.discarded.extract_if(.., |discarded| goes(discarded));
        self.garbage.extend(gone.map(|discarded| discarded.overlay.file));
    }

    /// In the order in which they are given up. A removed generation follows the last of its discarded clones.
    pub(super) fn reclaimable(&self) -> VecDeque<FileId> {
        let mut by_age: Vec<&Discarded> = self.discarded.iter().collect();
        by_age.sort_by_key(|discarded| discarded.at);
        let last_user: HashMap<FileId, FileId> = by_age
            .iter()
            .map(|discarded| (discarded.generation.file, discarded.overlay.file))
            .collect();
        let mut files: VecDeque<FileId> = VecDeque::new();
        for Discarded { overlay, generation, .. } in by_age {
            files.push_back(overlay.file);
            if self.garbage.contains(&generation.file)
                && last_user.get(&generation.file) == Some(&overlay.file)
            {
                files.push_back(generation.file);
            }
        }
        files
    }

    /// Makes a discarded clone `owner`'s again. The clone that it displaces is the last that further undos reach.
    fn restore(&mut self, owner: &str, Discarded { unit, overlay, generation, .. }: Discarded) {
        self.discarded.retain(|other| other.overlay.file != overlay.file);
        if let Some((base, number)) = overlay.base {
            self.garbage.remove(&generation.file);
            self.published.entry(base).or_default().generations.entry(number).or_insert(generation);
        }
        let displaced: Option<FileId> = self.overlay(owner, unit).map(|overlay| overlay.file);
        // With no boot of its own, a `reset` clone lasts through the next one.
        self.discard(owner, unit, Some(Overlay { boot: None, ..overlay }));
        if self.discarded.last().map(|last| last.overlay.file) == displaced && displaced.is_some() {
            self.discarded.rotate_right(1);
        }
    }
}

impl Transaction<'_> {
    /// Drops what is past its week or has given up its room, and the machines that have gone and are left with nothing.
    pub(super) fn expire_discarded(&mut self) {
        let folder = &self.images.folder;
        let is_over = |discarded: &Discarded| {
            now() > discarded.at.saturating_add(KEPT_SECONDS)
                || matches!(folder.path(discarded.overlay.file).try_exists(), Ok(false))
        };
        if self.catalog.discarded.iter().any(is_over) {
            self.edit().drop_discarded(is_over);
        }
        let catalog = self.catalog.clone();
        let has_discarded: HashSet<&String> =
            catalog.discarded.iter().map(|discarded| &discarded.owner).collect();
        let mut latest: HashMap<Option<IpAddr>, u64> = HashMap::new();
        for (_, machine) in catalog.known() {
            let rank: &mut u64 = latest.entry(machine.address).or_default();
            *rank = machine.rank.max(*rank);
        }
        for (owner, machine) in &catalog.machines {
            let is_displaced: bool =
                machine.address.is_some() && latest.get(&machine.address) > Some(&machine.rank);
            let has_nothing: bool =
                !catalog.overlays.contains_key(owner) && !has_discarded.contains(owner);
            if has_nothing && (machine.is_forgotten || is_displaced) {
                self.edit().machines.remove(owner);
                self.edit()
                    .pins
                    .entry(owner.clone())
                    .or_default()
                    .retain(|pin| pin.unit.is_public());
                self.edit().retain_pins(|_| true);
            }
        }
    }

    /// Discards what the machines that were at `address` before `owner` would lose at their next boots anyway. They may
    /// never come back, as where each virtual machine has a new MAC.
    pub(super) fn discard_leftovers(&mut self, owner: &str, address: IpAddr) {
        let catalog = self.catalog.clone();
        for (other, _) in catalog
            .known()
            .filter(|(other, machine)| *other != owner && machine.address == Some(address))
        {
            let overlays: Vec<(UnitName, Overlay)> = catalog.overlays_of(other).collect();
            let is_leftover = |overlay: &Overlay| {
                overlay.is_kept == Some(false)
                    && overlay.boot.is_some()
                    && !self.is_in_use(overlay.file)
            };
            if overlays.iter().all(|(_, overlay)| is_leftover(overlay)) {
                for (unit, _) in overlays {
                    self.edit().discard(other, unit, None);
                }
            }
        }
    }

    /// Fails while the overlay is open.
    pub(super) fn check_stopped(&self, owner: &str, unit: UnitName) -> Result<(), ImageError> {
        match self.catalog.overlay(owner, unit) {
            Some(overlay) if self.is_in_use(overlay.file) => {
                let address = self.catalog.machines.get(owner).and_then(|machine| machine.address);
                Err(ImageError::InUse { client: self.catalog.label(owner), address, unit })
            }
            _ => Ok(()),
        }
    }
}

impl ImageStore {
    /// Throws away what these owners wrote to `unit`: of all, or of none. With `renews`, each that has a `keep` line
    /// gets a clean clone on the current generation.
    pub fn discard(
        &self,
        layout: &Layout,
        owners: &[String],
        unit: UnitName,
        renews: bool,
    ) -> Result<(), ImageError> {
        let mut transaction = self.begin()?;
        for owner in owners {
            transaction.check_stopped(owner, unit)?;
            let Some(machine) = transaction.catalog.machines.get(owner) else { continue };
            let clean: Option<Overlay> = match machine.line(layout, unit).and_then(Unit::template) {
                Some(Template::Clone { base, lifetime: Lifetime::Keep }) if renews => {
                    transaction.catalog.new_clone(base, None).map(Overlay::kept)
                }
                _ => None,
            };
            transaction.edit().discard(owner, unit, clean);
            transaction.state.booting.remove(owner);
        }
        Ok(transaction.commit()?)
    }

    /// Returns when the clone that is now back was discarded, and how many others its unit has.
    pub fn undo(
        &self,
        layout: &Layout,
        names: &[String],
        unit: UnitName,
    ) -> Result<(u64, usize), ImageError> {
        let mut transaction = self.begin()?;
        // No file may be given up between the look at it and the commit.
        self.free_space.set_reclaimable(VecDeque::new());
        let result = transaction.undo(layout, names, unit);
        self.free_space.set_reclaimable(self.snapshot().reclaimable());
        result
    }
}

impl Transaction<'_> {
    fn undo(
        &mut self,
        layout: &Layout,
        names: &[String],
        unit: UnitName,
    ) -> Result<(u64, usize), ImageError> {
        self.expire_discarded();
        let catalog = self.catalog.clone();
        let meant = catalog.meant_by(layout, names);
        // Never another living machine that has had this name.
        let living = meant.first().copied().filter(|(_, machine)| !machine.is_forgotten);
        let forgotten = meant.iter().copied().filter(|(_, machine)| machine.is_forgotten);
        let last_of = |owner: &str| {
            catalog.discarded.iter().rfind(|old| old.owner == owner && old.unit == unit)
        };
        let found: Option<(&Machine, &Discarded)> = living
            .into_iter()
            .chain(forgotten)
            .find_map(|(owner, machine)| Some((machine, last_of(owner)?)));
        let name: &str = names.first().map_or("", String::as_str);
        let Some((from, discarded)) = found else {
            return refuse(format!(
                "{name} has no discarded {unit}: one is kept for 7 days or until its room is needed, and `ndctl status` lists them"
            ));
        };
        let Generation { file, .. } = discarded.generation;
        if !self.images.folder.path(file).exists() {
            return refuse(format!(
                "the generation under the discarded {unit} of {name} is gone: restore it from a backup"
            ));
        }
        let owner: &String = living.map_or(&discarded.owner, |(owner, _)| owner);
        self.check_stopped(owner, unit)?;
        let edited: &mut Catalog = self.edit();
        let machine: &mut Machine = edited.machines.entry(owner.clone()).or_default();
        if machine.interfaces.is_empty() || machine.is_forgotten {
            *machine = Machine { is_forgotten: false, ..from.clone() };
        }
        edited.restore(owner, discarded.clone());
        self.commit()?;
        let others =
            self.catalog.discarded.iter().filter(|old| old.owner == *owner && old.unit == unit);
        Ok((discarded.at, others.count()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_discarded_clone_goes_after_seven_days_and_not_before() {
        let folder = tempfile::tempdir().unwrap();
        let images = ImageStore::open(folder.path()).unwrap();
        let source = folder.path().join("source");
        std::fs::write(&source, [1; 4096]).unwrap();
        images.publish_file(UnitName::BOOT, &source, None).unwrap();
        let mut transaction = images.begin().unwrap();
        let mut files = Vec::new();
        for age in [KEPT_SECONDS - 60, KEPT_SECONDS + 60] {
            let clone = transaction.catalog.new_clone(UnitName::BOOT, None).unwrap();
            transaction.open_overlay(&clone).unwrap();
            transaction.edit().keep_for_undo(
                "joan",
                UnitName::ROOT,
                Overlay { is_made: true, ..clone },
            );
            transaction.edit().discarded.last_mut().unwrap().at -= age;
            files.push(images.folder.path(clone.file));
        }
        transaction.commit().unwrap();
        drop(transaction);
        images.tidy(0);
        assert!(files[0].exists() && !files[1].exists());
        assert_eq!(images.snapshot().discarded.len(), 1);
    }
}
