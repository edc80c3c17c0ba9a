//! Generations, clones and booting machines, as ndctl sees them. Times are seconds since 1970.

use nd_base::{UnitName, human_size};
use serde::{Deserialize, Serialize};
use std::{net::IpAddr, path::PathBuf, time::SystemTime};

/// A command about the image store.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ImageRequest {
    /// Makes a file the next generation of a public unit.
    Publish {
        /// The public unit.
        unit: UnitName,
        /// The image's absolute path.
        file: PathBuf,
    },
    /// Makes an earlier generation current again.
    Rollback {
        /// The public unit.
        unit: UnitName,
        /// The generation, or `None` for the one that was current before.
        to: Option<u32>,
    },
    /// Deletes a generation that nothing uses.
    RemoveGeneration {
        /// The public unit.
        unit: UnitName,
        /// The generation's number.
        generation: u32,
        /// Disregards machines that have gone without closing it.
        force: bool,
    },
    /// Discards a clone's changes, so that it starts clean from the current generation.
    Reset {
        /// A machine, or a subnet for all of its machines.
        client: String,
        /// The clone.
        unit: UnitName,
    },
    /// Publishes a clone's contents as the next generation of its base.
    Promote {
        /// The machine that has the clone.
        client: String,
        /// The clone.
        unit: UnitName,
    },
    /// Deletes a clone that has lost its line in the table.
    RemoveClone {
        /// The machine that has the clone.
        client: String,
        /// The clone.
        unit: UnitName,
    },
    /// Changes nothing, and says which machines the `Reset` or `RemoveClone` in it would touch.
    Preview(Box<ImageRequest>),
    /// Brings back what the last `Reset`, `RemoveClone`, `Forget` or `Move` discarded.
    Undo {
        /// The machine that had the clone.
        client: String,
        /// The clone.
        unit: UnitName,
    },
    /// Discards a machine's clones, and what the server knows of it.
    Forget {
        /// The machine, by any of its names.
        client: String,
    },
    /// Tells the server that a machine has a new Ethernet address.
    Move {
        /// The machine, by any of its names.
        client: String,
        /// The new address.
        mac: String,
        /// Keeps the addresses that it had, beside the new one.
        add: bool,
    },
}

/// One published version of a public unit.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GenerationReport {
    /// The public unit.
    pub unit: UnitName,
    /// The generation's number, which rises with each publication.
    pub generation: u32,
    /// Whether new opens and new clones get it.
    pub is_current: bool,
    /// The image's size.
    pub bytes: u64,
    /// When it was published.
    pub published_at: u64,
    /// The file or clone that it was made from.
    pub source: String,
    /// Where the image store keeps it.
    pub file: String,
    /// The machines that read it, and the clones that are made of it.
    pub users: Vec<String>,
}

/// One machine's clone or swap.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CloneReport {
    /// The machine that has it.
    pub client: String,
    /// The unit under which the machine sees it.
    pub unit: UnitName,
    /// The public unit that it is a copy of. `None` for swap.
    pub base: Option<UnitName>,
    /// The generation of `base` that it is a copy of. `None` for swap.
    pub generation: Option<u32>,
    /// `keep`, `reset` or `swap`. `None` where the table has no line for it any more.
    pub mode: Option<String>,
    /// The unit's size.
    pub bytes: u64,
    /// What it takes of the server's disk.
    pub used_bytes: u64,
    /// Whether a client has it open now.
    pub is_open: bool,
    /// The most that it may take of the server's disk.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub quota_bytes: Option<u64>,
}

/// A clone that `ndctl undo` can bring back.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DiscardedReport {
    /// The machine that had it.
    pub client: String,
    /// The unit that it was.
    pub unit: UnitName,
    /// When it was discarded.
    pub discarded_at: u64,
    /// What it still takes of the server's disk.
    pub used_bytes: u64,
}

impl DiscardedReport {
    /// A report with these fields.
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
    /// Its Ethernet addresses, as the server saw them.
    pub macs: Vec<String>,
    /// Its firmware's UUID, if it has booted by PXE and has a real one.
    pub uuid: Option<String>,
    /// When the server last saw it.
    pub seen_at: Option<u64>,
    /// Its clones and swap.
    pub units: Vec<UnitName>,
    /// What they take of the server's disk.
    pub used_bytes: u64,
    /// Whether it has any of them open.
    pub is_running: bool,
    /// Why it is not given a unit, and what to do about that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub waiting: Option<String>,
}

/// A file system that the server writes to.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DiskSpace {
    /// A folder of the server's on that file system.
    pub path: String,
    /// The file system's size.
    pub total_bytes: u64,
    /// What can still be written, without giving up discarded clones.
    pub free_bytes: u64,
    /// What discarded clones take, which is given up when it is needed.
    pub reclaimable_bytes: u64,
    /// Whether the free space is enough.
    pub state: SpaceState,
}

impl DiskSpace {
    /// The column headings for [`Self::cells`].
    pub const HEADINGS: [&str; 5] = ["DISK OF", "SIZE", "FREE", "HELD FOR UNDO", ""];

    /// Its row in a table for people.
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

/// How short of room a file system is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum SpaceState {
    /// There is room enough.
    #[default]
    Ok,
    /// Writes still succeed, but the operator should free some space.
    Low,
    /// Writes that need room are failing, or waiting.
    Full,
}

/// Something that the operator should act on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Problem {
    /// A machine is held up, or will be at its next boot or write. Otherwise it is an early warning.
    pub is_fault: bool,
    /// What is wrong.
    pub finding: String,
    /// What to do about it.
    pub remedy: String,
}

impl Problem {
    /// A problem that holds a machine up.
    pub fn fault(finding: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { is_fault: true, finding: finding.into(), remedy: remedy.into() }
    }

    /// A problem that holds nothing up yet.
    pub fn warning(finding: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { is_fault: false, finding: finding.into(), remedy: remedy.into() }
    }
}

impl std::fmt::Display for Problem {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}: {}", self.finding, self.remedy)
    }
}

/// How far a machine's network boot has got, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Stage {
    /// It has asked for an address.
    Dhcp,
    /// It has fetched the boot loader.
    Loader,
    /// It has fetched the kernel.
    Kernel,
    /// It has attached `nd0`.
    Root,
}

/// A machine's latest boot, if the server has run since then.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MachineReport {
    /// The table's name for it, or else its address or MAC.
    pub client: String,
    /// Its IP address, once it has one.
    pub address: Option<IpAddr>,
    /// Its Ethernet address, if the server has seen it.
    pub mac: Option<String>,
    /// The last stage that it reached.
    pub stage: Stage,
    /// When it reached each stage.
    pub reached_at: std::collections::BTreeMap<Stage, u64>,
    /// It has gone without attaching its root for longer than a boot takes.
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
    /// Its name as `ndctl status` shows it.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Dhcp => "DHCP",
            Self::Loader => "loader",
            Self::Kernel => "kernel",
            Self::Root => "root attached",
        }
    }
}

/// The present time, in seconds since 1970.
pub fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs())
}

/// How long ago `then` was, as in `5 min ago`.
pub fn ago(then: u64) -> String {
    match now().saturating_sub(then) {
        seconds @ ..120 => format!("{seconds} s ago"),
        seconds @ ..7200 => format!("{} min ago", seconds / 60),
        seconds @ ..172_800 => format!("{} h ago", seconds / 3600),
        seconds => format!("{} days ago", seconds / 86_400),
    }
}
