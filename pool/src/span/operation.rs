//! What the holder of a map asks of a resource group. Each travels as JSON, and may safely be repeated.

use nd_base::UnitName;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::net::IpAddr;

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
    Attributes { id: u64, size: u64 },
    Usage { free: u64, used: u64, units: usize },
    Record(UnitRecord, Vec<Extent>),
    Refused(String),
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
