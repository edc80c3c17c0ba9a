//! A unit as its users on a client see it: ublk, NBD and the commands.

use crate::{Errno, Request};
use serde::{Deserialize, Serialize};
use std::os::fd::BorrowedFd;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Geometry {
    /// Bytes.
    pub size: u64,
    /// Offsets and lengths are multiples of this many bytes.
    pub block_size: u32,
    pub read_only: bool,
    /// Most bytes in one read or write.
    pub max_transfer: u32,
    /// Most bytes in one discard, or 0 where there is no such op.
    pub max_discard: u32,
    /// Most bytes in one zeroing, or 0 where there is no such op.
    pub max_zero: u32,
}

/// News of a request that a [`BlockDevice`] took.
#[derive(Debug)]
pub enum Progress<'a> {
    /// A read's data from byte `at` of the request. Pieces come in any order, and again after a reconnect.
    Data { tag: u64, at: usize, bytes: &'a [u8] },
    /// The last word on `tag`.
    Done { tag: u64, result: Result<(), Errno> },
}

/// An asynchronous disk, driven from one thread by a loop of `submit`, `poll` and `wait`.
pub trait BlockDevice {
    fn geometry(&self) -> Geometry;

    /// Takes a request, copying a write's `data`. A bad request is taken too, and fails in `poll`.
    /// False means no room: offer it again after a `poll`.
    #[must_use]
    fn submit(&mut self, tag: u64, request: Request, data: &[u8]) -> bool;

    /// Does all the work that needs no waiting.
    fn poll(&mut self, report: &mut dyn FnMut(Progress<'_>));

    /// Sleeps until `poll` has work or `other` is readable. It may return early.
    fn wait(&mut self, other: Option<BorrowedFd<'_>>);
}
