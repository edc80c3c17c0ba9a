//! The server and a client never write a unit at the same time: its local device is locked for as long as it has a writer.

use super::Core;
use crate::backends::local::LocalDevice;
use crate::model::layout::Unit;
use nd_base::Refusal;
use std::collections::HashSet;
use std::{io, sync::Arc};

impl Core {
    /// For a writer that is about to be admitted to `unit`, whose name in the records is `record`.
    pub(super) fn lock_local(&mut self, record: &str, unit: &Unit) -> Result<(), Refusal> {
        let Some(device) = &unit.local else { return Ok(()) };
        device.lock().map_err(|error| {
            if error.kind() != io::ErrorKind::ResourceBusy {
                tracing::error!("cannot lock the local device of {record}: {error}");
            }
            Refusal::Busy
        })?;
        self.locked_locals.insert(record.into(), device.clone());
        self.note_local_write(record, unit, device);
        Ok(())
    }

    /// A client that comes back must not go on from what it remembers of a unit that the operator has written since.
    fn note_local_write(&mut self, record: &str, unit: &Unit, device: &LocalDevice) {
        if device.take_change() {
            self.records_changed |= self.records.note_writer(record, None, unit.place);
        }
    }

    /// Notes the operator's writes, and takes charge of devices that are new.
    pub fn review_locals(&mut self) {
        let layout = self.layout.clone();
        for (client, name, unit) in layout.units() {
            let Some(device) = &unit.local else { continue };
            let record = format!("{client}/{name}");
            self.note_local_write(&record, unit, device);
            if device.is_locked() {
                // It is read-only already, so a failure only lets it be mounted so.
                let _ = device.lock();
                self.locked_locals.insert(record, Arc::clone(device));
            }
        }
    }

    pub(super) fn unlock_unwritten_locals(&mut self) {
        if self.locked_locals.is_empty() {
            return;
        }
        let writers = self.leases.values().filter(|lease| lease.request.access.writes());
        let written: HashSet<String> =
            writers.map(|lease| super::record_name(&lease.client, &lease.request)).collect();
        let is_free = |record: &String, _: &mut Arc<LocalDevice>| {
            !written.contains(record) && !self.reserved.contains_key(record)
        };
        self.locked_locals.extract_if(is_free).for_each(|(_, device)| device.unlock());
    }
}
