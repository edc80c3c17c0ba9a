//! How a poll group has its stores do work without waiting for them.

mod bounce;
mod inquiry;
mod ring;
mod shares;
mod workers;

pub use inquiry::{Inquiry, runs_in};
pub use ring::Ring;
pub(crate) use shares::Shares;
pub use workers::Workers;

use nd_base::{Errno, Request};
use nd_sys::Buffer;
use std::{os::fd::BorrowedFd, sync::Arc};
use store::Store;

/// One checked operation. It owns its store and buffer, so both outlive the I/O.
#[derive(Debug)]
pub struct Task {
    /// The group's own number for it.
    pub key: usize,
    /// What it is done on.
    pub store: Arc<dyn Store>,
    /// What is to be done. It has no `fua` or `preflush`: those are tasks of their own.
    pub request: Request,
    /// Takes the place of the request, which then gives only a range.
    pub inquiry: Option<Inquiry>,
    /// A read's or write's data is at its start.
    pub buffer: Option<Buffer>,
}

impl Task {
    /// Blocks until it is done.
    pub fn perform(&mut self) -> Result<(), Errno> {
        let Self { store, request, inquiry, buffer, .. } = self;
        let length: usize = if request.op.carries_data() { request.length as usize } else { 0 };
        match (*inquiry, buffer) {
            (Some(inquiry), buffer) => inquiry.perform(
                &**store,
                request,
                buffer.as_mut().map_or(&mut [], Buffer::bytes_mut),
            ),
            (None, _) if length == 0 => store.perform(request, &mut []),
            (None, Some(buffer)) if buffer.size() < length => Err(Errno::EINVAL),
            (None, Some(buffer)) if buffer.is_shared() => {
                bounce::perform(&**store, request, buffer)
            }
            (None, Some(buffer)) => store.perform(request, &mut buffer.bytes_mut()[..length]),
            (None, None) => Err(Errno::EINVAL),
        }
    }
}

/// A task that has ended, with its result.
pub type Finished = (Task, Result<(), Errno>);

/// Carries out tasks without making the poll group wait.
pub trait Disks: Send {
    /// Queues a task, which later comes back from `poll`.
    fn start(&mut self, task: Task);

    /// Sets going what has been started, and adds to `finished` what has ended.
    fn poll(&mut self, finished: &mut Vec<Finished>);

    /// Readable when `poll` has work.
    fn fds(&self) -> [Option<BorrowedFd<'_>>; 2];
}
