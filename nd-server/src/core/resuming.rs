//! Who may go on with a unit that it had open before: nobody whose memory of its contents may be wrong.

use super::admission::{claim_of, session_name};
use super::records::reader_name;
use super::{Core, Key, Lease, record_name};
use crate::model::layout::{DiskId, Unit};
use crate::model::message::{DrainBarrier, Identity, OpenRequest, Target};
use nd_base::{Access, Holder, Refusal, Role, UnitName};

/// Beyond this many machines in the records, a reader that is in no table is not remembered, and cannot resume.
const MOST_WITH_STRANGERS: usize = 4096;

/// The unit's name among those that have been replaced.
fn owned_name(client: &str, request: &OpenRequest) -> String {
    let is_public: bool = matches!(request.target, Target::Unit(unit) if unit.is_public());
    record_name(if is_public { "" } else { client }, request)
}

/// The name under which a reader of a replaced unit is remembered.
pub(super) fn reader_of(request: &OpenRequest) -> Option<String> {
    let claim = claim_of(request).filter(|_| !request.access.writes())?;
    Some(reader_name(claim.lineage, &request.target))
}

impl Core {
    /// Forgets the opens of each unit that has a new [`Unit::epoch`]. The epoch comes with every layout, so a crash
    /// before this is stored only repeats it.
    pub(super) fn review_epochs(&mut self, barrier: Option<&DrainBarrier>) {
        let layout = self.layout.clone();
        for (client, name, unit) in layout.units().filter(|(_, _, unit)| unit.epoch != 0) {
            if self.records.note_epoch(client, name, unit.epoch) {
                let owner: Option<&str> = Some(client).filter(|_| !name.is_public());
                self.forget_opens(owner, name, barrier.cloned());
            }
        }
    }

    /// Takes a unit from all who have it open, and bars them and all earlier openers from resuming. `client` is None
    /// for a public unit.
    fn forget_opens(
        &mut self,
        client: Option<&str>,
        unit: UnitName,
        barrier: Option<DrainBarrier>,
    ) {
        self.records.note_replaced(client, unit);
        self.records_changed = true;
        let is_of_unit = |lease: &Lease| {
            lease.request.target == Target::Unit(unit)
                && client.is_none_or(|client| *lease.client == *client)
                // A generation is not on the unit's disk.
                && lease.store.is_none()
        };
        let opens = self.leases.iter().filter(|(_, lease)| is_of_unit(lease));
        for key in opens.map(|(key, _)| *key).collect::<Vec<Key>>() {
            self.revoke(key, Refusal::Superseded, barrier.clone());
        }
    }

    /// Refuses to resume a writer that the records know nothing of. They may have been lost or restored.
    pub(super) fn check_writer_is_known(
        &self,
        client: &str,
        request: &OpenRequest,
        unit: &Unit,
    ) -> Result<(), Refusal> {
        let Some(claim) = claim_of(request) else { return Ok(()) };
        let record: String = record_name(client, request);
        let resumes_writing: bool = claim.resume && request.access.writes();
        if !resumes_writing
            || claim.role != Role::Plain
            || self.records.last_writers.contains_key(&record)
        {
            return Ok(());
        }
        if unit.kept.is_none() && unit.store.is_none() {
            // Where it is will be known when it is back.
            return Err(Refusal::Offline);
        }
        let has_no_images = self
            .layout
            .library
            .as_ref()
            .is_some_and(|library| library.published_units().is_empty());
        if unit.kept.is_some() && has_no_images {
            // The whole state folder may be late. The image store then has the clone's machine wait.
            return Ok(());
        }
        let place = unit.kept.is_none().then_some(unit.place);
        if self.records.wrote_under_another_name(&record, claim.holder, place) {
            Ok(())
        } else {
            Err(Refusal::Superseded)
        }
    }

