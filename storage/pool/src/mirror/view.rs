//! A pool's view: which legs belong to it, which of them are current, and how the unit is divided for resync.

use super::map::{REGIONS, Regions};
use crate::MAX_LEGS;
use nd_base::Request;
use std::net::SocketAddr;

/// The bytes that are compared and copied as one, in a new pool.
pub const CHUNK: u32 = 32 << 10;
/// The chunks in a window, which is what one command digests.
pub const WINDOW_CHUNKS: usize = 128;

/// Orders the views of a pool.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch {
    /// Rises at each takeover, so that each coordinator has its own.
    pub term: u64,
    /// Rises with each view that the coordinator installs within its term.
    pub step: u64,
}

/// One leg in a view.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ViewEntry {
    /// Its server's UDP address.
    pub address: SocketAddr,
    /// Its id, as in [`super::Header::leg`].
    pub leg: u64,
    /// Whether it has every write that was acknowledged.
    pub is_current: bool,
}

/// The membership and shape of a pool at one epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct View {
    /// The pool's id, or 0 on a leg that has not joined one.
    pub pool: u64,
    /// Where this view comes among the pool's views.
    pub epoch: Epoch,
    /// The open id of the last client that opened the pool for writing.
    pub writer: u64,
    /// The unit's size in bytes.
    pub size: u64,
    /// The bytes that are compared and copied as one.
    pub chunk: u32,
    /// The legs' entries, in the order of `mirror=`.
    pub seats: [Option<ViewEntry>; MAX_LEGS],
}

impl View {
    /// The legs that belong to the pool.
    pub fn entries(&self) -> impl Iterator<Item = ViewEntry> + use<> {
        self.seats.into_iter().flatten()
    }

    /// The legs that have every acknowledged write.
    pub fn current(&self) -> impl Iterator<Item = ViewEntry> + use<> {
        self.entries().filter(|entry| entry.is_current)
    }

    /// Whether the leg with this id has every acknowledged write.
    pub fn is_current(&self, leg: u64) -> bool {
        self.current().any(|entry| entry.leg == leg)
    }

    /// Whether the same legs are current in both views.
    pub fn has_same_current(&self, other: &Self) -> bool {
        self.current().count() == other.current().count()
            && self.current().all(|entry| other.is_current(entry.leg))
    }

    /// The bytes that one digest command covers.
    pub fn window_size(&self) -> u64 {
        u64::from(self.chunk) * WINDOW_CHUNKS as u64
    }

    /// The bytes that one bit of a dirty map covers: whole windows, and a power of two.
    pub fn region_size(&self) -> u64 {
        self.size.div_ceil(REGIONS).next_power_of_two().max(self.window_size())
    }

    pub(super) fn regions(&self, request: &Request) -> Regions {
        regions_of(request, self.region_size())
    }

    pub(super) fn all_regions(&self) -> Regions {
        0..=(self.size.saturating_sub(1) / self.region_size()) as usize
    }
}

pub(super) fn regions_of(request: &Request, region_size: u64) -> Regions {
    let region =
        |offset: u64| (offset >> region_size.trailing_zeros().min(63)).min(REGIONS - 1) as usize;
    region(request.offset)..=region(request.end().saturating_sub(1).max(request.offset))
}
