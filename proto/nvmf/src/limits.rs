//! The sizes and limits that every controller reports.

/// The port that IANA assigns to NVMe over Fabrics.
pub const PORT: u16 = 4420;
/// Bytes in a logical block.
pub const BLOCK: u64 = 512;
/// Most bytes of data in a command.
pub const MAX_TRANSFER: u32 = 128 << 10;
/// Most commands that a queue holds.
pub const QUEUE_DEPTH: u16 = 128;
/// The highest namespace id.
pub const NAMESPACES: u32 = 1 << 15;

/// The transport that a controller is reached over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fabric {
    /// NVMe/TCP.
    Tcp,
    /// NVMe/RDMA.
    Rdma,
}

impl Fabric {
    /// The most I/O queues of one controller. Each RDMA queue costs the adapter a queue pair.
    pub const fn io_queues(self) -> u16 {
        match self {
            Self::Tcp => 32,
            Self::Rdma => 8,
        }
    }
}

/// Most Asynchronous Event Requests that a controller holds.
pub(crate) const EVENT_REQUESTS: usize = 4;
/// Entries in the error log.
pub(crate) const ERROR_ENTRIES: usize = 64;
