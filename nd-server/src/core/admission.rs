//! The checks that an open must pass, in order.

use super::resuming::reader_of;
use super::rivalry::{Relation, relation, rivals_allowed};
use super::{Core, Key, Lease, diskless, grant, pooling, record_name};
use crate::backends::images::Loan;
use crate::model::layout::Place;
use crate::model::message::{Grant, Identity, OpenRequest, Target};
use crate::model::progress::Sighting;
use nd_base::{Access, Claim, Refusal, Role, UnitName};
use nd_control::images::{self, Stage};
use partition_table::Footprint;
use std::sync::Arc;

/// Eight opens of every unit that a machine can have.
const OPENS_PER_CLIENT: usize = 1024;

impl Core {
    /// None means not yet: ask again after the next change.
    pub(super) fn admit(
        &mut self,
        key: Key,
        request: &OpenRequest,
    ) -> Result<Option<Grant>, Refusal> {
        let name = self.layout.name_of(request.peer);
        if !matches!(request.role(), Role::Plain | Role::Pooled) {
            return self.admit_annex(key, request);
        }
        match (self.unit_meant(request), &request.target) {
            (Some(unit), _) => {
                self.found.remove(&key);
                let request = OpenRequest { target: Target::Unit(unit), ..*request };
                self.admit_unit(key, &request, unit, name)
            }
            (None, Target::Device(device)) => self.admit_device(key, request, device, name),
            (None, Target::Unit(_)) => Err(Refusal::NoSuchUnit),
        }
    }

    fn admit_unit(
        &mut self,
        key: Key,
        request: &OpenRequest,
        unit_name: UnitName,
        name: Arc<str>,
    ) -> Result<Option<Grant>, Refusal> {
        let layout = self.layout.clone();
        let client = layout.client_at(request.peer);
        if request.key != layout.key_of(request.peer) {
            return Err(Refusal::NeedsKey);
        }
        layout.check_host_name(request)?;
        self.check_version(&name, request)?;
        if !layout.serving {
            return Ok(None);
        }
        let unit =
            layout.unit(client, unit_name).filter(|_| self.may_read_public(client, request.peer));
        let unit = unit.ok_or(Refusal::NoSuchUnit)?;
        if unit_name.is_public() && request.access.writes() {
            return Err(Refusal::ReadOnly);
        }
        pooling::check_role(request, unit)?;
        self.check_open_count(&name)?;
        self.check_writer_is_known(&name, request, unit)?;
        // Only nd-client tries again after a refusal, so the others wait for a unit that is offline.
        let is_offline = layout.size_of(request.peer, unit_name, unit, None).is_none();
        let must_wait = is_offline && claim_of(request).is_none()
            || self.must_queue(key, &record_name(&name, request));
        if !must_wait && request.access.writes() {
            self.lock_local(&record_name(&name, request), unit)?;
        }
        if must_wait
            || request.access.writes() && !self.make_way(&name, request)?
            || self.is_draining(&unit.place, unit.footprint.as_ref())
            || unit.template().is_some() && self.has_draining_writer(&name, request)
        {
            return Ok(None);
        }
        let is_plain = request.role() == Role::Plain;
        let Some((unit, loan)) = (if is_plain {
            self.borrow(key, request, unit_name, unit)?
        } else {
            Some((unit.clone(), None))
        }) else {
            return Ok(None);
        };
        let unit = &unit;
        self.check_replacement(&name, request, unit)?;
        self.check_flush_count(&name, request, unit)?;
        if unit.template().is_some() {
            self.revoke_outdated(&name, request, unit);
        }

        let mut grant = grant(&name, unit, request)?;
        // A mere question about a pool has no lineage, and never resumes.
        let is_question = claim_of(request).is_some_and(|claim| !is_plain && claim.lineage == 0);
        if let Some(session) =
            unstamped_session(request).filter(|_| client.is_some() && !is_question)
        {
            self.note_session(&name, &session);
        }
        self.note_reader(&name, request);
        layout.progress.note_open(request.peer);
        if request.access.writes() {
            self.note_admitted_writer(&name, request, unit);
            self.reserved.remove(&record_name(&name, request));
            let is_machine = unit.pooled.as_ref().is_none_or(|pooled| !pooled.is_for_servers());
            if unit_name == UnitName::ROOT
                && is_machine
                && !claim_of(request).is_some_and(|claim| claim.resume)
            {
                self.note_boot(&name, request);
                let machine =
                    Sighting { name: Some(&name), address: Some(request.peer), mac: None };
                layout.progress.note(images::now(), machine, Stage::Root);
            } else if unit_name == UnitName::ROOT && is_machine {
                layout.progress.note_root(&name, request.peer, None);
            }
        }
        grant.is_diskless = diskless::is_diskless(&self.records, &name, request);
        self.leases.insert(
            key,
            Lease {
                sync: unit.sync,
                footprint: unit.footprint.clone(),
                store: unit
                    .store
                    .clone()
                    .filter(|_| loan.as_ref().is_some_and(Loan::is_of_library)),
                loan,
                pooled: unit.pooled.clone(),
                ..Lease::new(request.clone(), name, unit.place)
            },
        );
        Ok(Some(grant))
    }

