//! Writer arbitration: a unit has one writer, and nobody gets its bytes while an earlier writer's requests may land.

use super::Core;
use super::lease::{Key, Lease, record_name};
use crate::model::backend::{Export, Halt, Scope};
use crate::model::message::{Identity, OpenRequest, Target};
use nd_base::{Access, Claim, Holder, Refusal};

/// What a new writer is to one that has the unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Relation {
    /// Another connection of the same client, to the same name. They count as one writer.
    SameWriter,
    /// The same client, reconnected or rebooted.
    Successor,
    /// Its open is older than the writer's, and was delayed.
    Stale,
    /// Somebody else.
    Conflict,
}

fn relation(new: &OpenRequest, writer: &OpenRequest) -> Relation {
    if writer.is_standby() {
        return Relation::Successor;
    }
    if new.is_standby() {
        return Relation::Stale;
    }
    let by_age = |is_newer: bool| if is_newer { Relation::Successor } else { Relation::Stale };
    match (new.identity, writer.identity) {
        (Identity::Claim(claim), Identity::Claim(old)) if claim.holder == old.holder => {
            by_age(claim.attempt >= old.attempt)
        }
        (Identity::Claim(claim), Identity::Claim(old))
            if claim.holder.boot != old.holder.boot && new.access != Access::Migration =>
        {
            by_age(new.connected_at >= writer.connected_at)
        }
        (Identity::Session(session), Identity::Session(old))
            if session == old && new.target == writer.target =>
        {
            Relation::SameWriter
        }
        (Identity::Program(_), Identity::Program(_)) if new.transport == writer.transport => {
            Relation::SameWriter
        }
        (Identity::Address, Identity::Address) | (Identity::Host(_), Identity::Host(_)) => {
            Relation::SameWriter
        }
        // A client with no connection never closes, so a claim from its address is the only sign that it has gone.
        (Identity::Claim(_), Identity::Address) => Relation::Successor,
        _ => Relation::Conflict,
    }
}

impl Core {
    pub(super) fn keys_where(&self, is_wanted: impl Fn(&Lease) -> bool) -> Vec<Key> {
        self.leases.iter().filter(|(_, lease)| is_wanted(lease)).map(|(key, _)| *key).collect()
    }

    /// Those that are draining too.
    pub(super) fn writers_of(
        &self,
        client: &str,
        request: &OpenRequest,
    ) -> impl Iterator<Item = &Lease> {
        self.leases.values().filter(move |lease| lease.writes() && lease.is_of(client, request))
    }

    /// Lets a new writer in, and fences the writers that it succeeds. It waits while the unit is kept for another.
    pub(super) fn arbitrate(
        &mut self,
        request: &OpenRequest,
        scope: Scope,
        export: &Export,
    ) -> Result<(), Halt> {
        if scope == Scope::External {
            let has_same_bytes = |lease: &Lease| {
                lease.scope == Scope::External
                    && lease.export.unit.place.overlaps(&export.unit.place)
            };
            return Ok(self.fence_predecessors(request, has_same_bytes)?);
        }
        let has_same_name = |lease: &Lease| lease.is_of(&export.client, request);
        if request.is_standby() {
            return Ok(self.fence_predecessors(request, has_same_name)?);
        }
        let record: String = record_name(&export.client, request);
        let claim: Option<Claim> = request.claim();
        let last = self.records.last_writers.get(&record);
        let holder: Option<Holder> = last.and_then(|last| last.holder);
        let partner: Option<Holder> = last.and_then(|last| last.partner);
        let is_holder: bool = claim.is_some_and(|claim| holder == Some(claim.holder));
        let is_partner: bool = request.access == Access::Migration
            && claim.is_some_and(|claim| partner == Some(claim.holder));
        let was_last: bool = is_holder || is_partner;
        let was_last_elsewhere = || holder.is_some() && self.is_last_by_backend(request, export);
        if request.resumes() && last.is_some() && !was_last && !was_last_elsewhere() {
            return Err(Refusal::Superseded.into());
        }

        self.fence_predecessors(request, has_same_name)?;

        let has_rebooted: bool =
            claim.zip(holder).is_some_and(|(claim, holder)| claim.holder.boot != holder.boot);
        if was_last || has_rebooted || !self.reserved.contains_key(&record) {
            Ok(())
        } else {
            Err(Halt::Wait)
        }
    }

    /// Whether the unit missed this client's first open, and has had its writes from other servers since.
    fn is_last_by_backend(&self, request: &OpenRequest, export: &Export) -> bool {
        // A successor has the unit open before the backend's records say so.
        let mut writers = self.writers_of(&export.client, request);
        export.is_last_writer && !writers.any(|lease| lease.request.role() == request.role())
    }

    /// Applies the rule of one writer to the leases that `shares` the new writer's bytes, and revokes those that it succeeds.
    fn fence_predecessors(
        &mut self,
        request: &OpenRequest,
        shares: impl Fn(&Lease) -> bool,
    ) -> Result<(), Refusal> {
        let mut others: Vec<(Identity, &Target)> = Vec::new();
        let mut predecessors: Vec<Key> = Vec::new();
        for (key, lease) in &self.leases {
            if !lease.writes() || lease.is_draining || !shares(lease) {
                continue;
            }
            let writer = (lease.request.identity, &lease.request.target);
            match relation(request, &lease.request) {
                Relation::Successor => predecessors.push(*key),
                Relation::Stale => return Err(Refusal::Busy),
                Relation::Conflict if !others.contains(&writer) => others.push(writer),
                Relation::Conflict | Relation::SameWriter => {}
            }
        }
        let others_allowed: usize = usize::from(request.access == Access::Migration);
        if others.len() > others_allowed {
            return Err(Refusal::Busy);
        }
        for key in predecessors {
            self.revoke(key, Refusal::Superseded, None);
        }
        Ok(())
    }

    /// Whether a write that was accepted earlier may still land on the bytes that `request` is to get.
    pub(super) fn has_writes_in_flight(&self, request: &OpenRequest, export: &Export) -> bool {
        let unit = &export.unit;
        let mut draining = self.leases.values().filter(|lease| lease.is_draining && lease.writes());
        draining.any(|lease| {
            let earlier = &lease.export.unit;
            let footprints = earlier.footprint.as_ref().zip(unit.footprint.as_ref());
            // Its bytes may be anywhere among those that a change of table has given away.
            let may_land_anywhere: bool =
                !lease.export.is_within_place && !lease.barriers.is_empty();
            // Such a unit has no place yet, so its name has to do.
            let has_same_name: bool =
                unit.is_chosen_at_open && lease.is_of(&export.client, request);
            earlier.place.overlaps(&unit.place)
                || footprints.is_some_and(|(one, other)| one.meets(other))
                || may_land_anywhere
                || has_same_name
        })
    }
}
