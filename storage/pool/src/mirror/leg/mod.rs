//! A server's part of a mirrored unit. It keeps the record, and marks each region there before it is changed.

mod lifecycle;
mod open;
mod samples;

pub use open::LegStore;

use super::LEASE;
use super::history::Revision;
use super::map::{Map, Regions, WORDS};
use super::record::{Header, Record};
use super::view::{Epoch, View, regions_of};
use crate::MAX_LEGS;
use crate::command::RECORD_SIZE;
use nd_base::{Errno, Op, Request};
use nd_sys::lock;
use std::sync::atomic::{
    AtomicU64,
    Ordering::{Acquire, Release},
};
use std::sync::{Arc, Mutex};
use std::{fmt, io, net::SocketAddr, time::Instant};
use store::Store;

/// What the server's table says of a leg.
#[derive(Clone, Debug)]
pub struct LegSetup {
    /// See [`crate::Description::identity`].
    pub identity: u64,
    /// The servers that `mirror=` lists.
    pub listed: [Option<SocketAddr>; MAX_LEGS],
    /// The leg's bytes, or None while its disk is offline.
    pub data: Option<Arc<dyn Store>>,
}

impl LegSetup {
    fn complete(&self, header: Header) -> Header {
        Header {
            listed: self.listed,
            capacity: self.data.as_ref().map_or(0, |data| data.size()),
            ..header
        }
    }
}

struct State {
    record: Box<Record>,
    leased_until: Instant,
    /// No lease is given before this, since a change of view is waiting for the leases to end.
    no_lease_until: Instant,
}

/// One server's copy of a mirrored unit, as far as its record goes. The bytes come with each [`LegSetup`].
pub struct Leg {
    /// Two records, written in turn.
    file: Arc<dyn Store>,
    clock: Box<dyn Fn() -> Instant + Send + Sync>,
    /// See [`Revision::run`].
    run: u64,
    last_writes: samples::LastWrites,
    /// Held while the file is written.
    state: Mutex<State>,
    /// A copy of the record's header, with whether it has recent regions.
    summary: Mutex<(Header, bool)>,
    /// The recent regions whose marks are known to be durable, for writes to check without a lock.
    marked: Box<[AtomicU64]>,
    region_size: AtomicU64,
    /// The regions that writes are waiting to have marked. One write of the file marks them all.
    pending_marks: Mutex<Box<Map>>,
    /// Rises when the server changes the record without the coordinator, which ends every open.
    generation: AtomicU64,
    /// How many have it open for writing, and when one last did.
    writers: Mutex<(usize, Instant)>,
    /// How often coordinators have inspected it since one last stored a view.
    inspections: AtomicU64,
    /// See [`Self::is_reserved_for_servers`].
    reserved_until: Mutex<Instant>,
}

impl Leg {
    /// The size of a leg's record file in bytes.
    pub const FILE_SIZE: u64 = 2 * RECORD_SIZE as u64;

    /// Reads the record in `file`. A file of zeros gets a blank leg called `new_id`, whose pool would have chunks of
    /// `chunk` bytes. `new_id` must be random, since it also names this run in the leg's history.
    pub fn load(
        file: Arc<dyn Store>,
        new_id: u64,
        chunk: u32,
        clock: impl Fn() -> Instant + Send + Sync + 'static,
    ) -> io::Result<Self> {
        let mut bytes = vec![0; Self::FILE_SIZE as usize];
        // A server that was killed may have left a record that is not yet durable.
        file.perform(&Request::FLUSH, &mut [])?;
        file.perform(&Request::new(Op::Read, 0, bytes.len() as u32), &mut bytes)?;
        if bytes.chunks(RECORD_SIZE).any(Record::is_of_later_release) {
            return Err(io::Error::other(
                "a later release wrote it: run that release, or a newer one",
            ));
        }
        let parse = |bytes: &[u8]| {
            let mut record = Box::<Record>::default();
            record.read(bytes).then_some(record)
        };
        let found =
            bytes.chunks(RECORD_SIZE).filter_map(parse).max_by_key(|record| record.header.sequence);
        let now: Instant = clock();
        let is_new: bool = found.is_none();
        // The first record goes to the second place, so whatever is in the first shows that there once was one.
        let is_replacement = bytes[..RECORD_SIZE].iter().any(|byte| *byte != 0);
        let blank = Header {
            leg: new_id | 1,
            is_replacement,
            view: View { chunk, ..View::default() },
            ..Header::default()
        };
        let mut record =
            found.unwrap_or_else(|| Record { header: blank, ..Record::default() }.into());
        record.header.has_restarted = !is_new;
        // Its last run may have given leases.
        let leased_until = if record.header.is_blank() { now } else { now + LEASE };
        let leg = Self {
            file,
            clock: Box::new(clock),
            run: new_id | 1,
            last_writes: samples::LastWrites::default(),
            summary: Mutex::default(),
            marked: (0..WORDS).map(|_| AtomicU64::new(0)).collect(),
            region_size: 1.into(),
            pending_marks: Mutex::default(),
            generation: 0.into(),
            inspections: 0.into(),
            reserved_until: now.into(),
            writers: Mutex::new((0, now)),
            state: Mutex::new(State { record, leased_until, no_lease_until: now }),
        };
        leg.publish(&lock(&leg.state).record);
        // This run gets a revision at once, which no copy that was made before it has. If that fails, the next
        // change does it, and no coordinator can use the leg without one.
        let begun = leg.change(&mut lock(&leg.state), |_| {});
        if is_new {
            begun?;
        }
        Ok(leg)
    }