    pub(super) fn note_session(&mut self, client: &str, session: &str) {
        let is_open = |known: &str| {
            let its_own = self.leases.values().filter(|lease| *lease.client == *client);
            its_own
                .flat_map(|lease| [unstamped_session(&lease.request), reader_of(&lease.request)])
                .any(|name| name.as_deref() == Some(known))
        };
        self.records_changed |=
            self.records.note_stamp(client, session, self.layout.stamp, is_open);
    }

    pub(super) fn check_open_count(&self, client: &str) -> Result<(), Refusal> {
        let open = self.leases.values().filter(|lease| *lease.client == *client).count();
        if open < OPENS_PER_CLIENT { Ok(()) } else { Err(Refusal::TooMany) }
    }

    fn check_version(&self, client: &str, request: &OpenRequest) -> Result<(), Refusal> {
        let began_under = match claim_of(request) {
            Some(claim) if claim.stamp.is_some() || !claim.resume => claim.stamp,
            _ => unstamped_session(request)
                .and_then(|session| self.records.stamp_of(client, &session)),
        };
        match began_under {
            Some(stamp) if !stamp.holds_under(self.layout.stamp) => Err(Refusal::VersionChanged),
            _ => Ok(()),
        }
    }

    /// Fences the writers that `request` succeeds. False while it must wait for another to come back.
    pub(super) fn make_way(
        &mut self,
        client: &str,
        request: &OpenRequest,
    ) -> Result<bool, Refusal> {
        let record = record_name(client, request);
        let last = self.records.last_writers.get(&record).map(|last| last.holder);
        let partner = self.records.last_writers.get(&record).and_then(|last| last.partner);
        let claim = claim_of(request);
        let is_partner: bool = request.access == Access::Migration
            && claim.is_some_and(|claim| partner == Some(claim.holder));
        if let (Some(claim), Some(last)) = (claim, last)
            && claim.resume
            && !is_partner
            && last != Some(claim.holder)
            && !(last.is_some() && self.has_healed_from(client, request))
        {
            return Err(Refusal::Superseded);
        }

        self.fence_predecessors(request, |lease| lease.is_of(client, request))?;

        let is_same_machine_again = claim
            .zip(last.flatten())
            .is_some_and(|(claim, last)| claim.holder == last || claim.holder.boot != last.boot);
        Ok(is_same_machine_again || is_partner || !self.reserved.contains_key(&record))
    }

    /// The sharing rule, for a writer and the leases that `shares` its bytes. It revokes those that it succeeds.
    pub(super) fn fence_predecessors(
        &mut self,
        request: &OpenRequest,
        shares: impl Fn(&Lease) -> bool,
    ) -> Result<(), Refusal> {
        let (mut rivals, mut predecessors) = (Vec::new(), Vec::new());
        for (key, lease) in &self.leases {
            if shares(lease) && lease.request.access.writes() && !lease.is_draining {
                let writer = (lease.request.identity, &lease.request.target);
                match relation(request, &lease.request) {
                    Relation::Successor => predecessors.push(*key),
                    Relation::Latecomer => return Err(Refusal::Busy),
                    Relation::Rival if !rivals.contains(&writer) => rivals.push(writer),
                    Relation::Rival | Relation::Fellow => {}
                }
            }
        }
        if rivals.len() > rivals_allowed(request.access) {
            return Err(Refusal::Busy);
        }
        predecessors.into_iter().for_each(|key| self.revoke(key, Refusal::Superseded, None));
        Ok(())
    }

    fn has_draining_writer(&self, client: &str, request: &OpenRequest) -> bool {
        let mut writers = self.leases.values().filter(|lease| lease.request.access.writes());
        writers.any(|lease| lease.is_draining && lease.is_of(client, request))
    }

    /// Whether a write that was accepted earlier may still land on these bytes.
    pub(super) fn is_draining(&self, place: &Place, footprint: Option<&Footprint>) -> bool {
        self.leases.values().any(|lease| {
            let meets = || lease.footprint.as_ref().zip(footprint).is_some_and(|(a, b)| a.meets(b));
            // A part's extents are anywhere in groups that a change of table may have given away.
            let is_unplaced =
                matches!(lease.request.role(), Role::Part(_)) && !lease.barriers.is_empty();
            lease.is_draining
                && lease.request.access.writes()
                && (lease.place.overlaps(place) || meets() || is_unplaced)
        })
    }
}

pub(super) fn claim_of(request: &OpenRequest) -> Option<Claim> {
    match request.identity {
        Identity::Claim(claim) => Some(claim),
        _ => None,
    }
}

/// The name under which the server remembers a client's stamp, where the client does not.
pub(super) fn unstamped_session(request: &OpenRequest) -> Option<String> {
    match request.identity {
        Identity::Claim(Claim { stamp: Some(_), .. })
        | Identity::Address
        | Identity::Program(_)
        | Identity::Host(_) => None,
        Identity::Claim(Claim { role: Role::Pooled, lineage, .. }) => {
            Some(format!("{lineage:016x}/{}", request.target))
        }
        Identity::Claim(Claim { holder, .. }) => {
            Some(format!("{:016x}{:016x}/{}", holder.boot, holder.scope, request.target))
        }
        Identity::Session(session) => Some(session_name(session)),
    }
}

pub(super) fn session_name(session: u128) -> String {
    format!("{session:032x}")
}
