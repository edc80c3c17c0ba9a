//! Devices of the search path. Once found, each is a lease like a unit's.

use super::{Core, Key, Lease};
use crate::backends::search::{Denial, DeviceName, Found, Reserved};
use crate::model::layout::Layout;
use crate::model::message::{DrainBarrier, Grant, Identity, OpenRequest, Target, ToGroup};
use nd_base::Refusal;
use std::{sync::Arc, time::Instant};
use store::Store;

/// Names that may wait at once to be looked up.
const MOST_FINDS: usize = 4096;

/// Work that may wait for a disk. Each is answered with an [`Outcome`].
#[derive(Debug)]
pub enum Errand {
    Find { key: Key, name: Arc<DeviceName>, writable: bool, layout: Arc<Layout> },
    Release { key: Key, store: Arc<dyn Store>, was_written: bool },
}

#[derive(Debug)]
pub enum Outcome {
    Found(Key, Result<Found, Denial>),
    Released(Key),
}

impl Core {
    /// What `settle` and earlier calls have left to do.
    pub fn take_errands(&mut self) -> Vec<Errand> {
        std::mem::take(&mut self.errands)
    }

    pub fn on_outcome(&mut self, _now: Instant, outcome: Outcome) {
        let (key, result) = match outcome {
            Outcome::Released(key) => return drop(self.leases.remove(&key)),
            Outcome::Found(key, result) => (key, result),
        };
        self.finding.remove(&key);
        let Some(index) = self.waiting.iter().position(|(waiting, _)| *waiting == key) else {
            return;
        };
        match result {
            Ok(found) => drop(self.found.insert(key, found)),
            Err(Denial { errno, reason }) => {
                let (_, request) = self.waiting.remove(index);
                self.note_denial(&request, reason);
                self.outgoing.push((key.0, ToGroup::Denied { handle: key.1, errno }));
            }
        }
    }

    /// Takes away the devices that reach these bytes, ahead of a table that gives them to units.
    pub fn reserve(&mut self, reserved: Vec<Reserved>, barrier: Option<DrainBarrier>) {
        let mut layout = Layout::clone(&self.layout);
        layout.reserved.extend(reserved);
        self.apply(layout, barrier);
    }

    /// The unit that `request` means, where its name is not for the search path.
    pub(super) fn unit_meant(&self, request: &OpenRequest) -> Option<nd_base::UnitName> {
        let (unit, session) = match (&request.target, request.identity) {
            (Target::Unit(unit), _) => return Some(*unit),
            (Target::Device(name), Identity::Session(session)) => (name.unit?, session),
            (Target::Device(name), _) => return name.unit,
        };
        let client = self.layout.client_at(request.peer);
        let is_public = self.layout.unit(None, unit).is_some();
        // A session that has had units must not come back from a reconnect to other bytes under their names.
        (client.is_some()
            || is_public && self.may_read_public(client, request.peer)
            || self.records.knows_session(&super::admission::session_name(session)))
        .then_some(unit)
    }

    /// As `admit`. The version plays no part, since the table does not place these devices.
    pub(super) fn admit_device(
        &mut self,
        key: Key,
        request: &OpenRequest,
        name: &Arc<DeviceName>,
        client: Arc<str>,
    ) -> Result<Option<Grant>, Refusal> {
        if !self.layout.serving || self.finding.contains(&key) {
            return Ok(None);
        }
        let found = self.found.remove(&key);
        self.check_open_count(&client)?;
        // One that the table has claimed since it was found is looked up again, to be denied.
        let Some(found) = found.filter(|found| !self.layout.reserves(&found.footprint)) else {
            if self.finding.len() >= MOST_FINDS {
                return Err(Refusal::TooMany);
            }
            self.finding.insert(key);
            let (writable, layout) = (request.access.writes(), self.layout.clone());
            self.errands.push(Errand::Find { key, name: name.clone(), writable, layout });
            return Ok(None);
        };
        if request.access.writes() {
            self.fence_predecessors(request, |lease| {
                lease.device.is_some() && lease.place.overlaps(&found.place)
            })?;
        }
        if self.is_draining(&found.place, Some(&found.footprint)) {
            self.found.insert(key, found);
            return Ok(None);
        }
        let Found { store, place, footprint, block_size } = found;
        let lease = Lease {
            footprint: Some(footprint),
            device: Some(store.clone()),
            ..Lease::new(request.clone(), client.clone(), place)
        };
        self.leases.insert(key, lease);
        Ok(Some(Grant {
            client,
            target: request.target.clone(),
            store,
            block_size,
            sync: false,
            origin: 0,
            is_diskless: false,
        }))
    }

    /// A device's lease lasts until its writes have left the cache.
    pub(super) fn on_drained(&mut self, key: Key) {
        match self.leases.get_mut(&key).and_then(|lease| Some((lease.device.take()?, lease))) {
            Some((store, lease)) => {
                let was_written = lease.request.access.writes();
                self.errands.push(Errand::Release { key, store, was_written });
            }
            None => {
                if let Some(lease) = self.leases.remove(&key) {
                    self.note_ended(&lease);
                }
            }
        }
    }
}
