//! What the holder of a map asks of a resource group. Each travels as JSON, and may safely be repeated.

use super::Piece;
use nd_base::UnitName;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::net::{IpAddr, SocketAddr};

/// Who may open a unit's extents.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct UnitRecord {
    pub id: u64,
    pub client: String,
    pub addresses: Vec<IpAddr>,
    pub unit: UnitName,
}

/// In granules.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    /// In the unit.
    pub at: u64,
    /// In the group.
    pub start: u64,
    pub length: u64,
}

/// The map's entry for a unit. Each of the unit's groups keeps one, from which a map is mended.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct UnitCopy {
    pub pieces: Vec<Piece>,
    /// The map's counter when the entry last changed.
    pub counter: u64,
}

/// Orders a unit's entries. Size comes first, since a unit only grows, while an old map's counter may catch up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct UnitVersion(u64, u64);

impl UnitCopy {
    pub(super) fn version(&self) -> UnitVersion {
        UnitVersion(self.pieces.last().map_or(0, Piece::end), self.counter)
    }
}

/// A point in the history of a group's account and bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct GroupVersion {
    pub sequence: u64,
    /// A random number for the open of the group that stored it.
    pub open_id: u64,
}

/// What a group knows of its own history and of the map's.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Inventory {
    pub version: GroupVersion,
    /// The later version that it is known to have had, if it has gone back in time.
    pub expected: Option<GroupVersion>,
    pub map_counter: u64,
    pub servers: Vec<SocketAddr>,
    pub removed: Vec<u64>,
    /// In order, each with the version of its copy. A list of [`Self::PAGE`] units may have more after it.
    pub units: Vec<(u64, Option<UnitVersion>)>,
}

impl Inventory {
    pub const PAGE: usize = 1000;
}

/// Offsets and sizes are in granules.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Operation {
    Attributes,
    Usage,
    CreateRecord(UnitRecord),
    ReadRecord {
        unit: u64,
    },
    WriteRecord(UnitRecord),
    /// With its extents.
    FreeRecord {
        unit: u64,
    },
    /// Zeroed space for a range of the unit that lies past all that it has here.
    Allocate {
        unit: u64,
        at: u64,
        length: u64,
    },
    /// The unit's extents from there on.
    Free {
        unit: u64,
        from: u64,
    },
    /// Lists the units whose ids are above `after`. A group that is older than `known` stops serving.
    Inventory {
        known: Option<GroupVersion>,
        after: Option<u64>,
    },
    ReadCopy {
        unit: u64,
    },
    WriteCopy(UnitRecord, UnitCopy),
    RememberMap {
        counter: u64,
        servers: Vec<SocketAddr>,
    },
    /// As `FreeRecord`, and remembers that a command removed the unit.
    Remove {
        unit: u64,
    },
    /// Makes a group that has gone back in time serve again, but not to the running writers of `units`.
    Accept {
        units: Vec<u64>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ask {
    /// The group that is meant, in case another has taken its place.
    pub group: Option<u64>,
    pub operation: Operation,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reply {
    Done,
    Attributes {
        id: u64,
        size: u64,
    },
    Usage {
        free: u64,
        used: u64,
        units: usize,
    },
    Record(UnitRecord, Vec<Extent>),
    Refused(String),
    Inventory(Inventory),
    Copy(UnitRecord, UnitCopy),
    /// Its server is of a release that lacks the operation.
    Unsupported,
}

/// The text ends at the first zero.
fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    serde_json::from_slice(bytes.split(|byte| *byte == 0).next()?).ok()
}

impl Ask {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        parse(bytes)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        serde_json::to_vec(self).unwrap_or_default()
    }
}

impl Reply {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        parse(bytes)
    }
}
