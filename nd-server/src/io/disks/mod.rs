//! How a poll group has its stores do work without waiting for them.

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
    pub store: Arc<dyn Store>,
    pub request: Request,
    /// Takes the place of the request, which then gives only a range.
    pub inquiry: Option<Inquiry>,
    /// A read's or write's data is at its start.
    pub buffer: Option<Buffer>,
}

impl Task {
    /// Blocks until it is done.
    pub fn perform(&mut self) -> Result<(), Errno> {
        let length = if self.request.op.carries_data() { self.request.length as usize } else { 0 };
        let data = self.buffer.as_mut().map_or(&mut [][..], Buffer::bytes_mut);
        if let Some(inquiry) = self.inquiry {
            return inquiry.perform(&*self.store, &self.request, data);
        }
        self.store.perform(&self.request, data.get_mut(..length).ok_or(Errno::EINVAL)?)
    }
}

pub type Finished = (Task, Result<(), Errno>);

pub trait Disks: Send {
    fn start(&mut self, task: Task);

    /// Sets going what has been started, and adds to `finished` what has ended.
    fn poll(&mut self, finished: &mut Vec<Finished>);

    /// Readable when `poll` has work.
    fn fds(&self) -> [Option<BorrowedFd<'_>>; 2];
}
