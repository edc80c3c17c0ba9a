//! `ndctl accept`: the operator's word that what the server found is the right disk.

use nd_base::UnitName;
use serde::{Deserialize, Serialize};
use std::path::PathBuf;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum AcceptRequest {
    /// What this unit's line now finds.
    Unit { client: String, unit: UnitName },
    /// What is now at this absolute path or `rbd:` name, or below it, for every unit on it.
    Device { path: PathBuf },
    /// Everything that waits to be accepted, as after a move to another server.
    All,
}
