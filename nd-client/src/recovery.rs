//! What lets a new process take over a ublk device whose daemon was killed: a record, and the journal's memory.
//!
//! Both are files beside the unit's control socket, and so in memory and gone at a reboot.

use crate::block_driver::ublk::{Control, DeviceId};
use crate::dev_folder::own_path;
use crate::target::{Choice, Server};
use anyhow::{Context, Result, ensure};
use nd_base::{Access, Geometry, ServerState, TableVersion, UnitName};
use pool::Description;
use serde::{Deserialize, Serialize};
use std::fs::{self, File};
use std::net::SocketAddr;

/// Covers the journal's file and the device too. A daemon of format 1 can serve only a device of one fixed shape.
const FORMAT: u32 = 2;
pub const RECORD: &str = "record";
pub const JOURNAL: &str = "journal";

/// With its journal, all that another process needs to go on with an open disk.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DiskRecord {
    /// As the user named it.
    pub(crate) unit: String,
    pub(crate) access: Access,
    pub(crate) transport: Choice,
    pub(crate) addresses: Vec<SocketAddr>,
    pub(crate) state: Option<ServerState>,
    #[serde(rename = "stamp")]
    pub(crate) version: Option<TableVersion>,
    #[serde(default, rename = "lineage")]
    pub(crate) open_id: u64,
    #[serde(default)]
    pub(crate) is_keyed: bool,
    #[serde(default)]
    pub(crate) pool: Option<Description>,
    pub(crate) geometry: Geometry,
}

impl DiskRecord {
    pub(crate) fn is_keyed(&self) -> bool {
        self.is_keyed
    }

    /// The server's state before the unit was first opened.
    pub(crate) fn server_state(&self) -> Option<ServerState> {
        self.state
    }

    /// Whether the disk is a writer on `server`.
    pub(crate) fn writes_on(&self, server: &Server) -> bool {
        let mut addresses =
            self.addresses.iter().copied().chain(self.pool.iter().flat_map(Description::servers));
        self.access.writes() && addresses.any(|address| server.addresses.contains(&address))
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RecoveryRecord {
    format: u32,
    pub device: DeviceId,
    #[serde(rename = "bearings")]
    pub disk: DiskRecord,
}

impl RecoveryRecord {
    pub fn save(unit: UnitName, device: DeviceId, disk: DiskRecord) -> Result<()> {
        let path = own_path(unit, RECORD);
        let text: Vec<u8> = serde_json::to_vec(&Self { format: FORMAT, device, disk })?;
        nd_sys::replace_file(&path, &text).with_context(|| {
            format!("cannot write {path:?}: check that /dev is writable and has room")
        })
    }

    /// Some while `unit` has a ublk device, whether or not a daemon serves it.
    pub fn of(unit: UnitName) -> Option<Self> {
        let found: Self = serde_json::from_slice(&fs::read(own_path(unit, RECORD)).ok()?).ok()?;
        Control::open().ok()?.is_alive(found.device, unit).then_some(found)
    }

    pub fn journal(&self, unit: UnitName) -> Result<File> {
        ensure!(
            (1..=FORMAT).contains(&self.format),
            "{unit} was attached by another release of nd-client: attach it again with that one"
        );
        let path = own_path(unit, JOURNAL);
        File::options().read(true).write(true).open(&path).with_context(|| format!("cannot open {path:?}, which has the unflushed writes of {unit}: reboot, and check its file system"))
    }
}

/// Whether this machine has a device that writes `unit` on `server`, even one that is between daemons. Only root can tell.
pub(crate) fn has_writer(unit: UnitName, server: &Server) -> bool {
    RecoveryRecord::of(unit).is_some_and(|record| record.disk.writes_on(server))
}

/// An empty file in memory, for the journal of a unit that is being attached.
pub fn new_journal(unit: UnitName) -> Result<File> {
    let path = own_path(unit, JOURNAL);
    File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(true)
        .open(&path)
        .with_context(|| format!("cannot make {path:?}: check that /dev is writable and has room"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::{Value, json};

    #[test]
    fn a_record_keeps_its_stored_names() {
        let stored: Value = json!({"format": 1, "device": 3, "bearings": {
            "unit": "nd0", "access": Access::ReadWrite, "transport": "auto",
            "addresses": ["192.0.2.1:7077"], "state": null, "stamp": null, "lineage": 77,
            "is_keyed": false, "pool": null, "geometry": Geometry::default(),
        }});
        let record: RecoveryRecord = serde_json::from_value(stored.clone()).unwrap();
        assert_eq!(record.disk.open_id, 77);
        assert_eq!(serde_json::to_value(&record).unwrap(), stored);
    }
}
