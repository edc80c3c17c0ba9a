//! What ndctl may ask, and what the server answers.

use crate::accept::AcceptRequest;
use crate::images::{CloneReport, DiscardedReport, GenerationReport, ImageRequest};
use crate::images::{DiskSpace, KnownMachine, MachineReport, Problem};
use crate::pools::{PoolReport, PoolRequest, SpanOverview, SpanReport, SpanRequest};
use crate::refusals::Refusals;
use crate::status::Activity;
use nd_base::{Sectors, UnitName};
use serde::{Deserialize, Serialize};
use std::path::PathBuf;

/// What a caller asks of the server.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Request {
    /// One command of the table.
    Command {
        /// The command's name and arguments.
        words: Vec<String>,
        /// The folder that a relative device is taken from.
        folder: PathBuf,
    },
    /// Lines of a table, applied as one change.
    Script {
        /// The lines.
        text: String,
        /// The folder that relative devices are taken from.
        folder: PathBuf,
    },
    /// Replaces the table with what its file holds now.
    Reload,
    /// Tells every client to drop what it has cached of public units.
    Flush,
    /// Asks for the effective table, which comes back in [`Reply::Table`].
    Dump,
    /// Asks for a [`Status`].
    Status,
    /// A command about generations, clones or their machines.
    Images(ImageRequest),
    /// Changes a machine's key. A new key comes back in [`Reply::Said`].
    Key {
        /// The machine, by any of its names.
        client: String,
        /// What to do to its key.
        change: KeyChange,
        /// A key to use in place of a random one.
        #[serde(default)]
        given: Option<String>,
    },
    /// A command about mirrored units.
    Pool(PoolRequest),
    /// A command about spanned units.
    Span(SpanRequest),
    /// Confirms that a disk or address which has changed is the right one.
    Accept(AcceptRequest),
}

/// What [`Request::Key`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum KeyChange {
    /// Gives a key to a machine that has none.
    Make,
    /// Gives a machine a new key in place of its old one.
    Replace,
    /// Lets a machine in with no key again.
    Remove,
}

/// The server's answer to a [`Request`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reply {
    /// The change is stored and in effect.
    Done {
        /// Problems that did not stop the change.
        warnings: Vec<String>,
    },
    /// Nothing has changed.
    Refused {
        /// Why, each with a remedy.
        errors: Vec<String>,
        /// Other problems that were found.
        warnings: Vec<String>,
    },
    /// The effective table, as an `nd.local`.
    Table(String),
    /// As `Done`, with what to tell the operator.
    Said(String),
    /// The answer to [`Request::Status`].
    Status(Box<Status>),
    /// The mirrored units that a [`Request::Pool`] covered.
    Pools(Vec<PoolReport>),
    /// The spanned units and their resource groups.
    Spans(SpanOverview),
}

impl Reply {
    /// A refusal with one error and no warnings.
    pub fn refused(error: impl ToString) -> Self {
        Self::Refused { errors: vec![error.to_string()], warnings: Vec::new() }
    }
}

/// What `ndctl status --json` prints.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Status {
    /// The table's version.
    pub version: u32,
    /// False after `soff`.
    pub serving: bool,
    /// The units of the table's `user` lines.
    pub units: Vec<UnitReport>,
    /// The epoch, which counts the changes of the version.
    pub era: u32,
    /// The server's process id.
    pub pid: u32,
    /// The path of the table's file.
    pub table_file: String,
    /// The file, as it is now, does not give the effective table.
    pub differs_from_file: bool,
    /// Every generation in the image store.
    #[serde(default)]
    pub generations: Vec<GenerationReport>,
    /// Every machine's clones and swap.
    #[serde(default)]
    pub clones: Vec<CloneReport>,
    /// The latest boot of each machine that has booted since the server started.
    #[serde(default)]
    pub machines: Vec<MachineReport>,
    /// The clients that have keys.
    #[serde(default)]
    pub keyed: Vec<String>,
    /// The mirrored units, as far as this server knows without asking.
    #[serde(default)]
    pub pools: Vec<PoolReport>,
    /// The spanned units whose map this server holds.
    #[serde(default)]
    pub spans: Vec<SpanReport>,
    /// The machines that have a clone or swap, or wait for one.
    #[serde(default)]
    pub known_machines: Vec<KnownMachine>,
    /// The clones that `ndctl undo` can bring back.
    #[serde(default)]
    pub discarded: Vec<DiscardedReport>,
    /// The file systems that the server writes to.
    #[serde(default)]
    pub space: Vec<DiskSpace>,
    /// Why no generation or clone can be opened.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub images_offline: Option<String>,
    /// What the operator should act on, faults first. Units that are offline say so in `units`.
    #[serde(default)]
    pub problems: Vec<Problem>,
    /// What the server has refused or ignored since it started.
    #[serde(default)]
    pub refusals: Refusals,
    /// The sessions, open units and counters. In JSON its fields are beside the others.
    #[serde(flatten)]
    pub activity: Activity,
}

/// A unit in `ndctl check --json` and `ndctl status --json`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct UnitReport {
    /// The machine that has the unit, or `None` for a public unit.
    pub client: Option<String>,
    /// The name under which clients ask for it.
    pub unit: UnitName,
    /// The file, block device or Ceph image that it lies on.
    pub device: String,
    /// Its first sector on the device. `None` while that depends on a device that is missing.
    pub offset: Option<Sectors>,
    /// Its length. `None` while that depends on a device that is missing.
    pub size: Option<Sectors>,
    /// The N of its local unit, `ndlN`, if it has one.
    pub local: Option<u32>,
    /// Why the server cannot serve it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub offline: Option<String>,
    /// The size of the whole device. Only a status has it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub device_size: Option<Sectors>,
}
