//! What a map server asks of a resource group. Each operation travels as JSON, and may safely be repeated.

use nd_base::UnitName;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::net::{IpAddr, SocketAddr};

/// A spanned unit's name, and who may open its extents.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct UnitRecord {
    /// The unit's id, which is drawn at random and never used again.
    pub id: u64,
    /// The name of the machine that it belongs to.
    pub client: String,
    /// That machine's addresses.
    pub addresses: Vec<IpAddr>,
    /// The name by which that machine opens it.
    pub unit: UnitName,
}

/// A run of a unit's granules that lies in one group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Piece {
    /// The group's id.
    pub group: u64,
    /// Its first granule in the unit.
    pub at: u64,
    /// Its length in granules.
    pub length: u64,
}

impl Piece {
    pub(super) fn end(&self) -> u64 {
        self.at.saturating_add(self.length)
    }
}

/// A run of a unit's granules that is contiguous on a group's disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    /// Its first granule in the unit.
    pub at: u64,
    /// Its first granule in the group.
    pub start: u64,
    /// Its length in granules.
    pub length: u64,
}

/// The map's entry for a unit. Each of the unit's groups keeps one, from which a map is repaired.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct UnitCopy {
    /// All of the unit's pieces, including those in other groups.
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

/// A point in the history of a group's metadata and bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct GroupVersion {
    /// Rises with each write of the group's metadata.
    pub sequence: u64,
    /// A random number for the open of the group that stored it.
    pub open_id: u64,
}

/// What a group knows of its own history and of the map's.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Inventory {
    /// The group's present version.
    pub version: GroupVersion,
    /// The later version that it is known to have had, if it has gone back in time.
    pub expected: Option<GroupVersion>,
    /// The highest counter that it has seen the map have.
    pub map_counter: u64,
    /// The map's servers at that counter.
    pub servers: Vec<SocketAddr>,
    /// The ids of the last units that a command removed.
    pub removed: Vec<u64>,
    /// The ids of its units in order, each with the version of its copy of the map's entry. A list of [`Self::PAGE`]
    /// units may have more after it.
    pub units: Vec<(u64, Option<UnitVersion>)>,
}

impl Inventory {
    /// The most units that one reply lists.
    pub const PAGE: usize = 1000;
}

/// What a group can be asked to do. Offsets and sizes are in granules.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Operation {
    /// Asks for its id and size.
    Attributes,
    /// Asks how much of its space is in use.
    Usage,
    /// Adds a unit with no extents, unless the group has it already.
    CreateRecord(UnitRecord),
    /// Asks for a unit's record and extents.
    ReadRecord {
        /// The unit's id.
        unit: u64,
    },
    /// Replaces a unit's record.
    WriteRecord(UnitRecord),
    /// Drops a unit's record, and frees its extents.
    FreeRecord {
        /// The unit's id.
        unit: u64,
    },
    /// Gives zeroed space to a range of a unit, which must lie past all that the unit has in this group.
    Allocate {
        /// The unit's id.
        unit: u64,
        /// The range's first granule in the unit.
        at: u64,
        /// The range's length.
        length: u64,
    },
    /// Frees the end of a unit.
    Free {
        /// The unit's id.
        unit: u64,
        /// The first granule of the unit to free.
        from: u64,
    },
    /// Asks for an [`Inventory`].
    Inventory {
        /// The latest version that the map has seen. A group that is older stops serving.
        known: Option<GroupVersion>,
        /// Only the units with higher ids than this are listed.
        after: Option<u64>,
    },
    /// Asks for the group's copy of the map's entry for a unit.
    ReadCopy {
        /// The unit's id.
        unit: u64,
    },
    /// Replaces a unit's record, and the group's copy of the map's entry for it.
    WriteCopy(UnitRecord, UnitCopy),
    /// Has the group remember how far the map has got.
    RememberMap {
        /// The map's counter.
        counter: u64,
        /// The map's servers.
        servers: Vec<SocketAddr>,
    },
    /// As `FreeRecord`, and remembers that a command removed the unit.
    Remove {
        /// The unit's id.
        unit: u64,
    },
    /// Makes a group that has gone back in time serve again, but not to the running writers of `units`.
    Accept {
        /// The ids of the units that have pieces in the group.
        units: Vec<u64>,
    },
}

/// An operation, with the group that it is meant for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupRequest {
    /// The group's id, in case another has taken its place. None is for whichever group is there.
    pub group: Option<u64>,
    /// What the group is to do.
    pub operation: Operation,
}

/// A group's answer to an [`Operation`]. Sizes are in granules.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reply {
    /// The change has been stored.
    Done,
    /// The answer to [`Operation::Attributes`].
    Attributes {
        /// The group's id.
        id: u64,
        /// The space that it offers.
        size: u64,
    },
    /// The answer to [`Operation::Usage`].
    Usage {
        /// The space that can be allocated now.
        free: u64,
        /// The space that units have.
        used: u64,
        /// How many units it has a record of.
        units: usize,
    },
    /// The answer to [`Operation::ReadRecord`].
    Record(UnitRecord, Vec<Extent>),
    /// The operation has failed, for a reason that is worded for the operator.
    Refused(String),
    /// The answer to [`Operation::Inventory`].
    Inventory(Inventory),
    /// The answer to [`Operation::ReadCopy`].
    Copy(UnitRecord, UnitCopy),
    /// Its server is of a release that lacks the operation.
    Unsupported,
}

/// The JSON text ends at the first zero.
fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    serde_json::from_slice(bytes.split(|byte| *byte == 0).next()?).ok()
}

impl GroupRequest {
    /// Decodes the data of [`crate::Command::GroupRequest`]. None for an operation that this release lacks.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        parse(bytes)
    }

    /// Encodes it as the data of [`crate::Command::GroupRequest`].
    pub fn to_bytes(&self) -> Vec<u8> {
        serde_json::to_vec(self).unwrap_or_default()
    }
}

impl Reply {
    /// Decodes the data of [`crate::Command::GroupReply`]. None for a reply that this release lacks.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        parse(bytes)
    }
}
