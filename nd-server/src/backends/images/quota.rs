//! Bounds the room that the file of a clone or of swap takes: by its line's quota, and by what the disk has.

use super::free_space::{Allowance, FreeSpace};
use nd_base::{Errno, Op, Request, SECTOR};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use store::{Direct, FileStore, Run, Store};

/// A write of a few bytes takes a whole block.
const BLOCK: u64 = 4096;

#[derive(Debug)]
pub(super) struct Quota {
    free_space: Arc<FreeSpace>,
    bytes: AtomicU64,
    allowance: Allowance,
}

impl Quota {
    pub fn new(free_space: Arc<FreeSpace>) -> Self {
        Self { free_space, bytes: u64::MAX.into(), allowance: Allowance::default() }
    }

    /// It applies at once, also to a unit that is open.
    pub fn set(&self, bytes: Option<u64>) {
        self.bytes.store(bytes.unwrap_or(u64::MAX), Relaxed);
        self.allowance.renew(0);
    }
}

/// A sparse file whose writes to holes fail with ENOSPC past the bound. Other writes go on.
#[derive(Debug)]
pub(super) struct Bounded {
    file: Arc<FileStore>,
    /// The same bytes as `file`, or as one writer has them.
    inner: Arc<dyn Store>,
    /// Before this is a clone's own bookkeeping, without which a flush would fail.
    data_start: u64,
    quota: Arc<Quota>,
}

impl Bounded {
    pub fn new(file: FileStore, data_start: u64, quota: Arc<Quota>) -> Self {
        let file: Arc<FileStore> = Arc::new(file);
        Self { inner: file.clone(), file, data_start, quota }
    }

    /// False where it takes a look at the disk to tell. It does not block.
    fn surely_fits(&self, request: &Request) -> bool {
        let allocates: bool =
            request.op == Op::Write || (request.op == Op::Zero && request.keep_allocated);
        let bytes: u64 = u64::from(request.length).next_multiple_of(BLOCK);
        !allocates
            || request.offset < self.data_start
            || (self.quota.allowance.take(bytes) && self.quota.free_space.allowance.take(bytes))
    }

    fn hole_bytes(&self, request: &Request) -> u64 {
        let mut at: u64 = request.offset;
        let mut holes: u64 = 0;
        while at < request.end() {
            let run: Run = self.file.run_at(at, request.end() - at);
            if run.is_hole {
                holes += run.length.next_multiple_of(BLOCK);
            }
            at += run.length;
        }
        holes
    }

    fn claim(&self, request: &Request) -> Result<(), Errno> {
        let used: u64 = self.file.file().metadata().map_err(|_| Errno::EIO)?.blocks() * SECTOR;
        let needed: u64 = self.hole_bytes(request);
        let left: Option<u64> = self.quota.bytes.load(Relaxed).checked_sub(used + needed);
        self.quota.allowance.renew(left.unwrap_or(0));
        match (needed, left) {
            (0, _) => {
                self.quota.free_space.renew_allowance();
                Ok(())
            }
            (_, None) => Err(Errno::ENOSPC),
            (_, Some(_)) => self.quota.free_space.claim_for_clone(needed, used),
        }
    }
}

impl Store for Bounded {
    fn size(&self) -> u64 {
        self.inner.size()
    }

    fn perform(&self, request: &Request, data: &mut [u8]) -> Result<(), Errno> {
        if !self.surely_fits(request) {
            self.claim(request)?;
        }
        self.inner.perform(request, data)
    }

    fn direct(&self, request: &Request) -> Option<Direct<'_>> {
        self.inner.direct(request).filter(|_| self.surely_fits(request))
    }

    fn run_at(&self, offset: u64, most: u64) -> Run {
        self.inner.run_at(offset, most)
    }

    fn forget_cache(&self) {
        self.inner.forget_cache();
    }

    fn for_writer(self: Arc<Self>) -> io::Result<Arc<dyn Store>> {
        let inner: Arc<dyn Store> = self.inner.clone().for_writer()?;
        Ok(Arc::new(Self { file: self.file.clone(), inner, quota: self.quota.clone(), ..*self }))
    }
}
