//! A resource group's metadata, which says which unit has which extents. It is stored at the group's start.

use super::GRANULE;
use super::operation::{Extent, GroupVersion, UnitCopy, UnitRecord};
use crate::words::{Reader, Writer};
use nd_base::Request;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::{io, net::SocketAddr};

pub(super) const MAGIC: u64 = u64::from_be_bytes(*b"nd group");
const FORMAT: u64 = 1;
/// The magic, the format, the text's length and its checksum.
const PREAMBLE: usize = 32;
/// The first two granules each hold a copy of the metadata, and are written in turn.
pub(super) const COPIES: u64 = 2;
const MAX_OPENS: usize = 64;
const MAX_REMOVED: usize = 1024;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct UnitEntry {
    pub record: UnitRecord,
    /// In the unit's order.
    pub extents: Vec<Extent>,
    /// The map's entry, as the map server last sent it.
    #[serde(default)]
    pub copy: Option<UnitCopy>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Metadata {
    pub id: u64,
    pub sequence: u64,
    pub units: BTreeMap<u64, UnitEntry>,
    /// The first version that each of the last opens of the group stored, oldest first.
    #[serde(default)]
    pub opens: VecDeque<GroupVersion>,
    /// The highest that the map server's map is known to have had, and its servers then.
    #[serde(default)]
    pub map_counter: u64,
    #[serde(default)]
    pub servers: Vec<SocketAddr>,
    /// The last units that a command removed, oldest first.
    #[serde(default)]
    pub removed: VecDeque<u64>,
    /// Units whose bytes have gone back in time, and have had no new writer since.
    #[serde(default)]
    pub reverted: BTreeSet<u64>,
}

impl Metadata {
    /// None for a copy that is torn or blank.
    pub fn parse(bytes: &[u8]) -> io::Result<Option<Self>> {
        let mut fields = Reader::new(bytes);
        let magic: u64 = fields.word();
        let format: u64 = fields.word();
        let length: u64 = fields.word();
        let sum: u64 = fields.word();
        if magic == MAGIC && format > FORMAT {
            return Err(io::Error::other(
                "a later release wrote it: run that release, or a newer one",
            ));
        }
        let text = bytes[PREAMBLE..]
            .get(..length as usize)
            .filter(|text| magic == MAGIC && u64::from(nd_sys::crc32c(text)) == sum);
        let metadata: Option<Self> = text.and_then(|text| serde_json::from_slice(text).ok());
        let is_sound = |extent: &Extent| {
            extent.start >= COPIES
                && [extent.at, extent.start, extent.length]
                    .iter()
                    .all(|number| *number < Request::COMMANDS / GRANULE)
        };
        Ok(metadata
            .filter(|metadata| metadata.sequence < u64::MAX && metadata.extents().all(is_sound)))
    }

    pub fn to_bytes(&self) -> Result<Vec<u8>, String> {
        let text: Vec<u8> = serde_json::to_vec(self).map_err(|error| error.to_string())?;
        let mut bytes: Vec<u8> = vec![0; PREAMBLE];
        Writer::new(&mut bytes)
            .word(MAGIC)
            .word(FORMAT)
            .word(text.len() as u64)
            .word(nd_sys::crc32c(&text));
        bytes.extend(text);
        bytes.resize(bytes.len().next_multiple_of(4096), 0);
        if bytes.len() as u64 > GRANULE {
            return Err(
                "it has too many units and extents: remove a unit, or add another group".into()
            );
        }
        Ok(bytes)
    }

    pub fn extents(&self) -> impl Iterator<Item = &Extent> {
        self.units.values().flat_map(|entry| &entry.extents)
    }

    pub fn version(&self) -> GroupVersion {
        let open_id: u64 = self.opens.back().map_or(0, |open| open.open_id);
        GroupVersion { sequence: self.sequence, open_id }
    }

    /// Makes it the next version.
    pub fn advance(&mut self, open_id: u64) -> Result<(), String> {
        let next: Option<u64> = self.sequence.checked_add(1).filter(|next| *next < u64::MAX);
        self.sequence = next.ok_or("its versions are used up")?;
        if self.version().open_id != open_id {
            self.opens.push_back(GroupVersion { sequence: self.sequence, open_id });
        }
        if self.opens.len() > MAX_OPENS {
            self.opens.pop_front();
        }
        Ok(())
    }

    /// Whether it is `earlier`, or has come from that. A restored copy that has since reached the same sequence has
    /// done so in another open.
    pub fn follows(&self, earlier: GroupVersion) -> bool {
        let open = self.opens.iter().rfind(|open| open.sequence <= earlier.sequence);
        self.sequence >= earlier.sequence && open.is_none_or(|open| open.open_id == earlier.open_id)
    }

    pub fn note_removed(&mut self, unit: u64) {
        if !self.removed.contains(&unit) {
            self.removed.push_back(unit);
        }
        if self.removed.len() > MAX_REMOVED {
            self.removed.pop_front();
        }
    }
}
