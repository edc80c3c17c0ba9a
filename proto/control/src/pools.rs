//! Mirrored and spanned units, on the control socket. Sizes and offsets are in bytes.

use nd_base::UnitName;
use serde::{Deserialize, Serialize};
use std::net::SocketAddr;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PoolAction {
    Status,
    Flush,
    Verify,
    Force,
    Replace,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PoolRequest {
    pub action: PoolAction,
    /// A client and its unit. None means all.
    pub unit: Option<(String, UnitName)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum LegState {
    /// It has yet to join the pool.
    Created,
    Normal,
    Failed,
    /// It answers, and heals or is about to.
    Reconnecting,
    /// The table no longer names it, and the pool has yet to drop it.
    Removing,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LegReport {
    pub server: SocketAddr,
    pub state: LegState,
    /// What remains to be compared, while it heals.
    pub left: Option<u64>,
    /// Whether the command reached it.
    pub was_asked: bool,
    pub error: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PoolReport {
    pub client: String,
    pub unit: UnitName,
    pub size: u64,
    pub legs: Vec<LegReport>,
    /// Why a client that came now could not open it.
    pub waiting: Option<String>,
    /// After `verify`: how many chunks differ, and where the first of them begin.
    pub differences: Option<(u64, Vec<u64>)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SpanRequest {
    AddServer(SocketAddr),
    RemoveServer(SocketAddr),
    Create { client: String, unit: UnitName, size: u64 },
    Grow { client: String, unit: UnitName, size: u64 },
    Remove { client: String, unit: UnitName, force: bool },
    Show,
    Accept(SocketAddr),
    Move { client: String, unit: UnitName, to: String, force: bool },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PieceReport {
    pub offset: u64,
    pub size: u64,
    pub server: SocketAddr,
    pub group: UnitName,
    /// Whether the group's own record agrees. None where it was not asked.
    pub is_confirmed: Option<bool>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SpanReport {
    pub client: String,
    pub unit: UnitName,
    pub size: u64,
    /// Since the server started.
    pub route_queries: u64,
    pub pieces: Vec<PieceReport>,
    /// Why I/O to some of it waits.
    #[serde(default)]
    pub waiting: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupReport {
    pub server: SocketAddr,
    pub group: UnitName,
    pub size: u64,
    pub free: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SpanOverview {
    pub units: Vec<SpanReport>,
    pub groups: Vec<GroupReport>,
    pub problems: Vec<String>,
}
