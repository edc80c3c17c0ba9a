//! Opens of units that live on several servers.

use super::{Core, Key, Lease, grant, record_name};
use crate::model::layout::Unit;
use crate::model::message::{Grant, Identity, OpenRequest, Target};
use crate::model::pooled::Annex;
use nd_base::{Refusal, Role};
use std::sync::Arc;

/// Whether the unit is one that `request` can use.
pub(super) fn check_role(request: &OpenRequest, unit: &Unit) -> Result<(), Refusal> {
    match (request.role(), &unit.pooled) {
        (Role::Plain, Some(pooled)) if unit.kept.is_none() => {
            // nd-client can do better than to depend on this server.
            let is_refused = matches!(request.identity, Identity::Claim(_))
                || unit.store.is_none()
                || request.access.writes() && !pooled.is_writable_alone();
            if is_refused { Err(Refusal::Pooled) } else { Ok(()) }
        }
        (Role::Pooled, Some(pooled)) if !pooled.is_ready() => Err(Refusal::Offline),
        (Role::Plain, _) | (_, Some(_)) => Ok(()),
        (_, None) => Err(Refusal::NoSuchUnit),
    }
}

impl Core {
    fn find_annex(&self, request: &OpenRequest) -> Result<Annex, Refusal> {
        if request.key != self.layout.key_of(request.peer) {
            return Err(Refusal::NeedsKey);
        }
        self.layout.annexes.clone().ok_or(Refusal::NoSuchUnit)?.find(request)
    }

    /// As `admit`, for every role but a client's with its own unit.
    pub(super) fn admit_annex(
        &mut self,
        key: Key,
        request: &OpenRequest,
    ) -> Result<Option<Grant>, Refusal> {
        if !self.layout.serving {
            return Ok(None);
        }
        let Annex { client, place, pooled } = self.find_annex(request)?;
        self.check_open_count(&client)?;
        let (record, is_peer) =
            (record_name(&client, request), matches!(request.role(), Role::Peer(_)));
        let is_free = match request.access.writes() {
            // A peer changes nothing that the client could see, so it is not the unit's last writer.
            true if is_peer => self
                .fence_predecessors(request, |lease| lease.is_of(&client, request))
                .map(|()| true)?,
            true => self.make_way(&client, request)?,
            false => true,
        };
        if !is_free || self.is_draining(&place, None) {
            return Ok(None);
        }
        let unit = Unit { place, pooled: Some(pooled), ..Unit::default() };
        let grant = grant(&client, &unit, request)?;
        if let (Identity::Claim(claim), true, false) =
            (request.identity, request.access.writes(), is_peer)
        {
            self.records_changed |= self.records.note_writer(&record, Some(claim.holder), place);
            self.reserved.remove(&record);
        }
        self.leases.insert(
            key,
            Lease { pooled: unit.pooled, ..Lease::new(request.clone(), client, place) },
        );
        Ok(Some(grant))
    }

    /// Whether the unit is a leg that missed this client's first open, and has since had its writes from the others.
    pub(super) fn has_healed_from(&self, client: &str, request: &OpenRequest) -> bool {
        let (Identity::Claim(claim), Role::Pooled, Target::Unit(name)) =
            (request.identity, request.role(), &request.target)
        else {
            return false;
        };
        let unit = self.layout.unit(self.layout.client_at(request.peer), *name);
        // A successor has the leg open before its record says so.
        let is_successor = |lease: &Lease| {
            lease.is_of(client, request)
                && lease.request.access.writes()
                && lease.request.role() == Role::Pooled
        };
        unit.and_then(|unit| unit.pooled.as_ref())
            .is_some_and(|pooled| pooled.was_last_written_by(claim.lineage))
            && !self.leases.values().any(is_successor)
    }

    /// As `renew`, for any role but the plain one.
    pub(super) fn renew_pooled(
        &self,
        Lease { request, pooled, sync, .. }: &Lease,
    ) -> Result<(), Refusal> {
        let now = match (request.role(), &request.target) {
            (Role::Pooled, Target::Unit(name))
                if request.key == self.layout.key_of(request.peer) =>
            {
                let unit = self.layout.unit(self.layout.client_at(request.peer), *name);
                unit.filter(|unit| unit.sync == *sync).and_then(|unit| unit.pooled.clone())
            }
            _ => Some(self.find_annex(request)?.pooled),
        };
        now.zip(pooled.as_ref())
            .filter(|(now, before)| Arc::ptr_eq(now, before))
            .map(drop)
            .ok_or(Refusal::NoSuchUnit)
    }
}
