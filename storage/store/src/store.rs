//! The trait that every backing and layer implements.

use crate::Disk;
use nd_base::{Errno, Op, Request};
use nd_sys::{Buffer, PageCache};
use std::{fmt::Debug, io, ops::Range, os::fd::BorrowedFd, sync::Arc, time::Instant};

/// A fixed number of bytes that any thread can read, write and flush.
pub trait Store: Debug + Send + Sync {
    /// Its length in bytes.
    fn size(&self) -> u64;

    /// Carries out `request`, blocking until it is done. `data` is the `length` bytes of a read or write.
    /// `fua` and `preflush` are the caller's to turn into flushes.
    fn perform(&self, request: &Request, data: &mut [u8]) -> Result<(), Errno>;

    /// Where one `pread`, `pwrite` or `fdatasync` does the same as `perform`, so that a ring can do it instead.
    fn direct(&self, _request: &Request) -> Option<Direct<'_>> {
        None
    }

    /// The disk that `request` would wait for, if that is known. It never blocks.
    fn disk(&self, request: &Request) -> Option<&Arc<Disk>> {
        if request.is_command() {
            return None;
        }
        Some(self.direct(&Request::new(Op::Read, request.offset, 1))?.disk)
    }

    /// Whether [`Self::begin`] can carry out `request`, so that no thread need wait for it.
    fn is_asynchronous(&self, _request: &Request) -> bool {
        false
    }

    /// As `perform`, without blocking. A read's or write's data is at the start of `buffer`, which goes back to `done`.
    fn begin(&self, _request: &Request, buffer: Option<Buffer>, done: Completion) {
        done(buffer, Err(Errno::EOPNOTSUPP));
    }

    /// Whether its writes wait for each other, so that a second thread would carry out no more of them.
    fn serialises_writes(&self) -> bool {
        false
    }

    /// Whether it takes the requests that are [commands](Request::is_command).
    fn takes_commands(&self) -> bool {
        false
    }

    /// The run that starts at byte `offset`. It has 1 to `most` bytes, all of which must be in the store. It may block.
    fn run_at(&self, _offset: u64, most: u64) -> Run {
        Run { length: most, is_hole: false }
    }

    /// Whether it is a clone in which `bytes` are still those of its base. It never blocks.
    fn is_unchanged(&self, _bytes: Range<u64>) -> bool {
        false
    }

    /// A number from 1 up that is kept with the bytes, rises with their flushes, and survives any crash. So a lower
    /// one than was seen before shows an older copy. None where there is no such count. It never blocks.
    fn flush_count(&self) -> Option<u64> {
        None
    }

    /// Drops what is cached and clean, so that later reads show what the disk really holds.
    fn forget_cache(&self) {}

    /// The same bytes, for one writer. Linux reports a failed write-back once to each open file, so writers that
    /// shared one could use up each other's errors.
    fn for_writer(self: Arc<Self>) -> io::Result<Arc<dyn Store>>;
}

/// Receives the buffer and the result of [`Store::begin`]. It is called on any thread, and must not block.
pub type Completion = Box<dyn FnOnce(Option<Buffer>, Result<(), Errno>) + Send>;

/// A place in an open file.
#[derive(Clone, Copy, Debug)]
pub struct Direct<'a> {
    /// The file or block device.
    pub fd: BorrowedFd<'a>,
    /// Where the request starts in it, in bytes.
    pub offset: u64,
    /// Which file it is, or None for a block device.
    pub inode: Option<Inode>,
    pub(crate) disk: &'a Arc<Disk>,
    pub(crate) cache: &'a PageCache,
}

impl Direct<'_> {
    /// Whether the page cache has `length` bytes from here. None where Linux will not say. It starts no I/O.
    pub fn is_cached(&self, length: u32) -> Option<bool> {
        self.cache.holds(self.fd, self.offset, length)
    }

    /// Whether even a call that may wait, such as `sendfile`, would get `length` bytes from here without the disk.
    pub fn is_in_memory(&self, now: Instant, length: u32) -> bool {
        !self.disk.is_busy(now) && self.cache.has_read(self.offset, length)
    }

    /// Fills both `parts` from here, if that needs no wait for the disk. If not, they may hold anything.
    pub fn read_without_waiting(&self, now: Instant, parts: [&mut [u8]; 2]) -> bool {
        // Even a read of cached pages starts readahead, if one of them is marked for that. So the disk must have room.
        !self.disk.is_busy(now) && self.cache.read(self.fd, self.offset, parts)
    }

    /// As [`Direct::read_without_waiting`], to the first `length` bytes of a buffer, which may be shared with a peer.
    pub fn fill_without_waiting(&self, now: Instant, buffer: &mut Buffer, length: u32) -> bool {
        !self.disk.is_busy(now) && self.cache.fill(self.fd, self.offset, buffer, length)
    }
}

/// A regular file, by whichever descriptor it is reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Inode {
    pub(crate) device: u64,
    pub(crate) number: u64,
}

/// Bytes that are all allocated, or all not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    /// How many bytes there are in a row.
    pub length: u64,
    /// It takes no room, and reads as zeros.
    pub is_hole: bool,
}
