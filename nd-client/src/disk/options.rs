//! How a disk is opened, and how much memory it takes.

use crate::budget::MemoryBudget;
use crate::console::say;
use nd_base::Access;

/// The access and the memory with which a disk is opened.
#[derive(Clone, Copy, Debug)]
pub struct DiskOptions {
    /// A public unit is opened read-only whatever this says.
    pub access: Access,
    /// Bytes of writes that are kept until a flush covers them. The disk flushes by itself when half is used.
    pub write_buffer: usize,
    /// Bytes that may be under way in each direction on UDP or raw IP, or wait in the socket on TCP.
    pub window: usize,
    /// The same, where a better transport is expected to carry the data.
    pub spare_window: usize,
    /// Requests that may be under way on RDMA. Each pins a buffer of `rdma_io_size` bytes.
    pub rdma_queue_depth: u16,
    /// The most bytes in one RDMA request.
    pub rdma_io_size: u32,
    /// Takes the place of `write_buffer` in a disk that also has RDMA's buffers.
    pub rdma_write_buffer: usize,
    /// Takes its lines for the console.
    pub say: fn(std::fmt::Arguments<'_>),
}

/// Small enough to be locked in the memory of the smallest diskless machine.
impl Default for DiskOptions {
    fn default() -> Self {
        Self {
            access: Access::ReadWrite,
            write_buffer: 4 << 20,
            window: 384 << 10,
            spare_window: 128 << 10,
            rdma_queue_depth: 16,
            rdma_io_size: 64 << 10,
            rdma_write_buffer: 2560 << 10,
            say,
        }
    }
}

impl DiskOptions {
    /// What an attached unit gets, as one of so many `writers` that share the budget.
    pub fn within(budget: MemoryBudget, access: Access, writers: usize) -> Self {
        let least = Self { access, ..Self::default() };
        if budget.is_small() {
            return least;
        }
        let write_buffer: usize = budget.write_buffer(writers);
        Self {
            write_buffer: write_buffer.max(least.write_buffer),
            rdma_write_buffer: write_buffer.max(least.rdma_write_buffer),
            window: (write_buffer / 16).clamp(least.window, 2 << 20),
            ..least
        }
    }

    /// For a program whose memory is not locked, and costs only as it is used.
    pub fn roomy(access: Access) -> Self {
        // RDMA's buffers are pinned all the same, and just fit the usual RLIMIT_MEMLOCK of 8 MiB.
        Self {
            access,
            write_buffer: 32 << 20,
            window: 4 << 20,
            spare_window: 2 << 20,
            rdma_queue_depth: 56,
            rdma_io_size: 128 << 10,
            rdma_write_buffer: 32 << 20,
            say,
        }
    }
}

/// What becomes of a write that the server has no room for.
#[derive(clap::ValueEnum, Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WhenFull {
    /// It fails with ENOSPC
    Fail,
    /// It waits until there is room
    Wait,
}
