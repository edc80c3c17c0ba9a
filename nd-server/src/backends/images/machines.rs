//! The machines that own clones, and what the operator calls them.

use super::catalog::Catalog;
use super::sightings::{Sighting, Uuid};
use crate::model::layout::{Layout, Unit};
use nd_base::UnitName;
use partition_table::Mac;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;

/// Of one machine. Beyond these the oldest goes.
const MOST_INTERFACES: usize = 16;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Machine {
    /// The table's name for it when it was last seen, or else its address. Another machine may have that name now.
    pub name: String,
    pub address: Option<IpAddr>,
    /// Empty until the server has seen a MAC of it.
    pub interfaces: Vec<Interface>,
    pub uuid: Option<Uuid>,
    /// Seconds since 1970.
    pub seen_at: Option<u64>,
    /// The higher, the later it took its name. Unlike the time, it never goes back.
    pub rank: u64,
    /// It is here only for `undo`.
    pub is_forgotten: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Interface {
    #[serde(with = "mac_text")]
    pub mac: Mac,
    pub address: Option<IpAddr>,
    /// An `ether` line gave the machine this MAC.
    pub is_listed: bool,
}

mod mac_text {
    use partition_table::Mac;
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub fn serialize<S: Serializer>(mac: &Mac, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(mac)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Mac, D::Error> {
        String::deserialize(from)?.parse().map_err(D::Error::custom)
    }
}

/// An owner, and its machine.
pub(super) type Entry<'a> = (&'a String, &'a Machine);

impl Machine {
    pub fn named(name: &str) -> Self {
        Self { name: name.into(), address: name.parse().ok(), ..Self::default() }
    }

    pub fn has(&self, mac: Mac) -> bool {
        self.interfaces.iter().any(|interface| interface.mac == mac)
    }

    pub fn macs(&self) -> Vec<String> {
        self.interfaces.iter().map(|interface| interface.mac.to_string()).collect()
    }

    /// Whether it has a host name, or a MAC for a name, that the table still has.
    fn has_name_in(&self, layout: &Layout) -> bool {
        self.name.parse::<IpAddr>().is_err() && layout.client_called(&self.name).is_some()
    }

    /// Whether it was last found by one of `names`.
    pub fn goes_by(&self, layout: &Layout, names: &[String]) -> bool {
        let has_address =
            || self.address.is_some_and(|address| names.contains(&address.to_string()));
        names.contains(&self.name) || has_address() && !self.has_name_in(layout)
    }

    /// Whether it has not moved, if it is the machine that `seen` is.
    pub fn is_where(&self, seen: &Sighting) -> bool {
        self.address == Some(seen.address) || self.goes_by(&seen.layout, &seen.names)
    }

    /// What the table gives it as `unit`.
    pub fn line<'a>(&self, layout: &'a Layout, unit: UnitName) -> Option<&'a Unit> {
        let client = layout.client_called(&self.name).or_else(|| layout.client_at(self.address?));
        client?.units.get(&unit)
    }

    pub fn note(&mut self, seen: &Sighting) {
        // A machine that has a line of its own does not lose it by turning up in a subnet.
        if seen.layout.named_client_at(seen.address).is_some() || !self.has_name_in(&seen.layout) {
            self.name = seen.name();
        }
        self.address = Some(seen.address);
        self.uuid = seen.uuid.or(self.uuid);
        self.seen_at = Some(nd_control::images::now());
        let Some(mac) = seen.mac else { return };
        // One that had this address, or that an `ether` line no longer gives, has been replaced.
        let is_new: bool = !self.has(mac);
        self.interfaces.retain(|old| {
            let is_replaced =
                old.address == Some(seen.address) || old.is_listed && !seen.goes_by(&old.mac);
            old.mac != mac && !(is_new && is_replaced)
        });
        self.add(Interface { mac, address: Some(seen.address), is_listed: seen.goes_by(&mac) });
    }

    pub fn add(&mut self, interface: Interface) {
        if self.interfaces.len() >= MOST_INTERFACES {
            self.interfaces.remove(0);
        }
        self.interfaces.push(interface);
    }
}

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
    pub(super) fn note_machine(&mut self, owner: &str, seen: &Sighting) {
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
