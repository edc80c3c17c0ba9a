//! A change of table: each open is renewed under the new layout, or else revoked.

use super::lease::{Key, Lease, grant, record_name};
use super::{Core, diskless};
use crate::model::backend::{Export, Halt, Open, Scope};
use crate::model::layout::{Layout, Reserved};
use crate::model::message::{DrainBarrier, ToGroup};
use nd_base::Refusal;
use std::sync::Arc;

impl Core {
    /// Serves `layout` from now on. Only the opens whose units it takes away or moves are disturbed.
    pub fn apply(&mut self, layout: Layout, barrier: Option<DrainBarrier>) {
        let is_new_version: bool = layout.stamp != self.layout.stamp;
        self.records_changed |= self.records.locate_writers(&layout);
        self.layout = Arc::new(layout);
        self.review_epochs(barrier.as_ref());
        // Those that are draining too, since the change is not over until their last writes have landed.
        for key in self.keys_where(|_| true) {
            if let Err(reason) = self.renew(key, is_new_version) {
                self.revoke(key, reason, barrier.clone());
            }
        }
        self.review_locks();
        // After the revocations, so that no request that waited for `son` runs on a unit that has gone.
        self.announce(barrier);
    }

    /// Revokes the opens by path that reach these bytes, ahead of a table that gives them to units.
    pub fn reserve(&mut self, reserved: Vec<Reserved>, barrier: Option<DrainBarrier>) {
        let mut layout: Layout = Layout::clone(&self.layout);
        layout.reserved.extend(reserved);
        self.apply(layout, barrier);
    }

    /// Makes every client drop what it has cached of public units.
    pub fn flush_public(&mut self) {
        self.records.public_flushes = self.records.public_flushes.wrapping_add(1);
        self.records_changed = true;
        self.announce(None);
    }

    fn announce(&mut self, barrier: Option<DrainBarrier>) {
        for group in 0..self.setup.groups {
            let changed = ToGroup::Changed {
                layout: self.layout.clone(),
                state: self.state(),
                barrier: barrier.clone(),
            };
            self.outgoing.push((group, changed));
        }
    }

    fn renew(&mut self, key: Key, is_new_version: bool) -> Result<(), Refusal> {
        let Some(lease) = self.leases.get(&key) else { return Ok(()) };
        if lease.scope == Scope::External {
            let footprint = lease.export.unit.footprint.as_ref();
            let is_reserved: bool = footprint.is_some_and(|bytes| self.layout.reserves(bytes));
            return if is_reserved { Err(Refusal::NoSuchUnit) } else { Ok(()) };
        }
        if is_new_version {
            return Err(Refusal::VersionChanged);
        }
        // While the server is off the table may be half rewritten, so units are judged when it comes on.
        if !self.layout.serving {
            return Ok(());
        }
        self.check_credentials(&lease.request)?;
        let uses_one_server: bool = lease.request.uses_one_server();
        // A name that no longer resolves is no reason to take a machine's disk away.
        if uses_one_server && self.has_lost_its_address(lease) {
            return Ok(());
        }
        let now: Export = self.locate_again(lease)?;
        // A client of several servers has a connection to this one that no new grant could take the place of.
        if !uses_one_server {
            return Ok(());
        }
        let held = &lease.export.unit;
        let has_moved: bool = now.unit.store.is_some() && !now.unit.place.keeps(&held.place);
        if has_moved || now.unit.is_distributed != held.is_distributed {
            return Err(Refusal::NoSuchUnit);
        }
        self.follow_name(key, &now.client);
        self.regrant(key, now);
        Ok(())
    }

    fn has_lost_its_address(&self, lease: &Lease) -> bool {
        let named = self.layout.client_named(&lease.export.client);
        self.layout.client_at(lease.request.peer).is_none()
            && named.is_some_and(|client| client.addresses.is_empty())
    }

    fn locate_again(&self, lease: &Lease) -> Result<Export, Refusal> {
        let mut open: Open = self.open_for(lease.request.clone());
        let mut now: Export = self.locate(&mut open).map_err(|halt| match halt {
            Halt::Refuse(refusal) => refusal,
            Halt::Wait | Halt::Deny { .. } => Refusal::NoSuchUnit,
        })?;
        for backend in &self.layout.backends {
            backend.renew(&open, &lease.export, &mut now)?;
        }
        Ok(now)
    }

    /// Gives an open, and the record of its writer, the name that the table now has for its machine.
    fn follow_name(&mut self, key: Key, name: &Arc<str>) {
        let Some(lease) = self.leases.get_mut(&key) else { return };
        if *name == lease.export.client || self.layout.client_at(lease.request.peer).is_none() {
            return;
        }
        if lease.writes()
            && let Some(last) = self.records.last_writers.get(&lease.record_name())
        {
            let record: String = record_name(name, &lease.request);
            let place = lease.export.unit.place;
            self.records_changed |=
                self.records.note_writers(&record, last.holder, last.partner, place);
            self.records.note_contents(&record, place, None);
        }
        lease.export.client = name.clone();
    }

    /// Tells an open that its unit has grown or has new options, if it has.
    fn regrant(&mut self, key: Key, mut now: Export) {
        let Some(lease) = self.leases.get_mut(&key) else { return };
        let held: &mut Export = &mut lease.export;
        if now.unit.place == held.unit.place && now.unit.sync == held.unit.sync {
            return;
        }
        now.client = held.client.clone();
        now.block_size = held.block_size;
        let Ok(mut grant) = grant(&lease.request, lease.scope, &now) else { return };
        grant.is_diskless = diskless::is_diskless(&self.records, &held.client, &lease.request);
        held.unit.place = now.unit.place;
        held.unit.sync = now.unit.sync;
        held.unit.footprint = now.unit.footprint;
        let (group, handle) = key;
        match self.storing.withheld.get_mut(&key) {
            Some(withheld) => *withheld = grant,
            None => self.outgoing.push((group, ToGroup::Regrant { handle, grant })),
        }
    }

    pub(super) fn revoke(&mut self, key: Key, reason: Refusal, barrier: Option<DrainBarrier>) {
        let (group, handle) = key;
        if self.storing.withheld.remove(&key).is_some() {
            // It has done nothing yet, and learns the reason if it asks again.
            self.leases.remove(&key);
            self.outgoing.push((group, ToGroup::Opened { handle, result: Err(Refusal::Offline) }));
        } else if let Some(lease) = self.leases.get_mut(&key) {
            lease.is_draining = true;
            lease.barriers.extend(barrier.clone());
            self.outgoing.push((group, ToGroup::Revoke { handle, reason, barrier }));
        }
    }
}
