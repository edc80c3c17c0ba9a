//! The changes to the map of the spanned units.
//!
//! Before any group is asked for space, the map notes a pending free of that space. The write that gives the space to
//! the unit cancels the note. So whatever a crash interrupts is found and freed, and nothing else ever is. A restored map
//! may have pending frees that were since cancelled, so each change begins with an audit, which repairs the map.

use super::audit::Audit;
use super::map::{PendingFree, Spanned};
use super::map_server::{MapIo, MapServer};
use super::operation::{Operation, Piece, Reply, UnitRecord};
use super::{GRANULE, MAX_PIECES};
use nd_base::human_size;
use std::collections::BTreeSet;

impl<E: MapIo> MapServer<E> {
    /// Audits the groups, and carries out the pending frees on those that agree with the map.
    pub fn reclaim(&mut self) -> Result<(), String> {
        let mut agreeing: BTreeSet<u64> = self.audit()?.agreeing;
        // After a failed save, the disk may have a map in which these pending frees are cancelled.
        self.change(|_| {})?;
        for pending in self.map.pending_frees.clone() {
            if agreeing.contains(&pending.group) && self.free(pending).is_ok() {
                self.change(|map| map.pending_frees.retain(|other| *other != pending))?;
            } else {
                agreeing.remove(&pending.group);
            }
        }
        Ok(())
    }

    fn free(
        &mut self,
        PendingFree { group, unit, from, is_removal }: PendingFree,
    ) -> Result<(), String> {
        if is_removal && self.ask_by_id(group, Operation::Remove { unit })? != Reply::Unsupported {
            return Ok(());
        }
        let keeps_some: bool = self.map.units.get(&unit).is_some_and(|unit| unit.uses(group));
        let operation: Operation = if keeps_some {
            Operation::Free { unit, from }
        } else {
            Operation::FreeRecord { unit }
        };
        self.ask_by_id(group, operation).map(drop)
    }

    /// Fails unless the map's entry for the unit, or its lack of one, is known to be the latest.
    fn check_current(&mut self, record: &UnitRecord, audit: &Audit) -> Result<(), String> {
        let problems: String = audit.problems.join("; ");
        let Some(known) = self.map.units.get(&record.id) else {
            return match self.map.name_conflict(record) {
                Some(_) => {
                    Err("the groups have that unit already, and the map now has it too: see `ndctl span show`".into())
                }
                None if self.map.is_repairing => Err(problems),
                None => Ok(()),
            };
        };
        if known.pieces.iter().any(|piece| !audit.agreeing.contains(&piece.group)) {
            return Err(format!("all of its groups must be in order first: {problems}"));
        }
        // Groups that have no copy of the entry still have their extents.
        let end: u64 = known.granules();
        for group in &audit.agreeing {
            let is_pending =
                |pending: &PendingFree| pending.group == *group && pending.unit == record.id;
            if !self.map.pending_frees.iter().any(is_pending)
                && let Ok(Reply::Record(_, extents)) =
                    self.ask_by_id(*group, Operation::ReadRecord { unit: record.id })
                && extents.iter().any(|extent| extent.at >= end)
            {
                return Err(
                    "a group has more of it than the map: restore a later spans.json".into()
                );
            }
        }
        Ok(())
    }