    fn publish(&self, record: &Record) {
        self.region_size.store(record.header.view.region_size(), Release);
        for (marked, word) in self.marked.iter().zip(&record.recent.0) {
            marked.store(*word, Release);
        }
        *lock(&self.summary) = (record.header, !record.recent.is_empty());
    }

    /// Writes the next revision of the record, which is durable once this succeeds.
    fn change(&self, state: &mut State, edit: impl FnOnce(&mut Record)) -> Result<(), Errno> {
        let mut next: Box<Record> = state.record.clone();
        let mut bytes: Vec<u8> = vec![0; RECORD_SIZE];
        edit(&mut next);
        next.header.sequence = next.header.sequence.max(state.record.header.sequence) + 1;
        next.header.history.add(Revision { run: self.run, sequence: next.header.sequence });
        next.emit(&mut bytes);
        let write = Request::new(
            Op::Write,
            next.header.sequence % 2 * RECORD_SIZE as u64,
            RECORD_SIZE as u32,
        );
        if let Err(errno) = self
            .file
            .perform(&write, &mut bytes)
            .and_then(|()| self.file.perform(&Request::FLUSH, &mut []))
        {
            // The file may hold either record.
            for marked in &self.marked {
                marked.store(0, Release);
            }
            return Err(errno);
        }
        self.publish(&next);
        state.record = next;
        Ok(())
    }

    /// The record's header, with the fields that come from the table. It never waits for the disk.
    pub fn header(&self, setup: &LegSetup) -> Header {
        setup.complete(lock(&self.summary).0)
    }

    /// Whether any region is marked as recently written.
    pub fn has_recent_regions(&self) -> bool {
        lock(&self.summary).1
    }

    /// When its last writer closed it. None while it is open for writing.
    pub fn idle_since(&self) -> Option<Instant> {
        let (count, since) = *lock(&self.writers);
        (count == 0).then_some(since)
    }

    /// Promises that the set of current legs will not change for [`LEASE`], and returns the epoch.
    pub(super) fn lease(&self) -> Result<Epoch, Errno> {
        let mut state = lock(&self.state);
        let now: Instant = (self.clock)();
        if now < state.no_lease_until {
            return Err(Errno::EAGAIN);
        }
        state.leased_until = now + LEASE;
        Ok(state.record.header.view.epoch)
    }

    /// Stops giving leases, and returns EAGAIN until those that were given have ended.
    fn end_leases(&self, state: &mut State) -> Result<(), Errno> {
        let now = (self.clock)();
        state.no_lease_until = now + LEASE / 2;
        if now < state.leased_until { Err(Errno::EAGAIN) } else { Ok(()) }
    }

    /// Makes a revision that is later than every write so far.
    fn checkpoint(&self) -> Result<Revision, Errno> {
        let mut state = lock(&self.state);
        self.change(&mut state, |_| {})?;
        Ok(state.record.header.history.latest())
    }

    fn store(&self, sent: &Record, data: Option<&dyn Store>, generation: u64) -> Result<(), Errno> {
        let mut state = lock(&self.state);
        if generation != self.generation.load(Acquire) {
            return Err(Errno::ESTALE);
        }
        if !sent.header.view.has_same_current(&state.record.header.view) {
            self.end_leases(&mut state)?;
        }
        state.no_lease_until = (self.clock)();
        self.inspections.store(0, Release);
        *lock(&self.reserved_until) = (self.clock)();
        self.change(&mut state, |record| {
            let Header { view, is_attached, left, .. } = sent.header;
            if view.size != record.header.view.size {
                record.samples = Default::default();
            }
            record.header =
                Header { view, is_attached, left, promised: view.epoch.term, ..record.header };
            record.header.seen.merge(&view, &sent.header.seen);
            record.header.has_restarted &= sent.header.has_restarted;
            record.missed.clone_from(&sent.missed);
            let were_marked = record.recent.clone();
            record.recent.remove(&sent.recent);
            let follows_a_flush = !sent.recent.is_empty() || !is_attached;
            match data {
                Some(data) if follows_a_flush => {
                    self.last_writes.sample(data, record, &were_marked)
                }
                None if record.recent != were_marked => record.samples = Default::default(),
                _ => {}
            }
        })
    }

    fn regions(&self, request: &Request) -> Regions {
        regions_of(request, self.region_size.load(Acquire))
    }

    fn note_write(&self, request: &Request) {
        self.last_writes.note(*self.regions(request).start(), request);
    }

    fn is_marked(&self, request: &Request) -> bool {
        self.regions(request)
            .all(|region| self.marked[region / 64].load(Acquire) >> (region % 64) & 1 != 0)
    }

    fn mark(&self, request: &Request) -> Result<(), Errno> {
        lock(&self.pending_marks).mark(self.regions(request));
        let mut state = lock(&self.state);
        if self.is_marked(request) {
            return Ok(());
        }
        let pending_marks = std::mem::take(&mut *lock(&self.pending_marks));
        self.change(&mut state, |record| {
            record.recent.add(&pending_marks);
            record.recent.mark(self.regions(request));
        })
    }
}

impl fmt::Debug for Leg {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        lock(&self.summary).fmt(f)
    }
}
