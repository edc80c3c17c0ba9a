//! A unit as its users on a client see it: ublk, NBD and the commands.

use crate::{Errno, Request};
use serde::{Deserialize, Serialize};
use std::os::fd::BorrowedFd;

/// A unit's size, and the limits on requests to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Geometry {
    /// The unit's length in bytes.
    pub size: u64,
    /// Offsets and lengths are multiples of this many bytes.
    pub block_size: u32,
    /// Whether requests that change data are refused.
    pub read_only: bool,
    /// Most bytes in one read or write.
    pub max_transfer: u32,
    /// Most bytes in one discard, or 0 where there is no such op.
    pub max_discard: u32,
    /// Most bytes in one zeroing, or 0 where there is no such op.
    pub max_zero: u32,
}

/// An event of a request that a [`BlockDevice`] has accepted.
#[derive(Debug)]
pub enum Progress<'a> {
    /// Part of a read's data. Parts come in any order, and again after a reconnect.
    Data {
        /// The tag that the request was submitted with.
        tag: u64,
        /// The offset of `bytes` within the request.
        at: usize,
        /// The data, which is valid only during the callback.
        bytes: &'a [u8],
    },
    /// The request has ended. No more events carry its tag.
    Done {
        /// The tag that the request was submitted with.
        tag: u64,
        /// Whether it succeeded.
        result: Result<(), Errno>,
    },
}

/// An asynchronous disk, driven from one thread by a loop of `submit`, `poll` and `wait`.
pub trait BlockDevice {
    /// The disk's size and limits.
    fn geometry(&self) -> Geometry;

    /// Takes a request, copying a write's `data`. A bad request is taken too, and fails in `poll`.
    /// False means no room: offer it again after a `poll`.
    #[must_use]
    fn submit(&mut self, tag: u64, request: Request, data: &[u8]) -> bool;

    /// As `submit`, for a write whose data `fill` puts in place, which can save a copy. If `fill` returns false, the
    /// request is not taken.
    #[must_use]
    fn submit_with(
        &mut self,
        tag: u64,
        request: Request,
        fill: &mut dyn FnMut(&mut [u8]) -> bool,
    ) -> bool {
        let mut data: Vec<u8> = vec![0; request.length as usize];
        fill(&mut data) && self.submit(tag, request, &data)
    }

    /// Does all the work that needs no waiting.
    fn poll(&mut self, report: &mut dyn FnMut(Progress<'_>));

    /// Sleeps until `poll` has work or `other` is readable. It may return early.
    fn wait(&mut self, other: Option<BorrowedFd<'_>>);
}
