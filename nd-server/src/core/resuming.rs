//! Who may go on with a unit that it had open before: nobody whose memory of its contents may be wrong.

use super::Core;
use super::lease::{Lease, record_name};
use super::records::reader_of;
use crate::model::backend::Export;
use crate::model::layout::Unit;
use crate::model::message::{DrainBarrier, Identity, OpenRequest, Target};
use nd_base::{Access, Holder, Refusal, UnitName};

/// Beyond this many machines in the records, a reader that is in no table is not remembered, and cannot resume.
const MOST_WITH_STRANGERS: usize = 4096;

/// The unit's name among those that have been replaced.
fn owned_name(client: &str, request: &OpenRequest) -> String {
    let is_public: bool = matches!(request.target, Target::Unit(unit) if unit.is_public());
    record_name(if is_public { "" } else { client }, request)
}

/// None where the unit keeps no count, or where its servers keep one between them.
fn flush_count(unit: &Unit) -> Option<u64> {
    unit.store.as_ref().filter(|_| !unit.is_distributed)?.flush_count()
}

impl Core {
    /// Forgets the opens of each unit that has a new [`Unit::epoch`]. The epoch comes with every layout, so a crash
    /// before this is stored only repeats it.
    pub(super) fn review_epochs(&mut self, barrier: Option<&DrainBarrier>) {
        let layout = self.layout.clone();
        for (client, name, unit) in layout.units().filter(|(_, _, unit)| unit.epoch != 0) {
            if self.records.note_epoch(client, name, unit.epoch) {
                let owner: Option<&str> = Some(client).filter(|_| !name.is_public());
                self.forget_opens(owner, name, barrier);
            }
        }
    }

    /// Takes a unit from all who have it open, and bars them and all earlier openers from resuming. `client` is None
    /// for a public unit.
    fn forget_opens(
        &mut self,
        client: Option<&str>,
        unit: UnitName,
        barrier: Option<&DrainBarrier>,
    ) {
        self.records.note_replaced(client, unit);
        self.records_changed = true;
        let is_on_its_disk = |lease: &Lease| {
            lease.request.target == Target::Unit(unit)
                && client.is_none_or(|client| *lease.export.client == *client)
                && lease.export.unit.place.disk.permanent_id().is_none()
        };
        for key in self.keys_where(is_on_its_disk) {
            self.revoke(key, Refusal::Superseded, barrier.cloned());
        }
    }

    /// Refuses to resume a writer that the records know nothing of. They may have been lost or restored.
    pub(super) fn check_writer_is_known(
        &self,
        request: &OpenRequest,
        export: &Export,
    ) -> Result<(), Refusal> {
        let Some(claim) = request.claim() else { return Ok(()) };
        let record: String = record_name(&export.client, request);
        let resumes_writing: bool =
            claim.resume && request.access.writes() && request.uses_one_server();
        if !resumes_writing
            || export.checks_resume
            || self.records.last_writers.contains_key(&record)
        {
            return Ok(());
        }
        let unit: &Unit = &export.unit;
        if !unit.is_chosen_at_open && unit.store.is_none() {
            // Where it is will be known when it is back.
            return Err(Refusal::Offline);
        }
        let place = Some(unit.place).filter(|_| !unit.is_chosen_at_open);
        if self.records.wrote_under_another_name(&record, claim.holder, place) {
            Ok(())
        } else {
            Err(Refusal::Superseded)
        }
    }

    /// Refuses those who opened the unit before it was given another disk. The backends have resolved `export`.
    pub(super) fn check_replacement(
        &self,
        request: &OpenRequest,
        export: &Export,
    ) -> Result<(), Refusal> {
        let client: &str = &export.client;
        let is_on_its_disk: bool = export.unit.place.disk.permanent_id().is_none();
        let barred = self.records.barred_sessions(&owned_name(client, request));
        let Some(barred) = barred.filter(|_| is_on_its_disk) else { return Ok(()) };
        let is_earlier: bool = match request.identity {
            Identity::Session(_) => {
                request.session_name().is_some_and(|name| barred.contains(&name))
            }
            _ if request.resumes() && request.uses_one_server() => match reader_of(request) {
                Some(reader) => self.records.version_of(client, &reader).is_none(),
                None => !self.records.last_writers.contains_key(&record_name(client, request)),
            },
            _ => false,
        };
        if is_earlier { Err(Refusal::Superseded) } else { Ok(()) }
    }

    /// Refuses to resume on a file that is older than the records. This covers clients that keep no count themselves.
    pub(super) fn check_flush_count(
        &self,
        request: &OpenRequest,
        export: &Export,
    ) -> Result<(), Refusal> {
        let client: &str = &export.client;
        let is_known = |session: String| self.records.version_of(client, &session).is_some();
        let resumes: bool = match request.identity {
            Identity::Session(_) => request.session_name().is_some_and(is_known),
            _ => request.resumes(),
        };
        let reached = self.records.flush_count_of(&record_name(client, request), export.unit.place);
        match (flush_count(&export.unit), reached) {
            (Some(found), Some(reached)) if resumes && found < reached => Err(Refusal::Restored),
            _ => Ok(()),
        }
    }

    /// Notes a reader that began after its unit was replaced.
    pub(super) fn note_reader(&mut self, client: &str, request: &OpenRequest) {
        let is_replaced: bool =
            self.records.barred_sessions(&owned_name(client, request)).is_some();
        let has_room: bool = self.layout.client_at(request.peer).is_some()
            || self.records.count_clients() < MOST_WITH_STRANGERS;
        if let Some(reader) = reader_of(request).filter(|_| is_replaced && has_room) {
            self.note_session(client, &reader);
        }
    }

    /// Notes the writer that has been admitted, and the one that it shares the unit with.
    pub(super) fn note_admitted_writer(&mut self, request: &OpenRequest, export: &Export) {
        let record: String = record_name(&export.client, request);
        let mut holder: Option<Holder> = request.claim().map(|claim| claim.holder);
        let mut partner: Option<Holder> = None;
        if let Some(last) = self.records.last_writers.get(&record)
            && request.access == Access::Migration
        {
            let is_writing = |holder: &Holder| {
                let writers = self.writers_of(&export.client, request);
                writers
                    .filter_map(|lease| lease.request.claim())
                    .any(|claim| claim.holder == *holder)
            };
            if holder.is_some_and(|holder| last.has(holder)) {
                holder = last.holder;
                partner = last.partner;
            } else {
                partner = last.partner.filter(is_writing).or(last.holder).or(last.partner);
            }
        }
        let unit: &Unit = &export.unit;
        self.records_changed |= self.records.note_writers(&record, holder, partner, unit.place);
        if !unit.is_distributed {
            self.records_changed |=
                self.records.note_contents(&record, unit.place, flush_count(unit));
        }
    }

    /// Brings the records' counts of flushes up to date.
    pub fn note_flush_counts(&mut self) {
        for lease in self.leases.values().filter(|lease| lease.writes()) {
            let unit: &Unit = &lease.export.unit;
            if let Some(count) = flush_count(unit) {
                self.records_changed |=
                    self.records.note_contents(&lease.record_name(), unit.place, Some(count));
            }
        }
    }
}
