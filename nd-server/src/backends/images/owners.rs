//! Finding a machine in the catalog, by its MAC or by what the operator calls it.

use super::catalog::Catalog;
use super::machines::{Entry, Machine};
use super::observation::Observation;
use crate::model::layout::Layout;
use partition_table::Mac;
use std::collections::{BTreeMap, HashMap};

impl Catalog {
    /// Leaves out those that are forgotten.
    pub(super) fn known(&self) -> impl Iterator<Item = Entry<'_>> {
        self.machines.iter().filter(|(_, machine)| !machine.is_forgotten)
    }

    pub(super) fn with_mac(&self, mac: Mac) -> impl Iterator<Item = Entry<'_>> {
        self.known().filter(move |(_, machine)| machine.has(mac))
    }

    /// The machines that were last found by one of `names`, the latest first.
    pub(super) fn going_by(&self, layout: &Layout, names: &[String]) -> Vec<Entry<'_>> {
        let mut found: Vec<Entry<'_>> =
            self.known().filter(|(_, machine)| machine.goes_by(layout, names)).collect();
        found.sort_by_key(|(_, machine)| std::cmp::Reverse(machine.rank));
        found
    }

    /// What commands call each owner. The latest to have a name keeps it, and the others go by their MACs.
    pub(super) fn labels(&self) -> BTreeMap<&str, String> {
        let mut latest: HashMap<&str, (bool, u64, &str)> = HashMap::new();
        let mut holders: HashMap<Mac, usize> = HashMap::new();
        for (owner, machine) in &self.machines {
            let claim: (bool, u64, &str) = (!machine.is_forgotten, machine.rank, owner);
            let best = latest.entry(&machine.name).or_insert(claim);
            *best = claim.max(*best);
            for interface in &machine.interfaces {
                *holders.entry(interface.mac).or_default() += 1;
            }
        }
        let label = |owner: &str, machine: &Machine| -> String {
            if latest.get(&*machine.name).is_some_and(|(.., best)| *best == owner) {
                return machine.name.clone();
            }
            match machine
                .interfaces
                .iter()
                .find(|interface| holders.get(&interface.mac) == Some(&1))
            {
                Some(interface) => interface.mac.to_string(),
                None => {
                    format!("former-{}", owner.replace(|c: char| !c.is_ascii_alphanumeric(), "-"))
                }
            }
        };
        self.machines.iter().map(|(owner, machine)| (&**owner, label(owner, machine))).collect()
    }

    pub(super) fn label(&self, owner: &str) -> String {
        self.labels().remove(owner).unwrap_or_else(|| owner.into())
    }

    /// The owners that the operator may mean by `names`, the likeliest first. Forgotten ones come last.
    pub(super) fn meant_by(&self, layout: &Layout, names: &[String]) -> Vec<Entry<'_>> {
        let labels: BTreeMap<&str, String> = self.labels();
        let is_label = |owner: &str| labels.get(owner).is_some_and(|label| names.contains(label));
        let has_mac = |machine: &Machine| machine.macs().iter().any(|mac| names.contains(mac));
        let is_at =
            |machine: &Machine| machine.address.is_some_and(|at| names.contains(&at.to_string()));
        let mut found: Vec<Entry<'_>> = self.machines.iter().collect();
        found.retain(|(owner, machine)| {
            is_label(owner) || has_mac(machine) || machine.goes_by(layout, names) || is_at(machine)
        });
        found.sort_by_key(|(owner, machine)| {
            let is_named: bool = is_label(owner) || machine.goes_by(layout, names);
            (machine.is_forgotten, !has_mac(machine), !is_named, std::cmp::Reverse(machine.rank))
        });
        found
    }

    /// A key that no machine has. It is the same each time until it is taken, since a machine-id is made of it.
    pub(super) fn new_owner(&self, wanted: &str) -> String {
        let numbered = (2u32..).map(|number| format!("{wanted}+{number}"));
        let mut keys = [wanted.to_owned()].into_iter().chain(numbered);
        keys.find(|key| !self.machines.contains_key(key)).unwrap_or_default()
    }

    /// Makes `owner` the latest to have its name.
    pub(super) fn rank_first(&mut self, owner: &str) {
        let highest: u64 = self.machines.values().map(|machine| machine.rank).max().unwrap_or(0);
        if let Some(machine) = self.machines.get_mut(owner) {
            machine.rank = highest.saturating_add(1);
        }
    }

    /// Records that `seen` is `owner`, which may be new.
    pub(super) fn note_machine(&mut self, owner: &str, seen: &Observation) {
        self.machines.entry(owner.into()).or_default().note(seen);
        self.rank_first(owner);
        // Clones that were made for its line before it came are its own, and hold nothing.
        let is_unopened =
            |other: &str| self.overlays_of(other).all(|(_, overlay)| !overlay.is_made);
        let mut unseen: Vec<Entry<'_>> = self.going_by(&seen.layout, &seen.names);
        unseen.retain(|(other, machine)| {
            machine.seen_at.is_none() && machine.interfaces.is_empty() && is_unopened(other)
        });
        let unseen: Vec<String> = unseen.into_iter().map(|(other, _)| other.clone()).collect();
        for other in unseen {
            self.merge(&other, owner);
        }
    }

    /// Removes `other`. Its clones go to `owner`, or where that has its own, to what `undo` brings back for it.
    pub(super) fn merge(&mut self, other: &str, owner: &str) {
        for (unit, overlay) in self.overlays.remove(other).unwrap_or_default() {
            match self.overlay(owner, unit) {
                None => self.set_overlay(owner, unit, Some(overlay)),
                Some(_) => self.keep_for_undo(owner, unit, overlay),
            }
        }
        for discarded in self.discarded.iter_mut().filter(|discarded| discarded.owner == other) {
            discarded.owner = owner.into();
        }
        self.machines.remove(other);
    }
}
