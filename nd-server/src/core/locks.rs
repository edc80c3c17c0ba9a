//! Units that can also be written without the server. Such a unit is locked for as long as a client is its writer.

use super::Core;
use super::lease::{Lease, record_name};
use crate::model::backend::{Export, Lock};
use crate::model::layout::{Layout, Place};
use crate::model::message::OpenRequest;
use nd_base::Refusal;
use std::collections::HashSet;
use std::sync::Arc;

impl Core {
    /// For a writer that is about to be admitted.
    pub(super) fn lock_out_others(
        &mut self,
        request: &OpenRequest,
        export: &Export,
    ) -> Result<(), Refusal> {
        if !export.unit.has_outside_writer {
            return Ok(());
        }
        let layout: Arc<Layout> = self.layout.clone();
        let record: String = record_name(&export.client, request);
        for backend in &layout.backends {
            if let Some(lock) = backend.lock(&record, &export.unit)? {
                self.note_lock(&record, export.unit.place, lock);
            }
        }
        Ok(())
    }

    /// Records which units have been written from outside, and takes charge of the locks that are new.
    pub fn review_locks(&mut self) {
        let layout: Arc<Layout> = self.layout.clone();
        for (client, name, unit) in layout.units().filter(|(.., unit)| unit.has_outside_writer) {
            for lock in layout.backends.iter().filter_map(|backend| backend.review(unit)) {
                self.note_lock(&format!("{client}/{name}"), unit.place, lock);
            }
        }
    }

    fn note_lock(&mut self, record: &str, place: Place, lock: Lock) {
        // A client that comes back must not go on from what it remembers of a unit that has been written since.
        if lock.was_written {
            self.records_changed |= self.records.note_writers(record, None, None, place);
        }
        if let Some(guard) = lock.guard {
            self.guards.insert(record.into(), guard);
        }
    }

    pub(super) fn unlock_unwritten_units(&mut self) {
        if self.guards.is_empty() {
            return;
        }
        let writers = self.leases.values().filter(|lease| lease.writes());
        let written: HashSet<String> = writers.map(Lease::record_name).collect();
        self.guards
            .retain(|record, _| written.contains(record) || self.reserved.contains_key(record));
    }
}
