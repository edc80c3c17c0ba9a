//! Spanned units: extents of resource groups on several servers, with a map that one server holds.

mod account;
mod group;
mod group_store;
mod holder;
mod link;
mod map;
mod operation;
mod part;
mod survey;
#[cfg(test)]
mod tests;

pub use group::{Group, VersionLog};
pub use group_store::GroupStore;
pub use holder::{Exchange, Holder};
pub use link::Span;
pub use map::{GroupPlace, Piece, SpanMap, Spanned};
pub use operation::{
    Ask, Extent, GroupVersion, Inventory, Operation, Reply, UnitCopy, UnitRecord, UnitVersion,
};
pub use part::PartStore;
pub use survey::Survey;

use crate::words::{Reader, Writer};
use std::net::SocketAddr;

/// Space is given out in whole granules of this many bytes. No write is longer.
pub const GRANULE: u64 = 1 << 20;
pub const MAX_SERVERS: usize = 64;
/// In one unit.
pub const MAX_PIECES: usize = 1024;

/// The server that has a run of a unit's granules.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub unit: u64,
    pub first: u64,
    pub end: u64,
    pub server: SocketAddr,
}

impl Route {
    pub fn emit(&self, bytes: &mut [u8]) {
        Writer::new(bytes)
            .word(self.unit)
            .word(self.first)
            .word(self.end)
            .address(Some(self.server));
    }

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