    /// Refuses those who opened the unit before it was given another disk. `unit` is as this open would get it.
    pub(super) fn check_replacement(
        &self,
        client: &str,
        request: &OpenRequest,
        unit: &Unit,
    ) -> Result<(), Refusal> {
        let barred = self.records.barred_sessions(&owned_name(client, request));
        let Some(barred) = barred.filter(|_| unit.place.disk.device != DiskId::LIBRARY) else {
            return Ok(());
        };
        let is_earlier: bool = match request.identity {
            Identity::Session(session) => barred.contains(&session_name(session)),
            Identity::Claim(claim) if claim.resume && claim.role == Role::Plain => {
                match reader_of(request) {
                    Some(reader) => self.records.stamp_of(client, &reader).is_none(),
                    None => !self.records.last_writers.contains_key(&record_name(client, request)),
                }
            }
            _ => false,
        };
        if is_earlier { Err(Refusal::Superseded) } else { Ok(()) }
    }

    /// Refuses to resume on a file that is older than the records. This covers clients that keep no count themselves.
    pub(super) fn check_flush_count(
        &self,
        client: &str,
        request: &OpenRequest,
        unit: &Unit,
    ) -> Result<(), Refusal> {
        let resumes: bool = match request.identity {
            Identity::Claim(claim) => claim.resume,
            Identity::Session(session) => {
                self.records.stamp_of(client, &session_name(session)).is_some()
            }
            _ => false,
        };
        let found: Option<u64> = unit.store.as_ref().and_then(|store| store.flush_count());
        let reached = self.records.flush_count_of(&record_name(client, request), unit.place);
        match (found, reached) {
            (Some(found), Some(reached)) if resumes && found < reached => Err(Refusal::Restored),
            _ => Ok(()),
        }
    }

    /// Notes a reader that began after its unit was replaced.
    pub(super) fn note_reader(&mut self, client: &str, request: &OpenRequest) {
        let is_replaced = self.records.barred_sessions(&owned_name(client, request)).is_some();
        let has_room: bool = self.layout.client_at(request.peer).is_some()
            || self.records.count_clients() < MOST_WITH_STRANGERS;
        if let Some(reader) = reader_of(request).filter(|_| is_replaced && has_room) {
            self.note_session(client, &reader);
        }
    }

    /// Notes the writer that has been admitted to `unit`, and the one that it shares the unit with.
    pub(super) fn note_admitted_writer(
        &mut self,
        client: &str,
        request: &OpenRequest,
        unit: &Unit,
    ) {
        let record: String = record_name(client, request);
        let newcomer: Option<Holder> = claim_of(request).map(|claim| claim.holder);
        let mut holder: Option<Holder> = newcomer;
        let mut partner: Option<Holder> = None;
        if let Some(last) = self.records.last_writers.get(&record)
            && request.access == Access::Migration
        {
            let is_writing = |holder: &Holder| {
                self.leases.values().any(|lease| {
                    lease.is_of(client, request)
                        && lease.request.access.writes()
                        && claim_of(&lease.request).is_some_and(|claim| claim.holder == *holder)
                })
            };
            if newcomer.is_some_and(|newcomer| last.has(newcomer)) {
                holder = last.holder;
                partner = last.partner;
            } else {
                partner = last.partner.filter(is_writing).or(last.holder).or(last.partner);
            }
        }
        self.records_changed |= self.records.note_writers(&record, holder, partner, unit.place);
        if unit.pooled.is_none() {
            let count: Option<u64> = unit.store.as_ref().and_then(|store| store.flush_count());
            self.records_changed |= self.records.note_contents(&record, unit.place, count);
        }
    }

    /// Brings the records' counts of flushes up to date.
    pub fn note_flush_counts(&mut self) {
        for lease in self.leases.values().filter(|lease| lease.request.access.writes()) {
            if let Some(count) = lease.store.as_ref().and_then(|store| store.flush_count()) {
                let record: String = record_name(&lease.client, &lease.request);
                self.records_changed |=
                    self.records.note_contents(&record, lease.place, Some(count));
            }
        }
    }
}
