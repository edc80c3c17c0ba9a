//! The server: a listener that hands each session to one group, and groups that the caller's threads drive.

mod chunks;
mod group;
mod handshake;
mod listener;
mod messages;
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
    /// Most sessions that may be started from one client address.
    pub max_sessions_per_address: usize,
    /// Most sessions over all groups.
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
    /// The session that it came in.
    pub session: SessionId,
    chunk: u16,
}

/// A request. Each must be given back to [`ServerGroup::answer`]: clients have no timeout, and until then its session
/// keeps out its successor.
#[derive(Debug)]
pub struct Incoming {
    /// What to answer it under.
    pub key: RequestKey,
    /// Whether it is a read or a write.
    pub direction: Direction,
    /// Bytes at the start of `buffer` that a write has brought, or that a read must fill. At most the I/O size.
    pub length: u32,
    /// The application's own message, which says what the request is for.
    pub message: Message,
    /// The request's chunk. The client can write it at any time: see [`Buffer::is_shared`].
    pub buffer: Buffer,
}

/// What [`ServerGroup::next_event`] reports.
#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "a box would be an allocation for each request")]
pub enum ServerEvent {
    /// A session's first path is ready, so its requests may follow.
    Opened {
        /// The id that its later events carry.
        session: SessionId,
        /// The client's id for it, which the kernel's client keeps across reconnects.
        uuid: u128,
        /// The client's own choice of name, which may hold any character but `/` and `.`.
        name: String,
        /// The client's address on that first path.
        peer: IpAddr,
    },
    /// A request has arrived.
    Request(Incoming),
    /// The session has lost its last path. Its requests must still be answered, though nobody will hear.
    Closed {
        /// The session that has ended.
        session: SessionId,
        /// Why its last path ended.
        reason: Error,
    },
    /// A path was refused or dropped. For the log: a client can cause any number of these.
    PathFailed {
        /// The client's address on that path.
        peer: IpAddr,
        /// What went wrong.
        error: Error,
    },
}

/// One path of a session, as the server sees it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ServerPathStatus {
    /// The session that it belongs to.
    pub session: SessionId,
    /// The server's address.
    pub local: IpAddr,
    /// The client's address.
    pub peer: IpAddr,
    /// How many connections it has.
    pub connections: usize,
    /// What it has carried.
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
