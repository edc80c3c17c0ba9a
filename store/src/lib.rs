//! What a unit's bytes are kept on. A [`Store`] is a backing, or a layer over another store.
#![deny(unsafe_code)]

pub mod ceph;
mod clone;
mod counted;
mod file;
mod slice;

pub use clone::{CloneError, CloneStore};
pub use counted::CountedStore;
pub use file::FileStore;
pub use slice::Slice;

use nd_base::{Errno, Request};
use nd_sys::Buffer;
use std::{fmt::Debug, io, os::fd::BorrowedFd, sync::Arc};

pub trait Store: Debug + Send + Sync {
    /// Bytes.
    fn size(&self) -> u64;

    /// Carries out `request`, blocking until it is done. `data` is the `length` bytes of a read or write.
    /// `fua` and `preflush` are the caller's to turn into flushes.
    fn perform(&self, request: &Request, data: &mut [u8]) -> Result<(), Errno>;

    /// Where one `pread`, `pwrite` or `fdatasync` does the same as `perform`, so that a ring can do it instead.
    fn direct(&self, _request: &Request) -> Option<Direct<'_>> {
        None
    }

    /// Whether `begin` can do it, with no thread to wait for it.
    fn is_asynchronous(&self, _request: &Request) -> bool {
        false
    }

    /// As `perform`, without blocking. A read's or write's data is at the start of `buffer`.
    fn begin(&self, _request: &Request, buffer: Option<Buffer>, done: Completion) {
        done(buffer, Err(Errno::EOPNOTSUPP));
    }

    /// Whether it takes the requests that are [commands](Request::is_command).
    fn takes_commands(&self) -> bool {
        false
    }

    /// The run that starts at byte `offset`. It has 1 to `most` bytes, all of which must be in the store. It may block.
    fn run_at(&self, _offset: u64, most: u64) -> Run {
        Run { length: most, is_hole: false }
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

/// It is called on any thread, and must not block.
pub type Completion = Box<dyn FnOnce(Option<Buffer>, Result<(), Errno>) + Send>;

/// A place in an open file.
#[derive(Clone, Copy, Debug)]
pub struct Direct<'a> {
    pub fd: BorrowedFd<'a>,
    /// Bytes.
    pub offset: u64,
    /// None for a block device.
    pub inode: Option<Inode>,
}

/// A regular file, by whichever descriptor it is reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Inode {
    device: u64,
    number: u64,
}

/// Bytes that are all allocated, or all not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    pub length: u64,
    /// It takes no room, and reads as zeros.
    pub is_hole: bool,
}
