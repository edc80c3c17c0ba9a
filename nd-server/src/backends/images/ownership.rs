//! Keeping the machines in step with the table, and the operator's commands that mend who owns what.

use super::catalog::{Catalog, Overlay};
use super::changes::refuse;
use super::line::ImageLine;
use super::machines::{Entry, Interface, Machine};
use super::observation::Observation;
use super::resolving::MOST_MACHINES;
use super::{ImageError, ImageStore, Transaction};
use crate::model::layout::{Layout, Unit};
use nd_base::{Sectors, UnitName};
use nd_sys::lock;
use partition_table::{Lifetime, Mac, Template};
use std::collections::{HashMap, HashSet};
use std::{net::IpAddr, sync::Arc};

/// A machine that has clones.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Owner {
    /// For the image store's own functions.
    pub key: String,
    /// For the operator.
    pub label: String,
    /// The table's name for it, when it was last seen.
    pub name: String,
    /// Where it was last seen.
    pub address: Option<IpAddr>,
    /// What the table gives it as the unit in question.
    pub template: Option<Template>,
    /// Whether the store has a file for that unit.
    pub has_overlay: bool,
}

impl ImageStore {
    /// Makes the kept clones that do not exist yet, so that they stay on today's generation, and gives each clone what
    /// its line now says.
    pub fn follow(&self, layout: &Layout) -> Result<(), ImageError> {
        let Ok(mut transaction) = self.begin() else { return Ok(()) };
        transaction.learn_macs();
        transaction.follow_lines(layout);
        transaction.make_kept_clones(layout);
        Ok(transaction.commit()?)
    }

    /// Every machine that the store knows, with what it has as `unit`.
    pub fn owners(&self, layout: &Layout, unit: UnitName) -> Vec<Owner> {
        let catalog: Arc<Catalog> = self.snapshot();
        let mut labels = catalog.labels();
        let describe = |(key, machine): Entry<'_>| Owner {
            key: key.clone(),
            label: labels.remove(&**key).unwrap_or_default(),
            name: machine.name.clone(),
            address: machine.address,
            template: machine.line(layout, unit).and_then(Unit::template),
            has_overlay: catalog.overlay(key, unit).is_some(),
        };
        catalog.known().map(describe).collect()
    }

    /// The machine that the operator means by `names`.
    pub fn owner(&self, layout: &Layout, names: &[String], unit: UnitName) -> Option<Owner> {
        let key: String = self.snapshot().meant_by(layout, names).first()?.0.clone();
        self.owners(layout, unit).into_iter().find(|owner| owner.key == key)
    }

    /// Discards a machine's clones, and no longer knows it. Returns its label, and the units that `undo` can bring back.
    pub fn forget(
        &self,
        layout: &Layout,
        names: &[String],
    ) -> Result<(String, Vec<UnitName>), ImageError> {
        let mut transaction = self.begin()?;
        let catalog: Arc<Catalog> = transaction.catalog.clone();
        let (owner, _) = living(&catalog, layout, names).next().ok_or_else(|| unknown(names))?;
        let mut kept: Vec<UnitName> = Vec::new();
        for (unit, overlay) in catalog.overlays_of(owner) {
            transaction.check_stopped(owner, unit)?;
            transaction.edit().discard(owner, unit, None);
            if overlay.is_made && overlay.base.is_some() {
                kept.push(unit);
            }
        }
        transaction.edit().machines.entry(owner.clone()).or_default().is_forgotten = true;
        transaction.commit()?;
        Ok((catalog.label(owner), kept))
    }

    /// Gives a machine `mac`. It keeps its other MACs with `adds`, or if its firmware's UUID has come with this one.
    /// Returns its label and MACs, and whether clones that were made for `mac` meanwhile have been discarded.
    pub fn move_machine(
        &self,
        layout: &Layout,
        names: &[String],
        mac: Mac,
        adds: bool,
    ) -> Result<(String, Vec<String>, bool), ImageError> {
        if mac.0[0] & 1 != 0 || mac.0 == [0; 6] {
            return refuse(format!(
                "{mac} is not the MAC of one machine: `ndctl machines` shows what the server has seen"
            ));
        }
        let mut transaction = self.begin()?;
        let catalog: Arc<Catalog> = transaction.catalog.clone();
        // The name may have passed to the very machine that has this MAC.
        let meant: Vec<Entry<'_>> = living(&catalog, layout, names).collect();
        let lacking: Option<&Entry<'_>> = meant.iter().find(|(_, machine)| !machine.has(mac));
        let &(owner, machine) = lacking.or(meant.first()).ok_or_else(|| unknown(names))?;
        let others: Vec<&String> =
            catalog.with_mac(mac).map(|(other, _)| other).filter(|other| *other != owner).collect();
        if others.len() > 1 {
            return refuse(format!(
                "{} machines share {mac}: `ndctl forget` those that are gone",
                others.len()
            ));
        }
        for stopped in others.iter().copied().chain([owner]) {
            catalog
                .overlays_of(stopped)
                .try_for_each(|(unit, _)| transaction.check_stopped(stopped, unit))?;
        }
        let taken_over: Option<&Machine> =
            others.first().and_then(|other| catalog.machines.get(*other));
        let uuid = lock(&self.network).uuid_of(mac).or(taken_over.and_then(|other| other.uuid));
        let mut moved: Machine = machine.clone();
        let is_same_board: bool = uuid.zip(machine.uuid).is_some_and(|(now, then)| now.is(then));
        moved.interfaces.retain(|old| old.mac != mac && (adds || is_same_board));
        moved.add(Interface { mac, address: None, is_listed: false });
        moved.uuid = uuid.or(machine.uuid.filter(|_| adds));
        let macs: Vec<String> = moved.macs();
        let edited: &mut Catalog = transaction.edit();
        edited.machines.insert(owner.clone(), moved);
        edited.rank_first(owner);
        for other in &others {
            edited.merge(other, owner);
        }
        let has_discarded: bool = edited.discarded.len() > catalog.discarded.len();
        transaction.commit()?;
        lock(&self.waiting).retain(|_, wait| wait.seen.mac != Some(mac));
        Ok((transaction.catalog.label(owner), macs, has_discarded))
    }

    /// Takes the machine that waits under one of `names` for a new one. `None` if no such machine is in doubt.
    pub fn accept_machine(
        &self,
        layout: &Arc<Layout>,
        names: &[String],
        unit: UnitName,
    ) -> Result<Option<String>, ImageError> {
        let waiting = lock(&self.waiting);
        let mut in_doubt = waiting
            .iter()
            .filter(|((_, asked), wait)| *asked == unit && wait.may_be_new)
            .map(|(_, wait)| &wait.seen);
        let Some(seen) = in_doubt.find(|seen| names.iter().any(|name| seen.goes_by(name))).cloned()
        else {
            return Ok(None);
        };
        drop(waiting);
        let seen = Observation { layout: layout.clone(), ..seen };
        let mut transaction = self.begin()?;
        let owner: String = transaction.catalog.new_owner_for(&seen);
        transaction.edit().note_machine(&owner, &seen);
        transaction.commit()?;
        lock(&self.waiting).retain(|(address, _), _| *address != seen.address);
        Ok(Some(format!("{} is a new machine, and gets clones of its own", seen.name())))
    }
}

