//! `ndctl accept`, by which the operator confirms that what the server found is the right disk.

use nd_base::UnitName;
use serde::{Deserialize, Serialize};
use std::path::PathBuf;

/// What `ndctl accept` applies to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum AcceptRequest {
    /// What this unit's line now finds.
    Unit {
        /// The machine, by any of its names.
        client: String,
        /// Which of its units.
        unit: UnitName,
    },
    /// What is now at a path, or below it, for every unit on it.
    Device {
        /// An absolute path, or an `rbd:` name.
        path: PathBuf,
    },
    /// Everything that waits to be accepted, as after a move to another server.
    All,
}
