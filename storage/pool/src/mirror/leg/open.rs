//! A leg as a store, which carries out its coordinator's commands.

use super::{Leg, LegSetup};
use crate::mirror::history::Seen;
use crate::mirror::record::{Digest, Record, UNREADABLE};
use crate::mirror::view::WINDOW_CHUNKS;
use crate::words::{Reader, Writer};
use crate::{Command, Description, Kind};
use nd_base::{Errno, Op, Request};
use nd_sys::lock;
use std::sync::atomic::{
    AtomicBool,
    Ordering::{Acquire, Release},
};
use std::{io, sync::Arc};
use store::{Direct, Store};

/// One open of a leg.
#[derive(Debug)]
pub struct LegStore {
    leg: Arc<Leg>,
    setup: LegSetup,
    writes: bool,
    generation: u64,
    /// It has stored a view, without which it may change no data.
    is_in_charge: AtomicBool,
}

impl Leg {
    /// Opens it for a coordinator, or for a reader that knows of mirrors. It does not block.
    pub fn open(self: &Arc<Self>, setup: &LegSetup, writes: bool) -> io::Result<LegStore> {
        let data = match setup.data.clone() {
            Some(data) if writes => Some(data.for_writer()?),
            data => data,
        };
        lock(&self.writers).0 += usize::from(writes);
        let generation: u64 = self.generation.load(Acquire);
        let setup = LegSetup { data, ..setup.clone() };
        Ok(LegStore { leg: self.clone(), setup, writes, generation, is_in_charge: false.into() })
    }
}

impl LegStore {
    fn data(&self) -> Result<&dyn Store, Errno> {
        self.setup.data.as_deref().ok_or(Errno::EIO)
    }

    fn is_stale(&self) -> bool {
        self.generation != self.leg.generation.load(Acquire)
    }

    fn run_command(&self, command: Command, bytes: &mut [u8]) -> Result<(), Errno> {
        let leg = &self.leg;
        match command {
            Command::Describe => Description::new(
                Kind::Mirror,
                self.setup.identity,
                self.setup.listed.into_iter().flatten(),
            )
            .emit(bytes),
            Command::Inspect => {
                leg.inspections.fetch_add(self.writes.into(), Release);
                let mut record = lock(&leg.state).record.clone();
                record.header = self.setup.complete(record.header);
                record.emit(bytes);
            }
            Command::Lease => {
                let epoch = leg.lease()?;
                Writer::new(bytes).word(epoch.term).word(epoch.step);
            }
            Command::Digest { window } => self.digest(window, bytes.as_chunks_mut().0)?,
            Command::Sync => {
                bytes.fill(0);
                self.data()?.perform(&Request::FLUSH, &mut [])?;
            }
            Command::Promise => {
                let term: u64 = Reader::new(bytes).word();
                if term >= Request::COMMANDS / 2 {
                    return Err(Errno::EINVAL);
                }
                let mut state = lock(&leg.state);
                self.check_generation()?;
                leg.change(&mut state, |record| {
                    record.header.promised = record.header.promised.max(term)
                })?;
            }
            Command::Store => {
                let mut sent = Box::<Record>::default();
                if !sent.read(bytes) || sent.header.is_blank() {
                    return Err(Errno::EINVAL);
                }
                // After a failed flush the cache has what the disk lacks, and would make the legs seem to agree.
                if !self.is_in_charge.load(Acquire)
                    && leg.has_recent_regions()
                    && let Some(data) = &self.setup.data
                {
                    data.forget_cache();
                }
                leg.store(&sent, self.setup.data.as_deref(), self.generation)?;
                self.is_in_charge.store(sent.header.is_attached, Release);
            }
            Command::Checkpoint if self.writes => leg.checkpoint()?.emit(&mut Writer::new(bytes)),
            Command::CheckHistory => {
                let id = leg.header(&self.setup).leg;
                leg.renew_if_behind(id, Seen::read(&mut Reader::new(bytes)).of(id))?;
            }
            _ => return Err(Errno::EOPNOTSUPP),
        }
        Ok(())
    }

    fn check_generation(&self) -> Result<(), Errno> {
        if self.is_stale() { Err(Errno::ESTALE) } else { Ok(()) }
    }

    /// A chunk of zeros has a digest of zeros, as has one past the end.
    fn digest(&self, window: u64, digests: &mut [Digest]) -> Result<(), Errno> {
        let data: &dyn Store = self.data()?;
        let view = self.leg.header(&self.setup).view;
        let start: u64 = window.saturating_mul(view.window_size());
        let mut buffer: Vec<u8> = vec![0; view.chunk as usize];
        digests.fill([0; _]);
        let offsets = (start..view.size.min(data.size())).step_by(buffer.len());
        for (digest, offset) in digests.iter_mut().take(WINDOW_CHUNKS).zip(offsets) {
            let bytes = &mut buffer[..(view.size - offset).min(view.chunk.into()) as usize];
            let read = Request::new(Op::Read, offset, bytes.len() as u32);
            if data.perform(&read, bytes).is_err() {
                *digest = UNREADABLE;
            } else if bytes.as_chunks::<64>().0.iter().any(|part| *part != [0; 64]) {
                *digest = siphasher::sip128::SipHasher13::new().hash(bytes).as_bytes();
            }
        }
        Ok(())
    }
}

impl Store for LegStore {
    fn size(&self) -> u64 {
        self.setup.data.as_ref().map_or(0, |data| data.size())
    }

    fn takes_commands(&self) -> bool {
        true
    }

    fn perform(&self, request: &Request, bytes: &mut [u8]) -> Result<(), Errno> {
        self.check_generation()?;
        if request.is_command() {
            return self.run_command(Command::parse(request).ok_or(Errno::EINVAL)?, bytes);
        }
        if request.op.changes_data() {
            if !self.is_in_charge.load(Acquire) {
                return Err(Errno::EROFS);
            }
            if !self.leg.is_marked(request) {
                self.leg.mark(request)?;
            }
            self.leg.note_write(request);
        }
        self.data()?.perform(request, bytes)
    }

    fn direct(&self, request: &Request) -> Option<Direct<'_>> {
        if request.is_command() {
            return None;
        }
        if request.op.changes_data() {
            if !self.is_in_charge.load(Acquire) || !self.leg.is_marked(request) {
                return None;
            }
            self.leg.note_write(request);
        }
        if self.is_stale() {
            return None;
        }
        self.setup.data.as_ref()?.direct(request)
    }

    fn for_writer(self: Arc<Self>) -> io::Result<Arc<dyn Store>> {
        Ok(self)
    }
}

impl Drop for LegStore {
    fn drop(&mut self) {
        if self.writes {
            let mut writers = lock(&self.leg.writers);
            *writers = (writers.0.saturating_sub(1), (self.leg.clock)());
        }
    }
}
