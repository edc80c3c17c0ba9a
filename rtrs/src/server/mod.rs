//! The server: a listener that hands each session to one group, and groups that the caller's threads drive.

mod chunks;
mod group;
mod handshake;
mod listener;
mod names;

pub use group::ServerGroup;
pub use listener::Listener;

use crate::wire::{Direction, HEADER_ROOM, Message, Terms};
use crate::{Error, PathCounters};
use nd_sys::Buffer;
use nd_sys::keyed::Key;
use std::net::IpAddr;

/// A session pins `queue_depth * (max_io_size + 4096)` bytes, which may not pass 256 MiB.
///
/// The kernel's client stops reconnecting to a server whose queue depth has changed, and cannot follow a lower I/O size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ServerConfig {
    /// Requests in flight in one session, from 2 to 8192.
    pub queue_depth: u16,
    /// Most bytes of data in a request, a multiple of 4096.
    pub max_io_size: u32,
    pub max_sessions_per_address: usize,
    pub max_sessions: usize,
}

impl Default for ServerConfig {
    fn default() -> Self {
        Self {
            queue_depth: 128,
            max_io_size: 128 << 10,
            max_sessions_per_address: 64,
            max_sessions: 4096,
        }
    }
}

impl ServerConfig {
    fn terms(&self) -> Result<Terms, Error> {
        let Self { queue_depth, max_io_size, .. } = *self;
        let terms =
            Terms { queue_depth, max_io_size, max_header_size: HEADER_ROOM, new_keys: false };
        if !(2..=8192).contains(&queue_depth) {
            Err(Error::Invalid("the RDMA queue depth must be from 2 to 8192"))
        } else if max_io_size == 0 || max_io_size % 4096 != 0 {
            Err(Error::Invalid("the RDMA I/O size must be a multiple of 4096, and not 0"))
        } else if !terms.are_usable() {
            Err(Error::Invalid(
                "the RDMA queue depth, rounded up to a power of two, times the I/O size plus 4K must not pass 256M: lower one",
            ))
        } else {
            Ok(terms)
        }
    }
}

/// Names a session within its group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SessionId(Key);

/// Names a request from its arrival to its answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RequestKey {
    pub session: SessionId,
    chunk: u16,
}

/// Each must be given back to [`ServerGroup::answer`]: clients have no timeout, and until then its session keeps out its successor.
#[derive(Debug)]
pub struct Incoming {
    pub key: RequestKey,
    pub direction: Direction,
    /// Bytes at the start of `buffer` that a write has brought, or that a read must fill. At most the I/O size.
    pub length: u32,
    pub message: Message,
    /// The request's chunk. The client can write it at any time: see [`Buffer::is_shared`].
    pub buffer: Buffer,
}

#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "a box would be an allocation for each request")]
pub enum ServerEvent {
    /// The name is the client's own choice, and may hold any character but `/` and `.`.
    /// The kernel's client keeps its UUID across reconnects.
    Opened {
        session: SessionId,
        uuid: u128,
        name: String,
        peer: IpAddr,
    },
    Request(Incoming),
    /// The session has lost its last path. Its requests must still be answered, though nobody will hear.
    Closed {
        session: SessionId,
        reason: Error,
    },
    /// A path was refused or dropped. For the log: a client can cause any number of these.
    PathFailed {
        peer: IpAddr,
        error: Error,
    },
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ServerPathStatus {
    pub session: SessionId,
    pub local: IpAddr,
    pub peer: IpAddr,
    pub connections: usize,
    pub counters: PathCounters,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_that_an_immediate_cannot_address_are_refused() {
        let works = |queue_depth, max_io_size| {
            ServerConfig { queue_depth, max_io_size, ..Default::default() }.terms().is_ok()
        };
        assert!(works(512, 508 << 10) && works(12, 64 << 10) && works(2, 4096));
        for (depth, size) in
            [(512, 512 << 10), (513, 256 << 10), (1, 4096), (8, 0), (8, 5000), (2, !4095)]
        {
            assert!(!works(depth, size), "{depth} x {size}");
        }
    }
}
