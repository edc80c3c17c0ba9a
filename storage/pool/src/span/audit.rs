//! Compares the map with the groups' own records. Either may have gone back in time.
//!
//! An old map is repaired from the copies of its entries that the groups keep. An old group cannot be repaired, so it is
//! left alone, and no client is sent to it.

use super::map::{GroupPlace, PendingFree, SpanMap, Spanned};
use super::map_server::{MapIo, MapServer};
use super::operation::{GroupVersion, Inventory, Operation, Piece, Reply, UnitCopy, UnitVersion};
use super::{MAX_PIECES, MAX_SERVERS};
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

/// What a comparison of the map with the groups has found.
#[derive(Clone, Debug, Default)]
pub struct Audit {
    /// Each group that answered, with its size and its free space in granules.
    pub groups: BTreeMap<u64, (u64, u64)>,
    /// All that is wrong, worded for the operator.
    pub problems: Vec<String>,
    /// What it has changed in a map that was old.
    pub repairs: Vec<String>,
    /// Why each group that has pieces cannot be used now.
    pub faults: BTreeMap<u64, String>,
    /// The groups whose disks have gone back in time.
    pub out_of_date: BTreeSet<u64>,
    /// The groups that answered, and know nothing that the map does not.
    pub(super) agreeing: BTreeSet<u64>,
}

/// A group that has answered.
struct GroupStatus {
    place: GroupPlace,
    size: u64,
    free: u64,
    /// None from a release that keeps none.
    inventory: Option<Inventory>,
}

impl GroupStatus {
    fn is_out_of_date(&self) -> bool {
        self.inventory.as_ref().is_some_and(|inventory| inventory.expected.is_some())
    }
}

const UNEXPECTED: &str =
    "a group's answer is of another release: run the same release on all of the servers";

fn title(GroupPlace { server, unit }: GroupPlace) -> String {
    format!("the group {unit} on {server}")
}

/// Whether they lie end to end, from 0.
fn are_sound(pieces: &[Piece]) -> bool {
    pieces.len() <= MAX_PIECES
        && pieces.first().is_some_and(|first| first.at == 0)
        && pieces.windows(2).all(|pair| pair[0].end() == pair[1].at)
}

impl<E: MapIo> MapServer<E> {
    /// Asks every server for its groups, notes where each is now, and brings the map and the groups up to date.
    pub fn audit(&mut self) -> Result<Audit, String> {
        let mut audit = Audit::default();
        let mut next: SpanMap = self.map.clone();
        let found: BTreeMap<u64, GroupStatus> = self.find_groups(&mut next, &mut audit);
        let have_all_answered: bool = audit.problems.is_empty();
        for (id, group) in &found {
            next.groups.insert(*id, group.place);
            audit.groups.insert(*id, (group.size, group.free));
        }
        drop_removed_units(&mut next, &found, &mut audit);
        for (id, group) in &found {
            match self.repair_from(*id, group, &mut next, &mut audit) {
                Ok(()) => {
                    audit.agreeing.insert(*id);
                }
                Err(fault) => {
                    audit.faults.insert(*id, fault);
                }
            }
        }
        next.is_repairing &= !have_all_answered;
        forget_unused_groups(&mut next, &found);
        // The groups' servers remember their versions too, so a disk that cannot take those must stop no client.
        let has_only_versions: bool =
            SpanMap { versions: self.map.versions.clone(), ..next.clone() } == self.map;
        match self.store(next) {
            Err(problem) if has_only_versions => audit.problems.push(problem),
            stored => stored?,
        }

        for (id, group) in &found {
            if audit.agreeing.contains(id)
                && let Err(fault) = self.update_group(*id, group)
            {
                audit.agreeing.remove(id);
                audit.faults.insert(*id, fault);
            }
        }
        self.routable.retain(|id| !found.contains_key(id));
        self.routable.extend(&audit.agreeing);
        self.exchange.set_routable(&self.routable);
        self.report_faults(&found, &mut audit);
        Ok(audit)
    }

    /// A group that has seen a later map adds that map's servers, which are then asked too.
    fn find_groups(&mut self, next: &mut SpanMap, audit: &mut Audit) -> BTreeMap<u64, GroupStatus> {
        let mut found: BTreeMap<u64, GroupStatus> = BTreeMap::new();
        let mut asked: usize = 0;
        while let Some(server) = next.servers.get(asked).copied() {
            asked += 1;
            let units = self.exchange.groups_on(server).unwrap_or_else(|problem| {
                audit.problems.push(format!("{server}: {problem}"));
                Vec::new()
            });
            for place in units.into_iter().map(|unit| GroupPlace { server, unit }) {
                match self.inspect(place) {
                    Ok((id, group)) => {
                        catch_up(next, &group, audit);
                        self.choose_copy(id, group, &mut found, audit);
                    }
                    Err(problem) => audit.problems.push(problem),
                }
            }
        }
        found
    }

