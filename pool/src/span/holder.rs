//! The map of the spanned units, and the changes to it.
//!
//! Before any group is asked for space, the map notes that it is owed back. The write that gives the space to the unit
//! cancels that debt. So whatever a crash interrupts is found and freed, and nothing else ever is.

use super::operation::{Ask, Operation, Reply, UnitRecord};
use super::{GRANULE, MAX_PIECES, Route};
use nd_base::{UnitName, human_size};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, net::SocketAddr};

const FORMAT: u32 = 1;

/// A group is one of the holder's own units on its server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupPlace {
    pub server: SocketAddr,
    pub unit: UnitName,
}

/// In granules.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Piece {
    pub group: u64,
    pub at: u64,
    pub length: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Spanned {
    pub record: UnitRecord,
    /// End to end, from 0.
    pub pieces: Vec<Piece>,
}

impl Spanned {
    pub fn granules(&self) -> u64 {
        self.pieces.last().map_or(0, |last| last.at.saturating_add(last.length))
    }
}

/// A group may hold extents of a unit, from a granule on, that the map does not give it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Debt {
    group: u64,
    unit: u64,
    from: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SpanMap {
    format: u32,
    pub servers: Vec<SocketAddr>,
    /// Where each was last seen.
    pub groups: BTreeMap<u64, GroupPlace>,
    pub units: BTreeMap<u64, Spanned>,
    debts: Vec<Debt>,
}

impl Default for SpanMap {
    fn default() -> Self {
        Self {
            format: FORMAT,
            servers: Vec::new(),
            groups: BTreeMap::new(),
            units: BTreeMap::new(),
            debts: Vec::new(),
        }
    }
}

impl SpanMap {
    pub fn parse(text: &[u8]) -> Result<Self, String> {
        let value: serde_json::Value =
            serde_json::from_slice(text).map_err(|error| error.to_string())?;
        match value["format"].as_u64() {
            Some(format) if format > FORMAT.into() => {
                Err(format!("a later release wrote it, in format {format}"))
            }
            _ => serde_json::from_value(value).map_err(|error| error.to_string()),
        }
    }

    /// The longest run on one server that has `granule`.
    pub fn route(&self, unit: u64, granule: u64) -> Option<Route> {
        let server_of = |piece: &Piece| self.groups.get(&piece.group).map(|place| place.server);
        self.units
            .get(&unit)?
            .pieces
            .chunk_by(|one, next| server_of(one) == server_of(next))
            .find_map(|run| {
                let (first, last) = (run.first()?, run.last()?);
                let route = Route {
                    unit,
                    first: first.at,
                    end: last.at.saturating_add(last.length),
                    server: server_of(first)?,
                };
                (route.first..route.end).contains(&granule).then_some(route)
            })
    }

    pub fn has_debts(&self) -> bool {
        !self.debts.is_empty()
    }
}

/// The holder's way to its disk and to the servers. Errors are for the operator.
pub trait Exchange {
    /// It is durable once this succeeds.
    fn save(&mut self, map: &SpanMap) -> Result<(), String>;
    fn groups_on(&mut self, server: SocketAddr) -> Result<Vec<UnitName>, String>;
    fn ask(&mut self, place: GroupPlace, ask: &Ask) -> Result<Reply, String>;
}

#[derive(Clone, Debug, Default)]
pub struct Survey {
    /// Each group that answered, with its size and its free space in granules.
    pub groups: BTreeMap<u64, (u64, u64)>,
    pub problems: Vec<String>,
}

pub struct Holder<E: Exchange> {
    map: SpanMap,
    /// A save has failed, so the disk may have another map than this.
    is_in_doubt: bool,
    pub exchange: E,
}

impl<E: Exchange> Holder<E> {
    pub fn new(map: SpanMap, exchange: E) -> Self {
        Self { map, is_in_doubt: false, exchange }
    }

    pub fn map(&self) -> &SpanMap {
        &self.map
    }

    pub fn change(&mut self, edit: impl FnOnce(&mut SpanMap)) -> Result<(), String> {
        let mut next = self.map.clone();
        edit(&mut next);
        if next != self.map || self.is_in_doubt {
            self.is_in_doubt = true;
            self.exchange.save(&next)?;
        }
        (self.map, self.is_in_doubt) = (next, false);
        Ok(())
    }

