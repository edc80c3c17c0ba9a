//! Local units as a backend. The server's operator and a client never write a unit at the same time.

use super::LocalUnits;
use super::Wanted;
use super::device::{Guard, LocalDevice};
use crate::model::backend::{Backend, Lock};
use crate::model::layout::{Layout, Place, Unit};
use nd_base::Refusal;
use nd_sys::lock;
use partition_table::Resolved;
use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

#[derive(Debug)]
pub(crate) struct LocalBackend {
    /// None where local units are off. It is held while devices are made, so the core never takes it.
    units: Option<Mutex<LocalUnits>>,
}

impl LocalBackend {
    pub fn new(folder: Option<PathBuf>) -> Self {
        Self { units: folder.map(|folder| LocalUnits::new(folder).into()) }
    }

    pub fn folder(&self) -> Option<PathBuf> {
        self.units.as_ref().map(|units| lock(units).folder().into())
    }

    /// The nodes that are in use, and that `table` would remove, move or shrink.
    pub fn in_use_and_lost_to(&self, table: &Resolved) -> Vec<PathBuf> {
        let Some(units) = self.units.as_ref().map(lock) else { return Vec::new() };
        let lost = units.lost_to(&wanted(table)).into_iter();
        lost.filter(|number| units.is_in_use(*number)).map(|number| units.node(number)).collect()
    }

    /// For a clean stop. A device that is in use stays for the next run.
    pub fn remove_unused(&self) {
        if let Some(units) = &self.units {
            lock(units).remove_unused();
        }
    }
}

impl Backend for LocalBackend {
    fn add_units(&self, table: &Resolved, layout: &mut Layout) -> Vec<String> {
        let Some(mut units) = self.units.as_ref().map(lock) else { return Vec::new() };
        units.follow(&wanted(table));
        for line in &table.units {
            if let Some(device) = line.user.local.and_then(|number| units.device(number))
                && let Some(unit) = layout.unit_mut(line.client, line.user.unit)
            {
                unit.has_outside_writer = true;
                unit.details.insert(device);
            }
        }
        Vec::new()
    }

    fn lock(&self, name: &str, unit: &Unit) -> Result<Option<Lock>, Refusal> {
        let Some(device) = unit.details.get::<Arc<LocalDevice>>() else { return Ok(None) };
        if let Err(error) = device.lock() {
            if error.kind() != ErrorKind::ResourceBusy {
                tracing::error!(
                    "cannot lock the local unit of {name} ({error}), so its client is refused: see that `losetup` lists it, or restart the server"
                );
            }
            return Err(Refusal::Busy);
        }
        Ok(Some(Lock::new(Some(Guard::of(device)), device.take_change())))
    }

    fn review(&self, unit: &Unit) -> Option<Lock> {
        let device: &Arc<LocalDevice> = unit.details.get()?;
        let mut report: Lock = Lock::new(None, device.take_change());
        if device.is_locked() {
            // It is read-only already, so a failure only lets it be mounted so.
            let _ = device.lock();
            report.guard = Some(Guard::of(device));
        }
        Some(report)
    }
}

/// The local units of the units that are online, by number.
fn wanted(table: &Resolved) -> BTreeMap<u32, Wanted<'_>> {
    let mut wanted: BTreeMap<u32, Wanted<'_>> = BTreeMap::new();
    for unit in table.units.iter().filter(|unit| unit.offline.is_none()) {
        if let (Some(number), Some(extent)) = (unit.user.local, unit.extent) {
            let place: Place = Place::of_line(unit);
            wanted.insert(number, Wanted { path: &unit.user.path, offset: extent.offset, place });
        }
    }
    wanted
}