    fn inspect(&mut self, place: GroupPlace) -> Result<(u64, GroupStatus), String> {
        let Reply::Attributes { id, size } = self.ask(place, None, Operation::Attributes)? else {
            return Err(UNEXPECTED.into());
        };
        let Reply::Usage { free, .. } = self.ask(place, Some(id), Operation::Usage)? else {
            return Err(UNEXPECTED.into());
        };
        Ok((id, GroupStatus { place, size, free, inventory: self.inventory(place, id)? }))
    }

    fn inventory(&mut self, place: GroupPlace, id: u64) -> Result<Option<Inventory>, String> {
        // More than the metadata has room for.
        const MAX_PAGES: usize = 32;
        let known: Option<GroupVersion> = self.map.versions.get(&id).copied();
        let mut units: Vec<(u64, Option<UnitVersion>)> = Vec::new();
        for _ in 0..MAX_PAGES {
            let after: Option<u64> = units.last().map(|(unit, _)| *unit);
            match self.ask(place, Some(id), Operation::Inventory { known, after })? {
                Reply::Inventory(page) => {
                    units.extend(&page.units);
                    if page.units.len() < Inventory::PAGE {
                        return Ok(Some(Inventory { units, ..page }));
                    }
                }
                Reply::Unsupported => return Ok(None),
                _ => break,
            }
        }
        Err(UNEXPECTED.into())
    }

    /// Of two copies of a group, it keeps one that is up to date, and then the one that clients have been sent to.
    fn choose_copy(
        &self,
        id: u64,
        new: GroupStatus,
        found: &mut BTreeMap<u64, GroupStatus>,
        audit: &mut Audit,
    ) {
        let Some(other) = found.get_mut(&id) else {
            found.insert(id, new);
            return;
        };
        let rank = |group: &GroupStatus| {
            (!group.is_out_of_date(), self.map.groups.get(&id) == Some(&group.place))
        };
        let spare: GroupStatus =
            if rank(&new) > rank(other) { std::mem::replace(other, new) } else { new };
        audit.problems.push(format!(
            "{} is another's copy, or its server was added twice: take the line or the server away",
            title(spare.place)
        ));
    }

    /// Takes into `next` whatever the group knows better. An error says why the group cannot be used.
    fn repair_from(
        &mut self,
        id: u64,
        group: &GroupStatus,
        next: &mut SpanMap,
        audit: &mut Audit,
    ) -> Result<(), String> {
        let Some(inventory) = &group.inventory else { return Ok(()) };
        if let Some(expected) = inventory.expected {
            audit.out_of_date.insert(id);
            return Err(format!(
                "{} has gone back in time: version {} was expected, and an older copy at version {} was found. Put the right disk back, or take this one with `ndctl span accept {}`",
                title(group.place),
                expected.sequence,
                inventory.version.sequence,
                group.place.server
            ));
        }
        next.versions.insert(id, inventory.version);
        for (unit, version) in &inventory.units {
            let is_removal = |pending: &PendingFree| pending.unit == *unit && pending.is_removal;
            let own: Option<UnitVersion> = next.copy_of(*unit).as_ref().map(UnitCopy::version);
            if *version > own && !next.pending_frees.iter().any(is_removal) {
                self.adopt(id, group.place, *unit, next, audit)?;
            } else if own.is_none()
                && next.pending_frees.iter().all(|pending| pending.unit != *unit)
            {
                audit.problems.push(format!(
                    "{} has extents of a unit that the map lacks, and they are kept: restore a later spans.json",
                    title(group.place)
                ));
            }
        }
        Ok(())
    }

    /// Takes the group's copy of a unit's entry, which is later than the map's.
    fn adopt(
        &mut self,
        id: u64,
        place: GroupPlace,
        unit: u64,
        next: &mut SpanMap,
        audit: &mut Audit,
    ) -> Result<(), String> {
        let Reply::Copy(record, copy) = self.ask(place, Some(id), Operation::ReadCopy { unit })?
        else {
            return Err(UNEXPECTED.into());
        };
        let name: String = format!("{} of {}", record.unit, record.client);
        let is_known: bool = next.units.contains_key(&unit);
        let had: &[Piece] = next.units.get(&unit).map_or(&[], |known| &known.pieces);
        if record.id != unit || !are_sound(&copy.pieces) || !copy.pieces.starts_with(had) {
            return Err(format!(
                "{} has other pieces for {name} than the map: restore a later spans.json, or remove the unit",
                title(place)
            ));
        }
        let is_cancelled = |pending: &PendingFree| {
            let owns = |piece: &Piece| piece.group == pending.group && piece.at >= pending.from;
            pending.unit == unit && copy.pieces.iter().any(owns)
        };
        next.pending_frees.retain(|pending| !is_cancelled(pending));
        if !is_known && next.name_conflict(&record).is_some() {
            audit.problems.push(format!(
                "{} has another {name} than the map, and it is kept: it comes back once `ndctl span move` or `remove` frees the name",
                title(place)
            ));
            return Ok(());
        }
        next.counter = next.counter.max(copy.counter);
        next.changed_at.insert(unit, copy.counter);
        next.units.insert(unit, Spanned { record, pieces: copy.pieces });
        audit.repairs.push(format!("{name} is now as {} has it", title(place)));
        Ok(())
    }

