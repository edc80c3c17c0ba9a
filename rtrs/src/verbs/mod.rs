//! A thin binding of libibverbs and librdmacm, loaded when first used. It knows nothing of RTRS.
//!
//! Each object keeps alive those that it was made from, so they may be dropped in any order.

mod abi;
mod acceptor;
mod adapter;
mod cm;
mod completion;
mod depths;
mod health;
mod library;
mod memory;
mod polled;
mod queue_pair;

pub use acceptor::Acceptor;
pub use adapter::Adapter;
pub use cm::{CmEvent, CmId, EventChannel, PrivateData};
pub use completion::{Completion, CompletionQueue};
pub use depths::Depths;
pub use health::Health;
pub use memory::{Domain, Registration, Remote, Span};
pub use polled::PolledChannel;
pub use queue_pair::{QueuePair, Work};

use crate::Error;
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use std::{ffi::c_int, os::fd::BorrowedFd, ptr::NonNull};

/// A pointer to an object of the libraries.
#[derive(Debug, PartialEq, Eq)]
struct Handle<T>(NonNull<T>);

// SAFETY: both libraries allow their objects to be used from any thread, and lock what they share.
unsafe impl<T> Send for Handle<T> {}
// SAFETY: as above.
unsafe impl<T> Sync for Handle<T> {}

impl<T> Handle<T> {
    /// Takes what `call` has just returned.
    fn new(call: &'static str, pointer: *mut T) -> Result<Self, Error> {
        NonNull::new(pointer).map(Self).ok_or_else(|| Error::last(call))
    }

    const fn get(&self) -> *mut T {
        self.0.as_ptr()
    }
}

/// librdmacm returns -1 and sets errno, and libibverbs mostly returns the errno.
fn check(call: &'static str, status: c_int) -> Result<(), Error> {
    match status {
        0 => Ok(()),
        -1 => Err(Error::last(call)),
        _ => Err(Error::Call { call, errno: Errno::from_raw(status.saturating_abs()) }),
    }
}

fn set_nonblocking(fd: BorrowedFd<'_>) -> Result<(), Error> {
    fcntl(fd, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))
        .map(drop)
        .map_err(|errno| Error::Call { call: "fcntl", errno })
}
