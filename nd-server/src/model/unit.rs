//! One unit of a layout, and where its bytes are.

use super::details::Details;
use nd_base::Sectors;
use partition_table::{Disk, Extent, Footprint};
use std::path::PathBuf;
use std::sync::Arc;
use store::Store;

/// A disk that a client can open.
#[derive(Clone, Debug, Default)]
pub struct Unit {
    /// Where its bytes are.
    pub place: Place,
    /// Just this unit's bytes. None while it is offline, or until a backend has chosen them.
    pub store: Option<Arc<dyn Store>>,
    /// Every write is durable before it is acknowledged.
    pub sync: bool,
    /// Every device that its bytes can be reached through. None unless the layout reserves bytes.
    pub footprint: Option<Footprint>,
    /// Changes when another disk is accepted in place of its own. Nobody may resume across a change.
    pub epoch: u64,
    /// A backend chooses its bytes at each open.
    pub is_chosen_at_open: bool,
    /// It lives on several servers. `store` is then only for the clients that know of this server alone.
    pub is_distributed: bool,
    /// A client that knows of this server alone may only read it.
    pub is_read_only_alone: bool,
    /// It can also be written without the server, so a backend must lock it while a client writes.
    pub has_outside_writer: bool,
    /// What the backends know about it.
    pub details: Details,
}

/// Where a unit's bytes are. An open unit outlives a change of table if it keeps its disk and start and does not shrink.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Place {
    /// The file or whole disk that holds them.
    pub disk: DiskId,
    /// From the start of the whole disk, also where the table names a partition.
    pub start: Sectors,
    /// The unit's length.
    pub size: Sectors,
}

/// The same for every name of one file or disk, while the server runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct DiskId {
    /// The number of a block device, or of the file system that holds a file.
    pub device: u64,
    /// 0 for a block device.
    pub inode: u64,
}

impl DiskId {
    // No real device has any of these numbers. The records store them.
    const PERMANENT: u64 = u64::MAX;
    const REMOTE: u64 = u64::MAX - 1;
    const ELSEWHERE: u64 = u64::MAX - 2;
    #[doc(hidden)]
    pub const LIBRARY: u64 = Self::PERMANENT;

    /// For bytes that keep `id` across restarts of the server, and that no other bytes will ever have.
    pub const fn permanent(id: u64) -> Self {
        Self { device: Self::PERMANENT, inode: id }
    }

    /// The id that was given to [`Self::permanent`], if it was made by that.
    pub const fn permanent_id(self) -> Option<u64> {
        if self.device == Self::PERMANENT { Some(self.inode) } else { None }
    }
}

impl Place {
    /// The place of `size` sectors from `start` on a disk of the table.
    pub fn on(disk: &Disk, start: Sectors, size: Sectors) -> Self {
        let disk: DiskId = match *disk {
            Disk::File { filesystem, inode } => DiskId { device: filesystem, inode },
            Disk::Block { number } => DiskId { device: number, inode: 0 },
            Disk::Ceph { id } => DiskId { device: DiskId::REMOTE, inode: id },
            Disk::Missing(_) => return Self::default(),
        };
        Self { disk, start, size }
    }

    /// The place of a `user` line's unit. It is the default one while its device is missing.
    pub(crate) fn of_line(unit: &partition_table::Unit) -> Self {
        unit.place().map_or_else(Self::default, |(disk, sectors)| {
            Self::on(&disk, Sectors(sectors.start), Sectors(sectors.end - sectors.start))
        })
    }

    /// For what has no one place on this server. It overlaps only another with the same `id`.
    pub const fn elsewhere(id: u64, size: Sectors) -> Self {
        Self { disk: DiskId { device: DiskId::ELSEWHERE, inode: id }, start: Sectors(0), size }
    }

    /// Whether the two have a sector in common.
    pub fn overlaps(&self, other: &Self) -> bool {
        let end = |place: &Self| place.start.0.saturating_add(place.size.0);
        self.disk == other.disk && self.start.0 < end(other) && other.start.0 < end(self)
    }

    /// Whether every byte of `earlier` is still where it was.
    pub fn keeps(&self, earlier: &Self) -> bool {
        self.disk == earlier.disk && self.start == earlier.start && self.size >= earlier.size
    }
}

/// Bytes that only the table may give out.
#[derive(Clone, Debug)]
pub struct Reserved {
    /// It is looked at again for each open, since a missing device may have appeared, or a new file taken the name.
    pub path: PathBuf,
    /// None means all of it.
    pub extent: Option<Extent>,
    /// Where the bytes were when the table last changed.
    pub footprint: Option<Footprint>,
}

impl Reserved {
    /// Whether `other` may reach these bytes.
    pub fn meets(&self, other: &Footprint) -> bool {
        self.footprint.as_ref().is_some_and(|footprint| footprint.meets(other))
    }
}
