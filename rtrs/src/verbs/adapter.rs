//! Opening adapters, and letting go of those that have been removed.
//!
//! The kernel cannot take soft-RoCE away from a process, so `rdma link delete` waits until each has closed it. But
//! librdmacm never closes the last adapter. So its objects stay for good, and we close their descriptors ourselves.

use super::library::Api;
use super::{
    Handle,
    abi::{ibv_context, ibv_device_attr},
    check,
};
use crate::Error;
use nix::sys::stat::fstat;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::ptr::null_mut;
use std::sync::{Arc, Mutex, MutexGuard};

/// An open adapter. Its context is valid for the life of the process, even after its removal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Adapter {
    context: usize,
    /// Most entries in a completion queue.
    pub max_completions: u32,
    /// Most work requests on one queue of a queue pair.
    pub max_work_requests: u32,
    /// RDMA READs that a queue pair may have under way.
    pub max_reads: u8,
}

impl Adapter {
    pub(super) fn of(api: &Api, context: *mut ibv_context) -> Result<Self, Error> {
        static KNOWN: Mutex<Vec<Adapter>> = Mutex::new(Vec::new());
        let mut known = nd_sys::lock(&KNOWN);
        if let Some(adapter) = known.iter().find(|adapter| adapter.context() == context) {
            return Ok(*adapter);
        }
        pin_adapters(api)?;
        let mut limits = ibv_device_attr::default();
        // SAFETY: the caller's id keeps `context` open, and `limits` is a whole struct.
        check("ibv_query_device", unsafe { (api.ibv_query_device)(context, &mut limits) })?;
        let adapter = Self {
            context: context as usize,
            max_completions: limits.max_cqe.unsigned_abs(),
            max_work_requests: limits.max_qp_wr.unsigned_abs(),
            max_reads: limits.max_qp_init_rd_atom.clamp(0, u8::MAX.into()) as u8,
        };
        known.push(adapter);
        Ok(adapter)
    }

    pub(super) const fn context(self) -> *mut ibv_context {
        self.context as *mut ibv_context
    }
}

/// Keeps an adapter's descriptors open, for an object that needs them to be destroyed.
#[derive(Clone, Default)]
pub(super) struct Hold(Arc<()>);

/// The contexts whose descriptors are open.
fn open_contexts() -> MutexGuard<'static, Vec<(usize, Hold)>> {
    static OPEN: Mutex<Vec<(usize, Hold)>> = Mutex::new(Vec::new());
    nd_sys::lock(&OPEN)
}

/// Opens every adapter, and keeps librdmacm from freeing any under whatever we make from it.
fn pin_adapters(api: &Api) -> Result<(), Error> {
    // SAFETY: the count may be null. The list is never freed, on purpose.
    let list = Handle::new("rdma_get_devices", unsafe { (api.rdma_get_devices)(null_mut()) })?;
    // SAFETY: the list ends with a null, past which nothing is read.
    let contexts = (0..).map(|index| unsafe { *list.get().add(index) } as usize);
    let mut open = open_contexts();
    for context in contexts.take_while(|context| *context != 0) {
        if open.iter().all(|(known, _)| *known != context) {
            open.push((context, Hold::default()));
        }
    }
    Ok(())
}

/// For commands, and for events.
fn descriptors(context: usize) -> [BorrowedFd<'static>; 2] {
    // SAFETY: a pinned context is never freed, and its descriptors are only ever replaced.
    unsafe {
        let context = context as *const ibv_context;
        [(*context).cmd_fd, (*context).async_fd].map(|fd| BorrowedFd::borrow_raw(fd))
    }
}

/// The kernel unlinks an adapter's device node before it waits.
fn is_removed(context: usize) -> bool {
    fstat(descriptors(context)[0]).is_ok_and(|node| node.st_nlink == 0)
}

impl Adapter {
    pub(super) fn hold(self) -> Result<Hold, Error> {
        let open = open_contexts();
        let found = open.iter().find(|(context, _)| *context == self.context() as usize);
        found.map(|(_, hold)| hold.clone()).ok_or(Error::AdapterGone)
    }

    /// Whether the adapter has been removed from the machine. Everything made from it should then be dropped.
    pub fn is_removed(self) -> bool {
        is_removed(self.context() as usize)
    }

    /// Closes each removed adapter of which no domain or completion queue is left.
    pub fn release_removed() {
        open_contexts().retain(|(context, Hold(users))| {
            if Arc::strong_count(users) > 1 || !is_removed(*context) {
                return true;
            }
            let Ok((inert, _)) = nix::unistd::pipe2(nix::fcntl::OFlag::O_CLOEXEC) else {
                return true;
            };
            for fd in descriptors(*context) {
                // SAFETY: the number stays taken, so whatever the library still does with it merely fails.
                unsafe { libc::dup3(inert.as_raw_fd(), fd.as_raw_fd(), libc::O_CLOEXEC) };
            }
            false
        });
    }
}
