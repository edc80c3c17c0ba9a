//! The map of the spanned units, as the map server stores it.

use super::Route;
use super::operation::{GroupVersion, Piece, UnitCopy, UnitRecord};
use nd_base::UnitName;
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, net::SocketAddr};

const FORMAT: u32 = 1;

/// Where a group is. Its server's table has it as a unit whose client is the map server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupPlace {
    /// That server's UDP address.
    pub server: SocketAddr,
    /// The unit's name in that table.
    pub unit: UnitName,
}

/// The map's entry for a spanned unit.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Spanned {
    /// Its id, its name and its client.
    pub record: UnitRecord,
    /// Its pieces, which lie end to end from granule 0.
    pub pieces: Vec<Piece>,
}

impl Spanned {
    /// Its size in granules.
    pub fn granules(&self) -> u64 {
        self.pieces.last().map_or(0, Piece::end)
    }

    pub(super) fn uses(&self, group: u64) -> bool {
        self.pieces.iter().any(|piece| piece.group == group)
    }
}

/// Space to give back: whatever a group has of a unit from the granule `from` on, which the map does not give it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct PendingFree {
    pub group: u64,
    pub unit: u64,
    pub from: u64,
    /// A command removed the unit. That stays true however old the map is, since ids are never used again.
    #[serde(default)]
    pub is_removal: bool,
}

/// The spanned units and their groups, as `spans.json` has them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SpanMap {
    pub(super) format: u32,
    /// The servers that are asked for groups.
    pub servers: Vec<SocketAddr>,
    /// Where each group was last seen, by its id.
    pub groups: BTreeMap<u64, GroupPlace>,
    /// The spanned units, by their ids.
    pub units: BTreeMap<u64, Spanned>,
    #[serde(rename = "debts")]
    pub(super) pending_frees: Vec<PendingFree>,
    /// It rises with each change of the units or the servers, and the groups remember it.
    #[serde(default)]
    pub(super) counter: u64,
    /// By unit: the counter at its last change.
    #[serde(default)]
    pub(super) changed_at: BTreeMap<u64, u64>,
    /// The latest version that each group has shown.
    #[serde(default)]
    pub(super) versions: BTreeMap<u64, GroupVersion>,
    /// It was found to be old, and some server that may know more has not answered since.
    #[serde(default, rename = "is_mending")]
    pub(super) is_repairing: bool,
}

impl Default for SpanMap {
    fn default() -> Self {
        Self {
            format: FORMAT,
            servers: Vec::new(),
            groups: BTreeMap::new(),
            units: BTreeMap::new(),
            pending_frees: Vec::new(),
            counter: 0,
            changed_at: BTreeMap::new(),
            versions: BTreeMap::new(),
            is_repairing: false,
        }
    }
}

impl SpanMap {
    /// Reads the contents of `spans.json`. The error says what is wrong with them.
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
                let first: &Piece = run.first()?;
                let last: &Piece = run.last()?;
                let route =
                    Route { unit, first: first.at, end: last.end(), server: server_of(first)? };
                (route.first..route.end).contains(&granule).then_some(route)
            })
    }

    /// Whether some group has space that has yet to be freed.
    pub fn has_pending_frees(&self) -> bool {
        !self.pending_frees.is_empty()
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
    pub(super) fn schedule_removal(&mut self, group: u64, unit: u64) {
        let pending = PendingFree { group, unit, from: 0, is_removal: true };
        if !self.pending_frees.contains(&pending) {
            self.pending_frees.push(pending);
        }
    }

    pub(super) fn remove(&mut self, unit: u64) {
        self.changed_at.remove(&unit);
        for piece in self.units.remove(&unit).into_iter().flat_map(|unit| unit.pieces) {
            self.schedule_removal(piece.group, unit);
        }
    }
}
