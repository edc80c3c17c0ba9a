//! Generations, clones and booting machines, as ndctl sees them. Times are seconds since 1970.

use nd_base::{UnitName, human_size};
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
    /// To the generation that was current before, unless `to` names another.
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
    /// Changes nothing, and says which machines the `Reset` or `RemoveClone` in it would touch.
    Preview(Box<ImageRequest>),
    /// Brings back what the last `Reset`, `RemoveClone`, `Forget` or `Move` discarded.
    Undo {
        client: String,
        unit: UnitName,
    },
    /// Discards a machine's clones, and what the server knows of it.
    Forget {
        client: String,
    },
    /// Says that the machine has this MAC: in place of those that it had, or with `add` beside them.
    Move {
        client: String,
        mac: String,
        add: bool,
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
    /// The most that it may take.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub quota_bytes: Option<u64>,
}

/// A clone that `ndctl undo` can bring back.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DiscardedReport {
    pub client: String,
    pub unit: UnitName,
    pub discarded_at: u64,
    pub used_bytes: u64,
}

impl DiscardedReport {
    pub const fn new(client: String, unit: UnitName, discarded_at: u64, used_bytes: u64) -> Self {
        Self { client, unit, discarded_at, used_bytes }
    }
}

/// A machine that has a clone or swap, or waits for one: a row of `ndctl machines`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct KnownMachine {
    /// What commands call it.
    pub client: String,
    /// Where it last opened a unit from. Another machine may have that address now.
    pub address: Option<IpAddr>,
    /// As the server saw them.
    pub macs: Vec<String>,
    /// Its firmware's, if it has booted by PXE and has a real one.
    pub uuid: Option<String>,
    pub seen_at: Option<u64>,
    pub units: Vec<UnitName>,
    pub used_bytes: u64,
    pub is_running: bool,
    /// Why it is not given a unit, and what settles that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub waiting: Option<String>,
}

/// A file system that the server writes to.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DiskSpace {
    pub path: String,
    pub total_bytes: u64,
    pub free_bytes: u64,
    /// What discarded clones take, which is given up when it is needed.
    pub reclaimable_bytes: u64,
    pub state: SpaceState,
}

impl DiskSpace {
    pub const HEADINGS: [&str; 5] = ["DISK OF", "SIZE", "FREE", "HELD FOR UNDO", ""];

    pub fn cells(&self) -> [String; 5] {
        let state: &str = match self.state {
            SpaceState::Ok => "",
            SpaceState::Low => "LOW",
            SpaceState::Full => "FULL",
        };
        let [total, free, reclaimable] =
            [self.total_bytes, self.free_bytes, self.reclaimable_bytes].map(human_size);
        [self.path.clone(), total, free, reclaimable, state.into()]
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum SpaceState {
    #[default]
    Ok,
    Low,
    /// Writes that need room are failing, or waiting.
    Full,
}

/// Something that the operator should attend to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Problem {
    /// A machine is held up, or will be at its next boot or write. Otherwise it is an early warning.
    pub is_fault: bool,
    pub finding: String,
    pub remedy: String,
}

impl Problem {
    pub fn fault(finding: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { is_fault: true, finding: finding.into(), remedy: remedy.into() }
    }

    pub fn warning(finding: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { is_fault: false, finding: finding.into(), remedy: remedy.into() }
    }
}

impl std::fmt::Display for Problem {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}: {}", self.finding, self.remedy)
    }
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
    /// When its root was closed, or expired. `stage` stays at `Root`, which older readers understand.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub off_since: Option<u64>,
}

impl MachineReport {
    /// What is shown in place of its stage.
    pub const OFF: &str = "off";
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

/// As in `5 min ago`.
pub fn ago(then: u64) -> String {
    match now().saturating_sub(then) {
        seconds @ ..120 => format!("{seconds} s ago"),
        seconds @ ..7200 => format!("{} min ago", seconds / 60),
        seconds @ ..172_800 => format!("{} h ago", seconds / 3600),
        seconds => format!("{} days ago", seconds / 86_400),
    }
}
