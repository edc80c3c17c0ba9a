//! A disk with a cache that a power cut empties, and that does its work late and in any order.

use crate::Shared;
use crate::model::{SECTORS, Value, decode, encode, sectors_of};
use nd_base::{Errno, Op, Request};
use nd_server::disks::{Disks, Finished, Task};
use std::time::{Duration, Instant};
use std::{fmt, io, os::fd::BorrowedFd, sync::Arc};
use store::Store;

pub struct Platter {
    /// By sector: what was last flushed, then each value written since. Any of them may survive a power cut.
    pub sectors: Vec<Vec<Value>>,
    /// The writes that have landed since the world last looked.
    pub landed: Vec<Value>,
    random: fastrand::Rng,
}

impl Platter {
    pub fn new(random: fastrand::Rng) -> Self {
        Self { sectors: vec![vec![0]; SECTORS], landed: Vec::new(), random }
    }

    /// Returns how many sectors went back to an older value.
    pub fn lose_power(&mut self) -> u64 {
        let forget = |values: &mut Vec<Value>| {
            let (newest, survivor) =
                (values.last().copied(), *self.random.choice(&*values).unwrap());
            *values = vec![survivor];
            u64::from(newest != Some(survivor))
        };
        self.sectors.iter_mut().map(forget).sum()
    }
}

impl fmt::Debug for Shared<Platter> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the simulated disk")
    }
}

impl Store for Shared<Platter> {
    fn size(&self) -> u64 {
        SECTORS as u64 * 512
    }

    fn perform(&self, request: &Request, data: &mut [u8]) -> Result<(), Errno> {
        let Platter { sectors, landed, random } = &mut *self.get();
        if request.op == Op::Flush {
            sectors.iter_mut().for_each(|values| drop(values.drain(..values.len() - 1)));
        }
        for (index, sector) in sectors_of(request).enumerate() {
            let (values, bytes) = (&mut sectors[sector], index * 512..(index + 1) * 512);
            match request.op {
                Op::Read => encode(*values.last().unwrap(), sector, &mut data[bytes]),
                Op::Write => {
                    values.push(decode(&data[bytes], sector));
                    landed.extend(values.last());
                }
                Op::Discard if random.bool() => {}
                _ => values.push(0),
            }
        }
        Ok(())
    }

    fn for_writer(self: Arc<Self>) -> io::Result<Arc<dyn Store>> {
        Ok(self)
    }
}

/// One group's tasks. Each takes effect after one delay, and is reported after another.
pub struct Backlog {
    pub now: Instant,
    sometimes_stalls: bool,
    random: fastrand::Rng,
    waiting: Vec<(Instant, Task)>,
    performed: Vec<(Instant, Finished)>,
}

impl Backlog {
    pub fn new(now: Instant, sometimes_stalls: bool, random: fastrand::Rng) -> Self {
        Self { now, sometimes_stalls, random, waiting: Vec::new(), performed: Vec::new() }
    }

    fn later(&mut self) -> Instant {
        let most_micros =
            if self.sometimes_stalls && self.random.u8(..40) == 0 { 400_000 } else { 500 };
        self.now + Duration::from_micros(self.random.u64(..most_micros))
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.waiting.iter().map(|(at, _)| *at).chain(self.performed.iter().map(|(at, _)| *at)).min()
    }

    /// The process dies. The kernel finishes some of what it had begun.
    pub fn abandon(&mut self) {
        for (_, mut task) in self.waiting.drain(..).filter(|_| self.random.bool()) {
            task.perform().unwrap();
        }
    }
}

impl Disks for Shared<Backlog> {
    fn start(&mut self, task: Task) {
        let backlog = &mut *self.get();
        let at = backlog.later();
        backlog.waiting.push((at, task));
    }

    fn poll(&mut self, finished: &mut Vec<Finished>) {
        let backlog = &mut *self.get();
        let now = backlog.now;
        while let Some(index) = backlog.waiting.iter().position(|(at, _)| *at <= now) {
            let (_, mut task) = backlog.waiting.swap_remove(index);
            let (result, at) = (task.perform(), backlog.later());
            backlog.performed.push((at, (task, result)));
        }
        finished
            .extend(backlog.performed.extract_if(.., |(at, _)| *at <= now).map(|(_, done)| done));
    }

    fn fds(&self) -> [Option<BorrowedFd<'_>>; 2] {
        [None, None]
    }
}