    fn ask(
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

    fn tell(&mut self, group: u64, operation: Operation) -> Result<(), String> {
        let place = *self.map.groups.get(&group).ok_or("a group has been forgotten")?;
        self.ask(place, Some(group), operation).map(drop)
    }

    /// Asks every server for its groups, and notes where each is now.
    pub fn survey(&mut self) -> Result<Survey, String> {
        let (mut survey, mut places) = (Survey::default(), Vec::new());
        for server in self.map.servers.clone() {
            let units = self.exchange.groups_on(server).unwrap_or_else(|problem| {
                survey.problems.push(format!("{server}: {problem}"));
                Vec::new()
            });
            for place in units.into_iter().map(|unit| GroupPlace { server, unit }) {
                match self.ask(place, None, Operation::Attributes).and_then(|attributes| {
                    Ok((attributes, self.ask(place, None, Operation::Usage)?))
                }) {
                    Ok((Reply::Attributes { id, .. }, _)) if survey.groups.contains_key(&id) => {
                        survey.problems.push(format!("the group {} on {server} is another's copy, or its server was added twice", place.unit));
                    }
                    Ok((Reply::Attributes { id, size }, Reply::Usage { free, .. })) => {
                        survey.groups.insert(id, (size, free));
                        places.push((id, place));
                    }
                    answer => survey.problems.extend(answer.err()),
                }
            }
        }
        self.change(|map| {
            let is_used = |id: &u64| {
                map.debts.iter().any(|debt| debt.group == *id)
                    || map
                        .units
                        .values()
                        .flat_map(|unit| &unit.pieces)
                        .any(|piece| piece.group == *id)
            };
            map.groups.retain(|id, _| is_used(id));
            map.groups.extend(places);
        })?;
        Ok(survey)
    }

    /// Frees what is owed, wherever the group answers.
    pub fn settle(&mut self) -> Result<(), String> {
        self.change(|_| {})?;
        let mut unreachable: Vec<u64> = Vec::new();
        for debt @ Debt { group, unit, from } in self.map.debts.clone() {
            let keeps_some = self
                .map
                .units
                .get(&unit)
                .is_some_and(|unit| unit.pieces.iter().any(|piece| piece.group == group));
            let operation = if keeps_some {
                Operation::Free { unit, from }
            } else {
                Operation::FreeRecord { unit }
            };
            if !unreachable.contains(&group) && self.tell(group, operation).is_ok() {
                self.change(|map| map.debts.retain(|other| *other != debt))?;
            } else {
                unreachable.push(group);
            }
        }
        Ok(())
    }

    /// Makes the unit if the map lacks it, and gives it `granules` in all, from the groups with the most room.
    pub fn grow(&mut self, record: &UnitRecord, granules: u64) -> Result<(), String> {
        self.survey()?;
        self.settle()?;
        let (survey, unit) = (self.survey()?, record.id);
        let had: Vec<Piece> =
            self.map.units.get(&unit).map_or(Vec::new(), |unit| unit.pieces.clone());
        let from = self.map.units.get(&unit).map_or(0, Spanned::granules);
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
            .filter(|(group, _)| !is_owing(group))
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
        let debts: Vec<Debt> =
            pieces.iter().map(|piece| Debt { group: piece.group, unit, from }).collect();
        self.change(|map| map.debts.extend(&debts))?;
        let grown = self.take(record, &had, &pieces).and_then(|()| {
            self.change(|map| {
                map.debts.retain(|debt| !debts.contains(debt));
                map.units.insert(
                    unit,
                    Spanned { record: record.clone(), pieces: [had, pieces].concat() },
                );
            })
        });
        grown.inspect_err(|_| drop(self.settle()))
    }

    fn take(&mut self, record: &UnitRecord, had: &[Piece], pieces: &[Piece]) -> Result<(), String> {
        if self.map.units.get(&record.id).is_some_and(|unit| unit.record != *record) {
            had.iter().try_for_each(|piece| {
                self.tell(piece.group, Operation::WriteRecord(record.clone()))
            })?;
        }
        pieces.iter().try_for_each(|&Piece { group, at, length }| {
            self.tell(group, Operation::CreateRecord(record.clone()))?;
            self.tell(group, Operation::Allocate { unit: record.id, at, length })
        })
    }

    /// The space of a group that does not answer is freed by a later `settle`.
    pub fn remove(&mut self, unit: u64) -> Result<(), String> {
        self.change(|map| {
            let pieces = map.units.remove(&unit).into_iter().flat_map(|unit| unit.pieces);
            map.debts.extend(pieces.map(|piece| Debt { group: piece.group, unit, from: 0 }));
        })?;
        self.settle()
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
