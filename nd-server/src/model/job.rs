//! Background jobs: work that may wait for a disk or a network, which a backend does on a thread of its own.

use nd_sys::{Waker, lock};
use std::any::Any;
use std::marker::PhantomData;
use std::sync::{Arc, Mutex};

#[derive(Debug, Default)]
struct Slot {
    answer: Option<Box<dyn Any + Send>>,
    is_done: bool,
}

/// The core's end of a background job. Dropping it discards the answer.
#[derive(Debug)]
pub struct Job(Arc<Mutex<Slot>>);

/// The worker's end of a background job. Dropping it ends the job, and wakes the core.
#[derive(Debug)]
pub struct Reply<T> {
    slot: Arc<Mutex<Slot>>,
    core: Option<Waker>,
    answer: PhantomData<T>,
}

impl Job {
    /// `core` is None where the core has no thread of its own, as in a simulation.
    pub fn start<T>(core: Option<&Waker>) -> (Self, Reply<T>) {
        let slot: Arc<Mutex<Slot>> = Arc::default();
        (Self(slot.clone()), Reply { slot, core: core.cloned(), answer: PhantomData })
    }

    pub(crate) fn done_with(answer: impl Any + Send) -> Self {
        Self(Arc::new(Mutex::new(Slot { answer: Some(Box::new(answer)), is_done: true })))
    }

    pub(crate) fn is_done(&self) -> bool {
        lock(&self.0).is_done
    }

    /// None if the job gave no answer, or one of another type.
    pub(crate) fn into_answer<T: Any>(self) -> Option<T> {
        let answer: Box<T> = lock(&self.0).answer.take()?.downcast().ok()?;
        Some(*answer)
    }
}

impl<T: Any + Send> Reply<T> {
    /// The core sees the answer once this is dropped, so a worker can end a batch of jobs together.
    pub fn set(&self, answer: T) {
        lock(&self.slot).answer = Some(Box::new(answer));
    }
}

impl<T> Drop for Reply<T> {
    fn drop(&mut self) {
        lock(&self.slot).is_done = true;
        if let Some(core) = &self.core {
            core.wake();
        }
    }
}
