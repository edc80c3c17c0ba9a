//! What lets a new process take over a ublk device whose daemon was killed: a record, and the journal's memory.
//!
//! Both are files beside the unit's control socket, and so in memory and gone at a reboot.

use super::node::own_path;
use crate::disk::Bearings;
use crate::front::ublk::{Control, DeviceId};
use anyhow::{Context, Result, ensure};
use nd_base::UnitName;
use serde::{Deserialize, Serialize};
use std::fs::{self, File};

/// Covers the journal's file too.
const FORMAT: u32 = 1;
pub const RECORD: &str = "record";
pub const JOURNAL: &str = "journal";

#[derive(Debug, Serialize, Deserialize)]
pub struct Survivor {
    format: u32,
    pub device: DeviceId,
    pub bearings: Bearings,
}

impl Survivor {
    pub fn record(unit: UnitName, device: DeviceId, bearings: Bearings) -> Result<()> {
        let (path, text) = (
            own_path(unit, RECORD),
            serde_json::to_vec(&Self { format: FORMAT, device, bearings })?,
        );
        nd_sys::replace_file(&path, &text).with_context(|| format!("cannot write {path:?}"))
    }

    /// Some while `unit` has a ublk device, whether or not a daemon serves it.
    pub fn of(unit: UnitName) -> Option<Self> {
        let found: Self = serde_json::from_slice(&fs::read(own_path(unit, RECORD)).ok()?).ok()?;
        Control::open().ok()?.is_alive(found.device, unit).then_some(found)
    }

    pub fn journal(&self, unit: UnitName) -> Result<File> {
        ensure!(
            self.format == FORMAT,
            "{unit} was attached by another release of nd-client: attach it again with that one"
        );
        Ok(File::options().read(true).write(true).open(own_path(unit, JOURNAL))?)
    }
}

pub fn new_journal(unit: UnitName) -> Result<File> {
    let path = own_path(unit, JOURNAL);
    File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(true)
        .open(&path)
        .with_context(|| format!("cannot make {path:?}"))
}