    /// Makes the unit if the map lacks it, and gives it `granules` in all, from the groups with the most room.
    pub fn grow(&mut self, record: &UnitRecord, granules: u64) -> Result<(), String> {
        let unit: u64 = record.id;
        let was_known: bool = self.map.units.contains_key(&unit);
        self.reclaim()?;
        let audit: Audit = self.audit()?;
        if was_known && !self.map.units.contains_key(&unit) {
            return Err(
                "its groups say that it has been removed: make it again with `ndctl span create`"
                    .into(),
            );
        }
        self.check_current(record, &audit)?;
        let had: Vec<Piece> =
            self.map.units.get(&unit).map_or(Vec::new(), |unit| unit.pieces.clone());
        let from = self.map.units.get(&unit).map_or(0, Spanned::granules);
        if granules < from {
            return Err(format!("it has {} already", human_size(from.saturating_mul(GRANULE))));
        }
        // A server that still has a lost extent of this unit could take it for the new one.
        let server_of = |group: &u64| self.map.groups.get(group).map(|place| place.server);
        let has_pending_free = |group: &u64| {
            self.map.pending_frees.iter().any(|pending| {
                pending.unit == unit && server_of(&pending.group) == server_of(group)
            })
        };
        let mut choice: Vec<(u64, u64)> = audit
            .groups
            .iter()
            .filter(|(group, _)| audit.agreeing.contains(group) && !has_pending_free(group))
            .map(|(group, (_, free))| (*group, *free))
            .collect();
        choice.sort_by_key(|(group, free)| (std::cmp::Reverse(*free), server_of(group)));
        let mut at: u64 = from;
        let mut pieces: Vec<Piece> = Vec::new();
        for (group, free) in choice {
            let length: u64 = free.min(granules.saturating_sub(at));
            if length > 0 {
                pieces.push(Piece { group, at, length });
            }
            at += length;
        }
        if at < granules {
            let problems: String =
                audit.problems.iter().map(|problem| format!("; {problem}")).collect();
            let [wanted, free] = [granules - from, at - from]
                .map(|granules| human_size(granules.saturating_mul(GRANULE)));
            return Err(format!(
                "it needs {wanted} more, and the groups have {free} free: add a server with `ndctl span add-server`{problems}"
            ));
        }
        if had.len() + pieces.len() > MAX_PIECES {
            return Err(format!(
                "it would be in more than {MAX_PIECES} pieces: make a new unit of the full size, and copy this one to it"
            ));
        }
        let pending_frees: Vec<PendingFree> = pieces
            .iter()
            .map(|piece| PendingFree { group: piece.group, unit, from, is_removal: false })
            .collect();
        self.change(|map| map.pending_frees.extend(&pending_frees))?;
        let grown = self.allocate_all(record, &had, &pieces).and_then(|()| {
            // No client may write to a piece before its group has a copy of the entry, which outranks the pending free.
            self.routable.retain(|group| pieces.iter().all(|piece| piece.group != *group));
            self.exchange.set_routable(&self.routable);
            self.change(|map| {
                map.pending_frees.retain(|pending| !pending_frees.contains(pending));
                map.units.insert(
                    unit,
                    Spanned { record: record.clone(), pieces: [had, pieces].concat() },
                );
            })
        });
        // This sends the copies, or frees what was taken. What it cannot do now, a later one does.
        let _ = self.reclaim();
        grown
    }

    fn allocate_all(
        &mut self,
        record: &UnitRecord,
        had: &[Piece],
        pieces: &[Piece],
    ) -> Result<(), String> {
        if self.map.units.get(&record.id).is_some_and(|unit| unit.record != *record) {
            for piece in had {
                self.ask_by_id(piece.group, Operation::WriteRecord(record.clone()))?;
            }
        }
        pieces.iter().try_for_each(|piece| self.allocate(record, piece))
    }

    fn allocate(&mut self, record: &UnitRecord, piece: &Piece) -> Result<(), String> {
        let Piece { group, at, length } = *piece;
        self.ask_by_id(group, Operation::CreateRecord(record.clone()))?;
        self.ask_by_id(group, Operation::Allocate { unit: record.id, at, length }).map(drop)
    }

    /// Gives a unit to the machine that `record` names. A group that does not answer learns of it at a later audit.
    pub fn reassign(&mut self, record: &UnitRecord) -> Result<(), String> {
        self.change(|map| {
            if let Some(unit) = map.units.get_mut(&record.id) {
                unit.record = record.clone();
            }
        })
    }

    /// The space of a group that does not answer is freed by a later `reclaim`.
    pub fn remove(&mut self, unit: u64) -> Result<(), String> {
        self.change(|map| map.remove(unit))?;
        self.reclaim()
    }

    /// Takes a group that has gone back in time as it is. The pieces that it lacks become zeros.
    pub fn accept(&mut self, group: u64) -> Result<(), String> {
        let its_units = self.map.units.values().filter(|unit| unit.uses(group));
        let units: Vec<u64> = its_units.map(|unit| unit.record.id).collect();
        self.ask_by_id(group, Operation::Accept { units })?;
        self.change(|map| {
            map.versions.remove(&group);
        })?;
        // It may still have units that were removed after its copy was made.
        self.reclaim()?;
        for (id, unit) in self.map.units.clone() {
            for piece in unit.pieces.iter().filter(|piece| piece.group == group) {
                if !self.has_piece(id, piece) {
                    self.allocate(&unit.record, piece)?;
                }
            }
        }
        self.audit().map(drop)
    }

    /// Whether the group's own record has the piece.
    pub fn has_piece(&mut self, unit: u64, piece: &Piece) -> bool {
        let Some(place) = self.map.groups.get(&piece.group).copied() else { return false };
        let Ok(Reply::Record(_, extents)) =
            self.ask(place, Some(piece.group), Operation::ReadRecord { unit })
        else {
            return false;
        };
        let within = extents.iter().filter(|extent| {
            (piece.at..piece.at.saturating_add(piece.length)).contains(&extent.at)
        });
        within.fold(0u64, |sum, extent| sum.saturating_add(extent.length)) == piece.length
    }
}
