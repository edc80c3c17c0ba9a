//! A unit that has been given the bytes of a leg. The leg's record holds until that unit's first write.

use nd_base::{Errno, Request};
use nd_sys::lock;
use pool::mirror::{Header, Leg};
use std::io;
use std::sync::atomic::{
    AtomicBool,
    Ordering::{Acquire, Release},
};
use std::sync::{Arc, Mutex};
use store::{Direct, Run, Store};

#[derive(Debug)]
struct GuardedLeg {
    leg: Arc<Leg>,
    fingerprint: u64,
    /// The writer is the leg's own unit, without `mirror=`.
    is_same_unit: bool,
}

/// The legs whose records must be changed before a unit may be written.
#[derive(Debug)]
pub(super) struct Guard {
    title: String,
    legs: Mutex<Vec<GuardedLeg>>,
    is_released: AtomicBool,
}

impl Guard {
    pub fn new(title: String) -> Self {
        Self { title, legs: Mutex::default(), is_released: false.into() }
    }

    pub fn add(&mut self, leg: &Arc<Leg>, header: &Header, is_same_unit: bool) {
        if !(is_same_unit && header.is_diverged()) {
            let guarded =
                GuardedLeg { leg: leg.clone(), fingerprint: header.fingerprint, is_same_unit };
            lock(&self.legs).push(guarded);
        }
    }

    pub fn is_empty(&self) -> bool {
        lock(&self.legs).is_empty()
    }

    /// Once this has succeeded, no record says that the unit's bytes are in step with a pool.
    pub fn release(&self) -> Result<(), Errno> {
        let mut legs = lock(&self.legs);
        while let Some(GuardedLeg { leg, fingerprint, is_same_unit }) = legs.last() {
            if *is_same_unit {
                leg.diverge()?;
            } else {
                leg.reset(nd_sys::random_u64(), *fingerprint)?;
            }
            tracing::warn!(
                "{} writes the bytes of a mirror's leg, which is no longer one: if it is to be mirrored again, run `ndctl pool replace`",
                self.title
            );
            legs.pop();
        }
        self.is_released.store(true, Release);
        Ok(())
    }

    fn must_release_for(&self, request: &Request) -> bool {
        request.op.changes_data() && !self.is_released.load(Acquire)
    }
}

#[derive(Debug)]
pub(super) struct Guarded {
    store: Arc<dyn Store>,
    guard: Arc<Guard>,
}

impl Guarded {
    pub fn new(store: Arc<dyn Store>, guard: Guard) -> Self {
        Self { store, guard: guard.into() }
    }
}

impl Store for Guarded {
    fn size(&self) -> u64 {
        self.store.size()
    }

    fn perform(&self, request: &Request, data: &mut [u8]) -> Result<(), Errno> {
        if self.guard.must_release_for(request) {
            self.guard.release()?;
        }
        self.store.perform(request, data)
    }

    fn direct(&self, request: &Request) -> Option<Direct<'_>> {
        if self.guard.must_release_for(request) { None } else { self.store.direct(request) }
    }

    fn run_at(&self, offset: u64, most: u64) -> Run {
        self.store.run_at(offset, most)
    }

    fn forget_cache(&self) {
        self.store.forget_cache();
    }

    fn for_writer(self: Arc<Self>) -> io::Result<Arc<dyn Store>> {
        Ok(Arc::new(Self { store: self.store.clone().for_writer()?, guard: self.guard.clone() }))
    }
}