    /// Sends the group what it lacks of the map.
    fn update_group(&mut self, id: u64, group: &GroupStatus) -> Result<(), String> {
        let its_units = self.map.units.values().filter(|unit| unit.uses(id));
        let mut operations: Vec<Operation> = Vec::new();
        let Some(inventory) = &group.inventory else {
            for record in its_units.map(|unit| unit.record.clone()).collect::<Vec<_>>() {
                let theirs = self.ask_by_id(id, Operation::ReadRecord { unit: record.id });
                if matches!(theirs, Ok(Reply::Record(theirs, _)) if theirs != record) {
                    self.ask_by_id(id, Operation::WriteRecord(record))?;
                }
            }
            return Ok(());
        };
        for Spanned { record, .. } in its_units {
            let listed = inventory.units.iter().find(|(unit, _)| *unit == record.id);
            if let (Some((_, theirs)), Some(copy)) = (listed, self.map.copy_of(record.id))
                && *theirs < Some(copy.version())
            {
                operations.push(Operation::WriteCopy(record.clone(), copy));
            }
        }
        if inventory.map_counter < self.map.counter || inventory.servers != self.map.servers {
            let servers: Vec<SocketAddr> = self.map.servers.clone();
            operations.push(Operation::RememberMap { counter: self.map.counter, servers });
        }
        for operation in operations {
            self.ask_by_id(id, operation)?;
        }
        Ok(())
    }

    fn report_faults(&self, found: &BTreeMap<u64, GroupStatus>, audit: &mut Audit) {
        let used = self.map.units.values().flat_map(|unit| &unit.pieces).map(|piece| piece.group);
        for id in used.filter(|id| !found.contains_key(id)) {
            let place: Option<GroupPlace> = self.map.groups.get(&id).copied();
            let other: Option<(&u64, &GroupStatus)> =
                found.iter().find(|(_, other)| Some(other.place) == place);
            let fault: String = match (place, other) {
                (Some(place), Some((other, _))) => format!(
                    "{} is another disk: id {id:016x} was expected, and {other:016x} was found. Put the right disk back, or add the server that has it",
                    title(place)
                ),
                (Some(place), None) => format!(
                    "{} is away: bring back its server and its line in the table",
                    title(place)
                ),
                (None, _) => format!(
                    "no server has shown the group with id {id:016x}: add its server with `ndctl span add-server`"
                ),
            };
            audit.faults.insert(id, fault);
        }
        audit.problems.extend(audit.faults.values().cloned());
        if self.map.is_repairing {
            audit.problems.push(
                "the map was older than the groups' records, and no unit is made until every server has answered: bring back those that are away, or drop them with `ndctl span remove-server`".into(),
            );
        }
    }
}

/// Takes the counter and the servers of a later map that the group has seen.
fn catch_up(next: &mut SpanMap, group: &GroupStatus, audit: &mut Audit) {
    let Some(inventory) = &group.inventory else { return };
    // A map that was lost and begun again may have reached the same counter with other servers.
    let has_other_servers: bool =
        inventory.servers.iter().any(|server| !next.servers.contains(server));
    let is_same_map = inventory.map_counter == next.counter && !has_other_servers;
    if inventory.map_counter < next.counter || is_same_map {
        return;
    }
    audit.repairs.push(format!(
        "the map's counter was {}, and {} has seen {}",
        next.counter,
        title(group.place),
        inventory.map_counter
    ));
    next.counter = inventory.map_counter;
    next.is_repairing = true;
    for server in &inventory.servers {
        if !next.servers.contains(server) && next.servers.len() < MAX_SERVERS {
            next.servers.push(*server);
        }
    }
}

/// Finishes the removals that the map or any group knows of.
fn drop_removed_units(next: &mut SpanMap, found: &BTreeMap<u64, GroupStatus>, audit: &mut Audit) {
    let inventories =
        || found.iter().filter_map(|(id, group)| Some((*id, group.inventory.as_ref()?)));
    let mut removed: BTreeSet<u64> = next
        .pending_frees
        .iter()
        .filter(|pending| pending.is_removal)
        .map(|pending| pending.unit)
        .collect();
    removed.extend(inventories().flat_map(|(_, inventory)| &inventory.removed));
    for unit in &removed {
        if let Some(Spanned { record, .. }) = next.units.get(unit) {
            audit.repairs.push(format!("{} of {} had been removed", record.unit, record.client));
            next.remove(*unit);
        }
    }
    for (id, inventory) in inventories() {
        for (unit, _) in inventory.units.iter().filter(|(unit, _)| removed.contains(unit)) {
            next.schedule_removal(id, *unit);
        }
    }
}

fn forget_unused_groups(next: &mut SpanMap, found: &BTreeMap<u64, GroupStatus>) {
    let is_needed = |id: &u64| {
        found.contains_key(id)
            || next.uses(*id)
            || next.pending_frees.iter().any(|pending| pending.group == *id)
    };
    let needed: BTreeSet<u64> = next.groups.keys().copied().filter(is_needed).collect();
    next.groups.retain(|id, _| needed.contains(id));
    next.versions.retain(|id, _| needed.contains(id));
}
