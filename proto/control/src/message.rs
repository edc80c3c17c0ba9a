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

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Request {
    /// One command of the table, as its words. A relative device is taken from `folder`.
    Command {
        words: Vec<String>,
        folder: PathBuf,
    },
    /// Lines of a table, applied as one change.
    Script {
        text: String,
        folder: PathBuf,
    },
    Reload,
    /// Tells every client to drop what it has cached of public units.
    Flush,
    Dump,
    Status,
    Images(ImageRequest),
    /// A new key comes back in `Said`.
    Key {
        client: String,
        change: KeyChange,
        /// In place of a new one.
        #[serde(default)]
        given: Option<String>,
    },
    Pool(PoolRequest),
    Span(SpanRequest),
    Accept(AcceptRequest),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum KeyChange {
    Make,
    Replace,
    Remove,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reply {
    /// The change is stored and in effect.
    Done {
        warnings: Vec<String>,
    },
    /// Nothing has changed.
    Refused {
        errors: Vec<String>,
        warnings: Vec<String>,
    },
    /// The effective table, as an `nd.local`.
    Table(String),
    /// As `Done`, with what to tell the operator.
    Said(String),
    Status(Box<Status>),
    Pools(Vec<PoolReport>),
    Spans(SpanOverview),
}

impl Reply {
    pub fn refused(error: impl ToString) -> Self {
        Self::Refused { errors: vec![error.to_string()], warnings: Vec::new() }
    }
}

/// What `ndctl status --json` prints.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Status {
    pub version: u32,
    pub serving: bool,
    pub units: Vec<UnitReport>,
    /// How many times the version has changed.
    pub era: u32,
    pub pid: u32,
    pub table_file: String,
    /// The file, as it is now, does not give the effective table.
    pub differs_from_file: bool,
    #[serde(default)]
    pub generations: Vec<GenerationReport>,
    #[serde(default)]
    pub clones: Vec<CloneReport>,
    #[serde(default)]
    pub machines: Vec<MachineReport>,
    /// The clients that have keys.
    #[serde(default)]
    pub keyed: Vec<String>,
    /// The mirrored units, as far as this server knows without asking.
    #[serde(default)]
    pub pools: Vec<PoolReport>,
    #[serde(default)]
    pub spans: Vec<SpanReport>,
    #[serde(default)]
    pub known_machines: Vec<KnownMachine>,
    #[serde(default)]
    pub discarded: Vec<DiscardedReport>,
    #[serde(default)]
    pub space: Vec<DiskSpace>,
    /// Why no generation or clone can be opened.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub images_offline: Option<String>,
    /// Faults first. Units that are offline say so in `units`.
    #[serde(default)]
    pub problems: Vec<Problem>,
    #[serde(default)]
    pub refusals: Refusals,
    #[serde(flatten)]
    pub activity: Activity,
}

/// A unit in `ndctl check --json` and `ndctl status --json`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct UnitReport {
    /// `None` for a public unit.
    pub client: Option<String>,
    pub unit: UnitName,
    pub device: String,
    /// `None`, like `size`, while it depends on a device that is missing.
    pub offset: Option<Sectors>,
    pub size: Option<Sectors>,
    pub local: Option<u32>,
    /// Why the server cannot serve it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub offline: Option<String>,
    /// Of the whole device. Only in a status.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub device_size: Option<Sectors>,
}
