//! The changes to the map of the spanned units.
//!
//! Before any group is asked for space, the map notes that it is owed back. The write that gives the space to the unit
//! cancels that debt. So whatever a crash interrupts is found and freed, and nothing else ever is. A map that has gone
//! back in time may hold debts that were since cancelled, so each change begins with a survey, which mends it.

use super::map::{Debt, GroupPlace, Piece, SpanMap, Spanned};
use super::operation::{Ask, Operation, Reply, UnitRecord};
use super::survey::Survey;
use super::{GRANULE, MAX_PIECES};
use nd_base::{UnitName, human_size};
use std::{collections::BTreeSet, net::SocketAddr};

/// The holder's way to its disk and to the servers. Errors are for the operator.
pub trait Exchange {
    /// It is durable once this succeeds.
    fn save(&mut self, map: &SpanMap) -> Result<(), String>;
    fn groups_on(&mut self, server: SocketAddr) -> Result<Vec<UnitName>, String>;
    fn ask(&mut self, place: GroupPlace, ask: &Ask) -> Result<Reply, String>;
    /// Clients may be sent to these groups alone. It is called before a map is saved that needs fewer.
    fn set_routable(&mut self, _groups: &BTreeSet<u64>) {}
}

pub struct Holder<E: Exchange> {
    pub(super) map: SpanMap,
    /// The groups that agreed with the map when they last answered.
    pub(super) routable: BTreeSet<u64>,
    /// A save has failed, so the disk may have another map than this.
    is_in_doubt: bool,
    pub exchange: E,
}

impl<E: Exchange> Holder<E> {
    pub fn new(map: SpanMap, exchange: E) -> Self {
        Self { map, routable: BTreeSet::new(), is_in_doubt: false, exchange }
    }

    pub fn map(&self) -> &SpanMap {
        &self.map
    }

    /// Makes a change that the groups must hear of, which they do at the next survey.
    pub fn change(&mut self, edit: impl FnOnce(&mut SpanMap)) -> Result<(), String> {
        let mut next: SpanMap = self.map.clone();
        edit(&mut next);
        if next.units != self.map.units || next.servers != self.map.servers {
            next.counter = next.counter.saturating_add(1);
        }
        for (id, unit) in &next.units {
            if self.map.units.get(id) != Some(unit) {
                next.changed_at.insert(*id, next.counter);
            }
        }
        self.store(next)
    }

    pub(super) fn store(&mut self, next: SpanMap) -> Result<(), String> {
        if next != self.map || self.is_in_doubt {
            self.is_in_doubt = true;
            self.exchange.save(&next)?;
        }
        self.map = next;
        self.is_in_doubt = false;
        Ok(())
    }

    pub(super) fn ask(
        &mut self,
        place: GroupPlace,
        group: Option<u64>,
        operation: Operation,
    ) -> Result<Reply, String> {
        let problem = match self.exchange.ask(place, &Ask { group, operation }) {
            Ok(Reply::Refused(problem)) | Err(problem) => problem,
            Ok(reply) => return Ok(reply),
        };
        Err(format!("the group {} on {}: {problem}", place.unit, place.server))
    }

    pub(super) fn tell(&mut self, group: u64, operation: Operation) -> Result<Reply, String> {
        let place = *self.map.groups.get(&group).ok_or("a group has been forgotten")?;
        self.ask(place, Some(group), operation)
    }

    /// Surveys the groups, and frees what is owed on those that agree with the map.
    pub fn settle(&mut self) -> Result<(), String> {
        let mut agreeing: BTreeSet<u64> = self.survey()?.agreeing;
        // After a failed save, the disk may have a map in which these debts are cancelled.
        self.change(|_| {})?;
        for debt in self.map.debts.clone() {
            if agreeing.contains(&debt.group) && self.free(debt).is_ok() {
                self.change(|map| map.debts.retain(|other| *other != debt))?;
            } else {
                agreeing.remove(&debt.group);
            }
        }
        Ok(())
    }

    fn free(&mut self, Debt { group, unit, from, is_removal }: Debt) -> Result<(), String> {
        if is_removal && self.tell(group, Operation::Remove { unit })? != Reply::Unsupported {
            return Ok(());
        }
        let keeps_some: bool = self.map.units.get(&unit).is_some_and(|unit| unit.uses(group));
        let operation: Operation = if keeps_some {
            Operation::Free { unit, from }
        } else {
            Operation::FreeRecord { unit }
        };
        self.tell(group, operation).map(drop)
    }

