//! Generations, clones and booting machines, as ndctl sees them. Times are seconds since 1970.

use nd_base::UnitName;
use serde::{Deserialize, Serialize};
use std::{net::IpAddr, path::PathBuf, time::SystemTime};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ImageRequest {
    /// `file` is absolute.
    Publish {
        unit: UnitName,
        file: PathBuf,
    },
    /// To the generation before the current one, unless `to` names another.
    Rollback {
        unit: UnitName,
        to: Option<u32>,
    },
    /// `force` disregards machines that have gone without closing it.
    RemoveGeneration {
        unit: UnitName,
        generation: u32,
        force: bool,
    },
    /// `client` may be a subnet.
    Reset {
        client: String,
        unit: UnitName,
    },
    Promote {
        client: String,
        unit: UnitName,
    },
    RemoveClone {
        client: String,
        unit: UnitName,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GenerationReport {
    pub unit: UnitName,
    pub generation: u32,
    pub is_current: bool,
    pub bytes: u64,
    pub published_at: u64,
    pub source: String,
    pub file: String,
    /// The machines that read it, and the clones that are made of it.
    pub users: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CloneReport {
    pub client: String,
    pub unit: UnitName,
    /// `None`, like `generation`, for swap.
    pub base: Option<UnitName>,
    pub generation: Option<u32>,
    /// `keep`, `reset` or `swap`. `None` where the table has no line for it any more.
    pub mode: Option<String>,
    pub bytes: u64,
    /// What it takes of the server's disk.
    pub used_bytes: u64,
    pub is_open: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Stage {
    Dhcp,
    Loader,
    Kernel,
    /// It has attached `nd0`.
    Root,
}

/// A machine's latest boot, if the server has run since then.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MachineReport {
    /// The table's name for it, or else its address or MAC.
    pub client: String,
    pub address: Option<IpAddr>,
    pub mac: Option<String>,
    pub stage: Stage,
    /// When it reached each stage.
    pub reached_at: std::collections::BTreeMap<Stage, u64>,
    /// It has been short of its root for longer than a boot takes.
    pub is_stuck: bool,
}

impl Stage {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Dhcp => "DHCP",
            Self::Loader => "loader",
            Self::Kernel => "kernel",
            Self::Root => "root attached",
        }
    }
}

pub fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs())
}
