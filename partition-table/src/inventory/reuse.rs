//! Keeps `-1` and `auto` from giving a unit the bytes of another client.

use super::{Entry, Inventory, owners::Medium};
use crate::{Extent, Findings, Offset, Size, Standing, Unit, clients::Clients};
use nd_base::Sectors;
use std::{
    collections::{HashMap, HashSet},
    ops::Range,
    path::Path,
};

impl Inventory {
    /// The parts of `within`, on the unit's device, that units have had, and the index of each one's entry.
    fn used(&self, unit: &Unit, within: Extent) -> Vec<(Extent, usize)> {
        let mut media: Vec<(Medium, u64)> = vec![unit.medium(), Medium::of(&unit.user.path, None)];
        media.dedup();
        let mut used: Vec<(Extent, usize)> = Vec::new();
        for (medium, start) in media {
            let wanted: Range<u64> = within.shifted(start);
            for (run, owner) in self.owners.within(&medium, wanted.clone()) {
                let first: u64 = run.start.max(wanted.start);
                let size: u64 = run.end.min(wanted.end).saturating_sub(first);
                used.push((Extent { offset: Sectors(first - start), size: Sectors(size) }, *owner));
            }
        }
        used
    }

    /// What any unit has had of the unit's device.
    pub fn used_on_device(&self, unit: &Unit) -> Vec<Extent> {
        let size: Sectors = unit.device.as_ref().map_or(Sectors(0), |device| device.size);
        let used = self.used(unit, Extent { offset: Sectors(0), size });
        used.into_iter().map(|(extent, _)| extent).collect()
    }

    /// Fails each unit that is placed on another client's sectors by implication, or on those of a unit whose disk
    /// has turned up under another name.
    pub fn check_reuse(&self, units: &mut [Unit], clients: &Clients, findings: &mut Findings) {
        let absent = units.iter().filter(|unit| !unit.replaced && unit.device.is_none());
        let absent: HashSet<usize> = absent.filter_map(|unit| unit.remembered.entry).collect();
        for unit in units.iter_mut().filter(|unit| !unit.replaced) {
            let Some(extent) = unit.extent else { continue };
            let is_implied: bool =
                !matches!(unit.user.offset, Offset::At(_)) && unit.user.size != Size::Whole;
            for (sectors, index) in self.used(unit, extent) {
                let Some(owner) = self.entries.get(index) else { continue };
                let title: String = owner.title();
                let device: &str = &unit.user.device;
                if absent.contains(&index) && unit.device.is_some() && owner.was_on(unit, sectors) {
                    let problem: String = format!(
                        "{sectors} of {device} hold {title}, whose line knows that disk as {}: correct that line, or choose other sectors",
                        owner.path.display()
                    );
                    unit.fail(Standing::Accepted, problem, findings);
                    break;
                }
                if is_implied
                    && (unit.client.is_none() || owner.client_among(clients) != unit.client)
                {
                    let problem: String = format!(
                        "it would be given {sectors} of {device}, which {title} has had: write the offset that you mean ({}), or `alias` the two if they are one machine",
                        self.offsets_to_choose(unit, extent)
                    );
                    unit.fail(Standing::Accepted, problem, findings);
                    // An offset that is written out would count as meant.
                    unit.extent = None;
                    break;
                }
            }
        }
    }

    fn offsets_to_choose(&self, unit: &Unit, extent: Extent) -> String {
        let own = self.entry_of(unit).filter(|entry| entry.path == unit.user.path);
        match own.and_then(|entry| entry.extent).filter(|was| was.offset != extent.offset) {
            Some(was) => format!("{} to stay, or {} to take them", was.offset, extent.offset),
            None => format!("{} to take them", extent.offset),
        }
    }

    /// `auto` goes by a line's client, so it cannot follow machines that are renumbered. This reports the tables
    /// that look as if it had been expected to.
    pub fn check_renumbering(&self, units: &[Unit], clients: &Clients, findings: &mut Findings) {
        let mut before: HashMap<&Path, Vec<usize>> = HashMap::new();
        for (index, entry) in self.entries.iter().enumerate() {
            if entry.position.is_some() && !entry.unit.is_public() {
                before.entry(&entry.path).or_default().push(index);
            }
        }
        let mut after: HashMap<&Path, Vec<&Unit>> = HashMap::new();
        for unit in units.iter().filter(|unit| !unit.replaced && unit.client.is_some()) {
            after.entry(&unit.user.path).or_default().push(unit);
        }
        for (path, units) in after {
            let Some(mut entries) = before.remove(path) else { continue };
            entries.sort_by_key(|index| self.entries[*index].position);
            self.compare_lines(&entries, &units, clients, findings);
        }
    }

    /// `entries` and `units` are the lines of one device, before and after.
    fn compare_lines(
        &self,
        entries: &[usize],
        units: &[&Unit],
        clients: &Clients,
        findings: &mut Findings,
    ) {
        let is_auto =
            |unit: &Unit| unit.user.offset == Offset::Auto && unit.standing != Standing::Accepted;
        let mut earlier = entries.iter().map(|index| &self.entries[*index]);
        let gone: Option<&Entry> = earlier.find(|entry| entry.client_among(clients).is_none());
        let new = units.iter().find(|unit| is_auto(unit) && unit.remembered.entry.is_none());
        let displaced = units.iter().zip(entries).find(|(unit, index)| {
            is_auto(unit) && unit.remembered.entry.is_some_and(|own| own != **index)
        });
        let remedy: &str =
            "to renumber machines, write their units' offsets, which `ndctl dump` shows";
        match (gone.zip(new), displaced) {
            (Some((gone, new)), Some((unit, index))) => findings.error(&unit.origin, format!(
                "{} takes the line of {}, while {} goes and {} comes, so a machine may get another's disk: {remedy}; otherwise remove and add in two reloads",
                unit.user.title(), self.entries[*index].title(), gone.title(), new.user.title()
            )),
            (Some((gone, new)), None) => findings.warn(&new.origin, format!(
                "{} is a new unit, and does not get the sectors of {}: {remedy}",
                new.user.title(), gone.title()
            )),
            (None, Some((unit, index))) if entries.len() == units.len() => findings.warn(&unit.origin, format!(
                "{} takes the line of {}, but keeps its own sectors: {remedy}",
                unit.user.title(), self.entries[*index].title()
            )),
            (None, _) => {}
        }
    }
}

impl Entry {
    /// Whether it was last on some of `sectors` of the device of `unit`, which has another name.
    fn was_on(&self, unit: &Unit, sectors: Extent) -> bool {
        let (medium, start) = Medium::of(&self.path, self.identity.as_ref());
        let (other_medium, other_start) = unit.medium();
        let theirs: Range<u64> = sectors.shifted(other_start);
        let ours: Range<u64> = self.extent.map_or(0..0, |extent| extent.shifted(start));
        self.path != unit.user.path
            && medium == other_medium
            && ours.start < theirs.end
            && theirs.start < ours.end
    }
}
