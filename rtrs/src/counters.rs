//! What a path has carried.

use crate::Direction;

/// A request is counted on each path that it travels, whatever its answer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PathCounters {
    /// Requests whose data comes back with the answer.
    pub reads: u64,
    /// The bytes that they asked for.
    pub read_bytes: u64,
    /// Requests whose data goes to the server.
    pub writes: u64,
    /// The bytes that they carried.
    pub written_bytes: u64,
    /// On a client, requests that left this path when it failed. On a server, requests that came on it
    /// while their first copy was running.
    pub failovers: u64,
}

impl PathCounters {
    pub(crate) fn count(&mut self, direction: Direction, length: u32) {
        let (requests, bytes) = match direction {
            Direction::Read => (&mut self.reads, &mut self.read_bytes),
            Direction::Write => (&mut self.writes, &mut self.written_bytes),
        };
        *requests += 1;
        *bytes = bytes.wrapping_add(length.into());
    }
}
