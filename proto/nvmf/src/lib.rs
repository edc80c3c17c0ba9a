//! The target side of NVMe over Fabrics, after NVM Express 1.3 and its TCP and RDMA transports.
//!
//! Nothing here owns a socket, a clock or a data buffer. [`tcp`] and [`rdma`] frame [`Command`]s. The first on a queue
//! is a [`Connect`]. After that a [`Controller`] answers the admin queue, and [`io`] reads the others' commands.
#![forbid(unsafe_code)]

mod command;
mod connect;
mod controller;
mod features;
mod identify;
pub mod io;
mod logs;
pub mod rdma;
mod status;
pub mod tcp;

pub use command::{COMMAND_SIZE, COMPLETION_SIZE, Command, Direction, Outcome};
pub use connect::{Connect, DISCOVERY_NQN, uuid_nqn};
pub use controller::{Controller, Lookup, Subsystem, Verdict};
pub use identify::{Identity, Namespace};
pub use logs::{Listener, Usage};
pub use status::Status;

pub const PORT: u16 = 4420;
/// Bytes in a logical block.
pub const BLOCK: u64 = 512;
/// Most bytes of data in a command.
pub const MAX_TRANSFER: u32 = 128 << 10;
/// Most commands that a queue holds.
pub const QUEUE_DEPTH: u16 = 128;
/// The highest namespace id.
pub const NAMESPACES: u32 = 1 << 15;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fabric {
    Tcp,
    Rdma,
}

impl Fabric {
    /// Of one controller. Each RDMA queue costs the adapter a queue pair.
    pub const fn io_queues(self) -> u16 {
        match self {
            Self::Tcp => 32,
            Self::Rdma => 8,
        }
    }
}

/// The little-endian number in `bytes[at..at + N]`, or 0 past the end.
fn field<const N: usize>(bytes: &[u8], at: usize) -> u64 {
    let found: Option<[u8; N]> = nd_base::wire::array_at(bytes, at);
    found.map_or(0, |found| {
        found.iter().rev().fold(0, |number, byte| number << 8 | u64::from(*byte))
    })
}

/// A structure that is being written. It starts as zeros.
#[derive(Debug)]
struct Page(Vec<u8>);

impl Page {
    fn new(size: usize) -> Self {
        Self(vec![0; size])
    }

    fn put(&mut self, at: usize, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.0.iter_mut().skip(at).zip(bytes.as_ref()).for_each(|(place, byte)| *place = *byte);
        self
    }

    /// Padded with spaces.
    fn text(&mut self, at: usize, width: usize, text: &str) -> &mut Self {
        self.put(at, format!("{text:width$.width$}"))
    }
}