fn living<'a>(
    catalog: &'a Catalog,
    layout: &Layout,
    names: &[String],
) -> impl Iterator<Item = Entry<'a>> {
    catalog.meant_by(layout, names).into_iter().filter(|(_, machine)| !machine.is_forgotten)
}

fn unknown(names: &[String]) -> ImageError {
    let name: &str = names.first().map_or("", String::as_str);
    ImageError::Refused(format!("the server knows no machine {name}: `ndctl machines` lists them"))
}

impl Transaction<'_> {
    /// Format 1 had no MACs. The kernel may still know which machine was last at each address.
    fn learn_macs(&mut self) {
        let catalog: Arc<Catalog> = self.catalog.clone();
        let is_of_format_1 = |(owner, machine): &Entry<'_>| {
            machine.interfaces.is_empty()
                && catalog
                    .overlays_of(owner)
                    .any(|(_, overlay)| overlay.is_made && overlay.is_kept.is_none())
        };
        let unlearnt: Vec<Entry<'_>> = catalog.known().filter(is_of_format_1).collect();
        if unlearnt.is_empty() {
            return;
        }
        let neighbours = nd_sys::neighbours::neighbours().unwrap_or_default();
        for (owner, machine) in unlearnt {
            if let Some(mac) = machine.address.and_then(|address| neighbours.get(&address)) {
                let interface =
                    Interface { mac: Mac(*mac), address: machine.address, is_listed: false };
                self.edit().machines.entry(owner.clone()).or_default().add(interface);
            }
        }
    }

    fn follow_lines(&mut self, layout: &Layout) {
        let catalog: Arc<Catalog> = self.catalog.clone();
        for (owner, machine) in catalog.known() {
            for (unit, overlay) in catalog.overlays_of(owner) {
                let line: Option<&Unit> = machine.line(layout, unit);
                if let Some((line, quota)) = line.zip(self.state.quotas.get(&overlay.file)) {
                    quota.set(line.quota().map(Sectors::bytes));
                }
                let is_kept: bool = match line.and_then(Unit::template) {
                    _ if overlay.base.is_none() => false,
                    Some(Template::Clone { lifetime, .. }) => {
                        lifetime == Lifetime::Keep
                            || (overlay.is_persistent() && overlay.is_kept.is_some())
                    }
                    _ => overlay.is_kept != Some(false),
                };
                if overlay.is_kept != Some(is_kept) {
                    self.edit().set_overlay(
                        owner,
                        unit,
                        Some(Overlay { is_kept: Some(is_kept), ..overlay }),
                    );
                }
            }
        }
    }

    fn make_kept_clones(&mut self, layout: &Layout) {
        let catalog: Arc<Catalog> = self.catalog.clone();
        // By each name, so that a table of many lines is not searched once for each.
        let mut by_rank: Vec<Entry<'_>> = catalog.known().collect();
        by_rank.sort_by_key(|(_, machine)| machine.rank);
        let mut owners: HashMap<String, &String> = HashMap::new();
        for (owner, machine) in by_rank {
            let names: HashSet<String> =
                machine.macs().into_iter().chain([machine.name.clone()]).collect();
            owners.extend(names.into_iter().map(|name| (name, owner)));
        }
        for client in layout.clients() {
            let mut owner: Option<String> = client
                .names()
                .iter()
                .find_map(|name| owners.get(name))
                .map(|owner| (*owner).clone());
            for (unit, line) in &client.units {
                let Some(Template::Clone { base, lifetime: Lifetime::Keep }) = line.template()
                else {
                    continue;
                };
                let has_one: bool =
                    owner.as_ref().is_some_and(|owner| catalog.overlay(owner, *unit).is_some());
                let has_place: bool =
                    owner.is_some() || self.catalog.machines.len() < MOST_MACHINES;
                let Some(clone) = catalog.new_clone(base, None).filter(|_| !has_one && has_place)
                else {
                    continue;
                };
                let owner: &String =
                    owner.get_or_insert_with(|| self.catalog.new_owner(&client.name));
                self.edit()
                    .machines
                    .entry(owner.clone())
                    .or_insert_with(|| Machine::named(&client.name));
                self.edit().set_overlay(owner, *unit, Some(clone.kept()));
            }
        }
    }
}
