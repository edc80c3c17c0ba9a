//! Bounds the buffers that wait for one disk, so that a slow one leaves enough for the others.

use super::{POOL_BUFFERS, Units};
use crate::model::message::HandleId;
use nd_base::Request;
use std::collections::HashMap;
use std::sync::Arc;
use store::Store;

/// Once a disk has so many buffers, each of its handles may have two, then one, then none.
const CROWDED: usize = POOL_BUFFERS / 8;
const NEARLY_FULL: usize = POOL_BUFFERS / 4;
const FULL: usize = POOL_BUFFERS / 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Backing {
    /// By its address.
    Disk(usize),
    /// Every store that needs no thread to wait for it, such as one on the network.
    Asynchronous,
    /// One that does not say what it is on, by its address.
    Store(usize),
}

impl Backing {
    pub(super) fn of(store: &Arc<dyn Store>, request: &Request) -> Self {
        match store.disk(request) {
            Some(disk) => Self::Disk(Arc::as_ptr(disk).addr()),
            None if store.is_asynchronous(request) => Self::Asynchronous,
            None => Self::Store(Arc::as_ptr(store).addr()),
        }
    }
}

/// How many jobs with a buffer each backing has.
#[derive(Debug, Default)]
pub(super) struct Backlogs {
    counts: HashMap<Backing, usize>,
    total: usize,
}

impl Backlogs {
    pub(super) fn add(&mut self, backing: Backing) {
        *self.counts.entry(backing).or_default() += 1;
        self.total += 1;
    }

    pub(super) fn remove(&mut self, backing: Backing) {
        let Some(count) = self.counts.get_mut(&backing) else { return };
        *count -= 1;
        self.total -= 1;
        if *count == 0 {
            self.counts.remove(&backing);
        }
    }
}

impl Units {
    /// Whether a door may take a buffer for `request`. If not, its disk has its share: ask again in a later round.
    /// `filling` is how many it has taken already for requests that it has yet to submit.
    pub fn has_room_for(&self, id: HandleId, request: &Request, filling: usize) -> bool {
        if self.backlogs.total < CROWDED || request.is_command() {
            return true;
        }
        let Some(handle) = self.peek(id).filter(|handle| !handle.has_ended) else { return true };
        let Some(grant) = &handle.grant else { return true };
        let backing: Backing = Backing::of(&grant.store, request);
        let held: usize = handle.jobs + filling;
        match self.backlogs.counts.get(&backing).copied().unwrap_or(0) {
            ..CROWDED => true,
            CROWDED..NEARLY_FULL => held < 2,
            NEARLY_FULL..FULL => held == 0,
            FULL.. => false,
        }
    }
}