    /// Fails unless the map's entry for the unit, or its lack of one, is known to be the latest.
    fn check_current(&mut self, record: &UnitRecord, survey: &Survey) -> Result<(), String> {
        let problems: String = survey.problems.join("; ");
        let Some(known) = self.map.units.get(&record.id) else {
            return match self.map.name_conflict(record) {
                Some(_) => {
                    Err("the groups have that unit already, and the map now has it too".into())
                }
                None if self.map.is_mending => Err(problems),
                None => Ok(()),
            };
        };
        if known.pieces.iter().any(|piece| !survey.agreeing.contains(&piece.group)) {
            return Err(format!("all of its groups must be in order first: {problems}"));
        }
        // Groups that have no copy of the entry still have their extents.
        let end: u64 = known.granules();
        for group in &survey.agreeing {
            let is_owed = |debt: &Debt| debt.group == *group && debt.unit == record.id;
            if !self.map.debts.iter().any(is_owed)
                && let Ok(Reply::Record(_, extents)) =
                    self.tell(*group, Operation::ReadRecord { unit: record.id })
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
        self.settle()?;
        let survey: Survey = self.survey()?;
        if was_known && !self.map.units.contains_key(&unit) {
            return Err("its groups say that it has been removed".into());
        }
        self.check_current(record, &survey)?;
        let had: Vec<Piece> =
            self.map.units.get(&unit).map_or(Vec::new(), |unit| unit.pieces.clone());
        let from = self.map.units.get(&unit).map_or(0, Spanned::granules);
        if granules < from {
            return Err(format!("it has {} already", human_size(from.saturating_mul(GRANULE))));
        }
        // A server that still has a lost extent of this unit could take it for the new one.
        let server_of = |group: &u64| self.map.groups.get(group).map(|place| place.server);
        let is_owing = |group: &u64| {
            self.map
                .debts
                .iter()
                .any(|debt| debt.unit == unit && server_of(&debt.group) == server_of(group))
        };
        let mut choice: Vec<(u64, u64)> = survey
            .groups
            .iter()
            .filter(|(group, _)| survey.agreeing.contains(group) && !is_owing(group))
            .map(|(group, (_, free))| (*group, *free))
            .collect();
        choice.sort_by_key(|(group, free)| (std::cmp::Reverse(*free), server_of(group)));
        let (mut at, mut pieces) = (from, Vec::new());
        for (group, free) in choice {
            let length = free.min(granules.saturating_sub(at));
            pieces.extend((length > 0).then_some(Piece { group, at, length }));
            at += length;
        }
        if at < granules {
            let problems: String =
                survey.problems.iter().map(|problem| format!("; {problem}")).collect();
            let [wanted, free] = [granules - from, at - from]
                .map(|granules| human_size(granules.saturating_mul(GRANULE)));
            return Err(format!(
                "it needs {wanted} more, and the groups have {free} free: add a server with `ndctl span add-server`{problems}"
            ));
        } else if had.len() + pieces.len() > MAX_PIECES {
            return Err(format!("it would be in more than {MAX_PIECES} pieces"));
        }
        let debts: Vec<Debt> = pieces
            .iter()
            .map(|piece| Debt { group: piece.group, unit, from, is_removal: false })
            .collect();
        self.change(|map| map.debts.extend(&debts))?;
        let grown = self.take(record, &had, &pieces).and_then(|()| {
            // No client may write to a piece before its group has a copy of the entry, which outranks the debt.
            self.routable.retain(|group| pieces.iter().all(|piece| piece.group != *group));
            self.exchange.set_routable(&self.routable);
            self.change(|map| {
                map.debts.retain(|debt| !debts.contains(debt));
                map.units.insert(
                    unit,
                    Spanned { record: record.clone(), pieces: [had, pieces].concat() },
                );
            })
        });
        // This sends the copies, or frees what was taken. What it cannot do now, a later one does.
        let _ = self.settle();
        grown
    }

    fn take(&mut self, record: &UnitRecord, had: &[Piece], pieces: &[Piece]) -> Result<(), String> {
        if self.map.units.get(&record.id).is_some_and(|unit| unit.record != *record) {
            for piece in had {
                self.tell(piece.group, Operation::WriteRecord(record.clone()))?;
            }
        }
        pieces.iter().try_for_each(|piece| self.allocate(record, piece))
    }

    fn allocate(&mut self, record: &UnitRecord, piece: &Piece) -> Result<(), String> {
        let Piece { group, at, length } = *piece;
        self.tell(group, Operation::CreateRecord(record.clone()))?;
        self.tell(group, Operation::Allocate { unit: record.id, at, length }).map(drop)
    }

    /// Gives a unit to the machine that `record` names. A group that does not answer learns of it at a later survey.
    pub fn reassign(&mut self, record: &UnitRecord) -> Result<(), String> {
        self.change(|map| {
            if let Some(unit) = map.units.get_mut(&record.id) {
                unit.record = record.clone();
            }
        })
    }

    /// The space of a group that does not answer is freed by a later `settle`.
    pub fn remove(&mut self, unit: u64) -> Result<(), String> {
        self.change(|map| map.remove(unit))?;
        self.settle()
    }

    /// Takes a group that has gone back in time as it is. The pieces that it lacks become zeros.
    pub fn accept(&mut self, group: u64) -> Result<(), String> {
        let its_units = self.map.units.values().filter(|unit| unit.uses(group));
        let units: Vec<u64> = its_units.map(|unit| unit.record.id).collect();
        self.tell(group, Operation::Accept { units })?;
        self.change(|map| _ = map.versions.remove(&group))?;
        // It may still have units that were removed after its copy was made.
        self.settle()?;
        for (id, unit) in self.map.units.clone() {
            for piece in unit.pieces.iter().filter(|piece| piece.group == group) {
                if !self.confirms(id, piece) {
                    self.allocate(&unit.record, piece)?;
                }
            }
        }
        self.survey().map(drop)
    }

    /// Whether the group's own record has the piece.
    pub fn confirms(&mut self, unit: u64, piece: &Piece) -> bool {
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
