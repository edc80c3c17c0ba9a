//! A disk with a cache that a power cut empties, that sometimes fails, and that does its work late and in any order.

use crate::Shared;
use crate::model::{SECTORS, Value, decode, encode, sectors_of};
use nd_base::{Errno, Op, Request};
use nd_server::disks::{Disks, Finished, Task};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{fmt, io, os::fd::BorrowedFd, sync::Arc};
use store::Store;

/// One kind of request fails so often. `Op::Write` stands for every change.
#[derive(Clone, Copy, Debug)]
pub struct Failure {
    pub op: Op,
    pub errno: Errno,
    percent: u8,
}

impl Failure {
    pub fn random(random: &mut fastrand::Rng) -> Self {
        let kinds: [(Op, Errno); 5] = [
            (Op::Read, Errno::EIO),
            (Op::Write, Errno::EIO),
            (Op::Write, Errno::ENOSPC),
            (Op::Flush, Errno::EIO),
            (Op::Flush, Errno::ENOSPC),
        ];
        let (op, errno) = random.choice(kinds).unwrap();
        Self { op, errno, percent: random.choice([10, 50, 100]).unwrap() }
    }
}

/// What a backup copies.
#[derive(Clone)]
pub struct Contents {
    /// By sector: what was last flushed, then each value written since. Any of them may survive a power cut.
    pub sectors: Vec<Vec<Value>>,
    flush_count: u64,
}

pub struct Platter {
    pub contents: Contents,
    /// By sector. As in Linux, a flush that fails leaves it clean, so no later one writes it.
    is_dirty: Vec<bool>,
    pub failure: Option<Failure>,
    /// The writes that have landed, and the failures that have struck, since the world last looked.
    pub landed: Vec<Value>,
    pub failed: Vec<Failure>,
    /// How many flushes have failed, and the last one's error.
    failed_flushes: (u64, Errno),
    random: fastrand::Rng,
}

impl Platter {
    pub fn new(random: fastrand::Rng) -> Self {
        Self {
            contents: Contents { sectors: vec![vec![0]; SECTORS], flush_count: 1 },
            is_dirty: vec![false; SECTORS],
            failure: None,
            landed: Vec::new(),
            failed: Vec::new(),
            failed_flushes: (0, Errno::EIO),
            random,
        }
    }

    /// Returns how many sectors went back to an older value.
    pub fn lose_power(&mut self) -> u64 {
        let forget = |values: &mut Vec<Value>| {
            let newest = values.last().copied();
            let survivor = *self.random.choice(&*values).unwrap();
            *values = vec![survivor];
            u64::from(newest != Some(survivor))
        };
        self.contents.sectors.iter_mut().map(forget).sum()
    }

    fn outcome_of(&mut self, op: Op) -> Result<(), Errno> {
        let kind: Op = if op.changes_data() { Op::Write } else { op };
        match self.failure {
            Some(failure) if failure.op == kind && self.random.u8(..100) < failure.percent => {
                self.failed.push(failure);
                Err(failure.errno)
            }
            _ => Ok(()),
        }
    }

    fn flush(&mut self) {
        let outcome: Result<(), Errno> = self.outcome_of(Op::Flush);
        for (values, is_dirty) in self.contents.sectors.iter_mut().zip(&mut self.is_dirty) {
            if std::mem::take(is_dirty) && outcome.is_ok() {
                values.drain(..values.len() - 1);
            }
        }
        match outcome {
            Ok(()) => self.contents.flush_count += 1,
            Err(errno) => self.failed_flushes = (self.failed_flushes.0 + 1, errno),
        }
    }

    /// One that fails is carried out in part.
    fn transfer(&mut self, request: &Request, data: &mut [u8]) -> Result<(), Errno> {
        let outcome: Result<(), Errno> = self.outcome_of(request.op);
        for (index, sector) in sectors_of(request).enumerate() {
            let values: &mut Vec<Value> = &mut self.contents.sectors[sector];
            let bytes = index * 512..(index + 1) * 512;
            let before: usize = values.len();
            match request.op {
                _ if outcome.is_err() && self.random.bool() => {}
                Op::Read => encode(*values.last().unwrap(), sector, &mut data[bytes]),
                Op::Write => {
                    values.push(decode(&data[bytes], sector));
                    self.landed.extend(values.last());
                }
                Op::Discard if self.random.bool() => {}
                _ => values.push(0),
            }
            self.is_dirty[sector] |= values.len() > before;
        }
        outcome
    }
}

/// The disk as an open file, which hears once of each failed flush since it was opened.
pub struct OpenPlatter {
    platter: Shared<Platter>,
    known_failures: AtomicU64,
}

impl OpenPlatter {
    pub fn new(platter: &Shared<Platter>) -> Self {
        Self { platter: platter.clone(), known_failures: platter.get().failed_flushes.0.into() }
    }
}

impl fmt::Debug for OpenPlatter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the simulated disk")
    }
}

impl Store for OpenPlatter {
    fn size(&self) -> u64 {
        SECTORS as u64 * 512
    }

    fn perform(&self, request: &Request, data: &mut [u8]) -> Result<(), Errno> {
        let platter: &mut Platter = &mut self.platter.get();
        if request.op != Op::Flush {
            return platter.transfer(request, data);
        }
        platter.flush();
        let (failures, errno) = platter.failed_flushes;
        if self.known_failures.swap(failures, Relaxed) == failures { Ok(()) } else { Err(errno) }
    }

    fn flush_count(&self) -> Option<u64> {
        Some(self.platter.get().contents.flush_count)
    }

    fn for_writer(self: Arc<Self>) -> io::Result<Arc<dyn Store>> {
        Ok(Arc::new(Self::new(&self.platter)))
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
            let _ = task.perform();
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
            let result = task.perform();
            let at = backlog.later();
            backlog.performed.push((at, (task, result)));
        }
        finished
            .extend(backlog.performed.extract_if(.., |(at, _)| *at <= now).map(|(_, done)| done));
    }

    fn fds(&self) -> [Option<BorrowedFd<'_>>; 2] {
        [None, None]
    }
}
