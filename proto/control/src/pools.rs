//! Mirrored and spanned units, on the control socket. Sizes and offsets are in bytes.

use nd_base::UnitName;
use serde::{Deserialize, Serialize};
use std::net::SocketAddr;

/// What `ndctl pool` does to a mirrored unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PoolAction {
    /// Asks each leg for its state.
    Status,
    /// Makes every leg's writes durable.
    Flush,
    /// Compares the legs' contents.
    Verify,
    /// Declares this server's leg to be the unit, and gives up whatever only the others have.
    Force,
    /// Makes this server's leg a new one, to be rebuilt from the others.
    Replace,
}

/// A command about mirrored units.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PoolRequest {
    /// What to do.
    pub action: PoolAction,
    /// A client and its unit. None means all.
    pub unit: Option<(String, UnitName)>,
}

/// A leg's standing in its mirror.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum LegState {
    /// It has yet to join the pool.
    Created,
    /// It has every acknowledged write.
    Normal,
    /// It does not answer, and misses writes.
    Failed,
    /// It answers, and is being brought up to date or is about to be.
    Reconnecting,
    /// The table no longer names it, and the pool has yet to drop it.
    Removing,
}

/// One server's copy of a mirrored unit.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LegReport {
    /// The server that has it.
    pub server: SocketAddr,
    /// Its standing in the mirror.
    pub state: LegState,
    /// What remains to be compared, while it heals.
    pub left: Option<u64>,
    /// Whether the command reached it.
    pub was_asked: bool,
    /// What went wrong on it, if anything did.
    pub error: Option<String>,
}

/// A mirrored unit.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PoolReport {
    /// The machine that has the unit.
    pub client: String,
    /// The name under which the machine asks for it.
    pub unit: UnitName,
    /// The unit's length.
    pub size: u64,
    /// One for each of its servers.
    pub legs: Vec<LegReport>,
    /// Why a client that came now could not open it.
    pub waiting: Option<String>,
    /// After `verify`: how many chunks differ, and where the first of them begin.
    pub differences: Option<(u64, Vec<u64>)>,
}

/// A command about spanned units, to the server that holds their map.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SpanRequest {
    /// Lets units be placed on this server's resource groups.
    AddServer(SocketAddr),
    /// Takes a server out of the map.
    RemoveServer(SocketAddr),
    /// Makes a unit from the free space of the resource groups.
    Create {
        /// The machine that gets the unit.
        client: String,
        /// The name under which the machine asks for it.
        unit: UnitName,
        /// The unit's length.
        size: u64,
    },
    /// Makes a unit longer.
    Grow {
        /// The machine that has the unit.
        client: String,
        /// Which of its units.
        unit: UnitName,
        /// The new length.
        size: u64,
    },
    /// Deletes a unit, and frees its extents.
    Remove {
        /// The machine that has the unit.
        client: String,
        /// Which of its units.
        unit: UnitName,
        /// Goes ahead even while its client has it open.
        force: bool,
    },
    /// Asks for a [`SpanOverview`].
    Show,
    /// Takes this server's resource groups as they are now, as after a restore.
    Accept(SocketAddr),
    /// Gives a unit to another machine.
    Move {
        /// The machine that has the unit.
        client: String,
        /// Which of its units.
        unit: UnitName,
        /// The machine that gets it.
        to: String,
        /// Goes ahead even while its client has it open.
        force: bool,
    },
}

/// One extent of a spanned unit.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PieceReport {
    /// Where it starts in the unit.
    pub offset: u64,
    /// Its length.
    pub size: u64,
    /// The server that stores it.
    pub server: SocketAddr,
    /// The resource group there that it lies in.
    pub group: UnitName,
    /// Whether the group's own record agrees. None where it was not asked.
    pub is_confirmed: Option<bool>,
}

/// A spanned unit.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SpanReport {
    /// The machine that has the unit.
    pub client: String,
    /// The name under which the machine asks for it.
    pub unit: UnitName,
    /// The unit's length.
    pub size: u64,
    /// How often clients have asked where its extents are, since the server started.
    pub route_queries: u64,
    /// Its extents, in order.
    pub pieces: Vec<PieceReport>,
    /// Why I/O to some of it waits.
    #[serde(default)]
    pub waiting: Option<String>,
}

/// A resource group: a unit whose space is shared out among spanned units.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupReport {
    /// The server that has it.
    pub server: SocketAddr,
    /// Its unit name there.
    pub group: UnitName,
    /// All of its space.
    pub size: u64,
    /// The space that no unit has.
    pub free: u64,
}

/// What `ndctl span show` prints.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SpanOverview {
    /// Every unit in the map.
    pub units: Vec<SpanReport>,
    /// The resource groups of the servers that answered.
    pub groups: Vec<GroupReport>,
    /// What the operator should act on.
    pub problems: Vec<String>,
}
