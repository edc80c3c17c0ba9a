//! The map of the spanned units, as the holder stores it.

use super::Route;
use super::operation::{GroupVersion, UnitCopy, UnitRecord};
use nd_base::UnitName;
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

impl Piece {
    pub(super) fn end(&self) -> u64 {
        self.at.saturating_add(self.length)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Spanned {
    pub record: UnitRecord,
    /// End to end, from 0.
    pub pieces: Vec<Piece>,
}

impl Spanned {
    pub fn granules(&self) -> u64 {
        self.pieces.last().map_or(0, Piece::end)
    }

    pub(super) fn uses(&self, group: u64) -> bool {
        self.pieces.iter().any(|piece| piece.group == group)
    }
}

/// A group may hold extents of a unit, from a granule on, that the map does not give it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Debt {
    pub group: u64,
    pub unit: u64,
    pub from: u64,
    /// A command removed the unit. That stays true however old the map is, since ids are never used again.
    #[serde(default)]
    pub is_removal: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SpanMap {
    pub(super) format: u32,
    pub servers: Vec<SocketAddr>,
    /// Where each was last seen.
    pub groups: BTreeMap<u64, GroupPlace>,
    pub units: BTreeMap<u64, Spanned>,
    pub(super) debts: Vec<Debt>,
    /// It rises with each change of the units or the servers, and the groups remember it.
    #[serde(default)]
    pub(super) counter: u64,
    /// By unit: the counter at its last change.
    #[serde(default)]
    pub(super) changed_at: BTreeMap<u64, u64>,
    /// By group: the latest that it has shown.
    #[serde(default)]
    pub(super) versions: BTreeMap<u64, GroupVersion>,
    /// It was found to be old, and some server that may know more has not answered since.
    #[serde(default)]
    pub(super) is_mending: bool,
}

impl Default for SpanMap {
    fn default() -> Self {
        Self {
            format: FORMAT,
            servers: Vec::new(),
            groups: BTreeMap::new(),
            units: BTreeMap::new(),
            debts: Vec::new(),
            counter: 0,
            changed_at: BTreeMap::new(),
            versions: BTreeMap::new(),
            is_mending: false,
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
                let route =
                    Route { unit, first: first.at, end: last.end(), server: server_of(first)? };
                (route.first..route.end).contains(&granule).then_some(route)
            })
    }

    pub fn has_debts(&self) -> bool {
        !self.debts.is_empty()
    }

    pub(super) fn copy_of(&self, unit: u64) -> Option<UnitCopy> {
        let pieces: Vec<Piece> = self.units.get(&unit)?.pieces.clone();
        Some(UnitCopy { pieces, counter: self.changed_at.get(&unit).copied().unwrap_or(0) })
    }

    pub(super) fn uses(&self, group: u64) -> bool {
        self.units.values().any(|unit| unit.uses(group))
    }

    /// Another unit that the same machine would open by the same name.
    pub fn name_conflict(&self, record: &UnitRecord) -> Option<&Spanned> {
        let is_same_machine = |other: &UnitRecord| {
            other.client == record.client
                || other.addresses.iter().any(|address| record.addresses.contains(address))
        };
        self.units.values().find(|Spanned { record: other, .. }| {
            other.id != record.id && other.unit == record.unit && is_same_machine(other)
        })
    }

    /// Notes that `group` must free all that it has of a unit that a command has removed.
    pub(super) fn owe_removal(&mut self, group: u64, unit: u64) {
        let debt = Debt { group, unit, from: 0, is_removal: true };
        if !self.debts.contains(&debt) {
            self.debts.push(debt);
        }
    }

    pub(super) fn remove(&mut self, unit: u64) {
        self.changed_at.remove(&unit);
        for piece in self.units.remove(&unit).into_iter().flat_map(|unit| unit.pieces) {
            self.owe_removal(piece.group, unit);
        }
    }
}
