//! Spanned units: extents of resource groups on several servers. One server, the [`MapServer`], keeps the map of them.

mod audit;
mod changes;
mod group;
mod group_store;
mod link;
mod map;
mod map_server;
mod metadata;
mod operation;
mod part;
#[cfg(test)]
mod tests;

pub use audit::Audit;
pub use group::{Group, VersionLog};
pub use group_store::GroupStore;
pub use link::Span;
pub use map::{GroupPlace, SpanMap, Spanned};
pub use map_server::{MapIo, MapServer};
pub use operation::{
    Extent, GroupRequest, GroupVersion, Inventory, Operation, Piece, Reply, UnitCopy, UnitRecord,
    UnitVersion,
};
pub use part::PartStore;
#[doc(hidden)]
pub use {
    audit::Audit as Survey,
    map_server::{MapIo as Exchange, MapServer as Holder},
    operation::GroupRequest as Ask,
};

use crate::words::{Reader, Writer};
use std::net::SocketAddr;

/// Space is given out in whole granules of this many bytes. No write is longer.
pub const GRANULE: u64 = 1 << 20;
/// The most servers that one map can use.
pub const MAX_SERVERS: usize = 64;
/// The most pieces that one unit can have.
pub const MAX_PIECES: usize = 1024;

/// The server that has a run of a unit's granules.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    /// The unit's id.
    pub unit: u64,
    /// The first granule of the run.
    pub first: u64,
    /// The granule after its last.
    pub end: u64,
    /// The server's UDP address.
    pub server: SocketAddr,
}

impl Route {
    /// Writes the reply to [`crate::Command::Route`].
    pub fn emit(&self, bytes: &mut [u8]) {
        Writer::new(bytes)
            .word(self.unit)
            .word(self.first)
            .word(self.end)
            .address(Some(self.server));
    }

    /// Reads the reply to [`crate::Command::Route`]. None unless it is a valid run.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let mut fields = Reader::new(bytes);
        let route = Self {
            unit: fields.word(),
            first: fields.word(),
            end: fields.word(),
            server: fields.address()?,
        };
        (route.first < route.end && route.end <= nd_base::Request::COMMANDS / GRANULE)
            .then_some(route)
    }
}
