//! The free room of the images' disk, and who may take it.
//!
//! From full to empty the disk has a floor, which only records may use; a margin, which only small clones may use, so
//! that machines still boot after another has filled its clone; and the rest. Discarded clones give way to all.

use super::catalog::FileId;
use super::folder::Folder;
use nd_base::Errno;
use nd_control::images::{DiskSpace, SpaceState};
use nd_sys::lock;
use nd_sys::reserve::{Space, space_at};
use std::collections::VecDeque;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

const MOST_FLOOR: u64 = 16 << 20;
const MOST_MARGIN: u64 = 1 << 30;
/// A clone is small while it takes less than this fraction of the margin.
const SMALL_CLONES_IN_MARGIN: u64 = 16;
/// A disk is low on room with less than this fraction of it free.
const LOW_FRACTION: u64 = 10;
/// The most that is written between two looks at the disk, which other programs may be filling.
const MOST_UNCHECKED: u64 = 64 << 20;

/// Bytes that may be written with no look at the disk.
#[derive(Debug, Default)]
pub(super) struct Allowance(AtomicI64);

impl Allowance {
    /// False once it has run out.
    pub fn take(&self, bytes: u64) -> bool {
        self.0.fetch_sub(bytes as i64, Relaxed) >= bytes as i64
    }

    /// Half of `room`, since writes that are under way have yet to show on the disk.
    pub fn renew(&self, room: u64) {
        self.0.store((room / 2).min(MOST_UNCHECKED) as i64, Relaxed);
    }
}

#[derive(Debug)]
pub(super) struct FreeSpace {
    folder: Folder,
    pub allowance: Allowance,
    /// The files of discarded clones, and of generations that only they need. The first goes first.
    reclaimable: Mutex<VecDeque<FileId>>,
}

/// What a disk keeps free for the server's records. As much again is held in their reserve.
fn floor(space: Space) -> u64 {
    (space.total / 64).min(MOST_FLOOR)
}

fn margin(space: Space) -> u64 {
    (space.total / 32).min(MOST_MARGIN)
}

/// Sets room aside in `folder`: enough to write each of its records once more, and to spare.
pub(super) fn keep_reserve(folder: &Path) {
    let Some(space) = space_at(folder) else { return };
    let records = ["table.json", "writers.json", "catalog.json", "images/catalog.json"];
    let sizes = records.iter().filter_map(|name| Some(folder.join(name).metadata().ok()?.len()));
    // A disk that cannot take it shows in the status as full.
    let _ = nd_sys::reserve::keep_reserve(
        folder,
        floor(space) + sizes.sum::<u64>().next_multiple_of(64 << 10),
    );
}

/// True also where either is missing.
pub(super) fn is_same_disk(one: &Path, other: &Path) -> bool {
    let device = |path: &Path| Some(path.metadata().ok()?.dev());
    device(one).zip(device(other)).is_none_or(|(one, other)| one == other)
}

/// Of the file system at `path`.
pub fn disk_space(path: &Path, reclaimable_bytes: u64) -> Option<DiskSpace> {
    let space: Space = space_at(path)?;
    let usable: u64 = space.free + reclaimable_bytes;
    // The largest write must fit.
    let least: u64 = floor(space) + margin(space) + floor(space).min(1 << 20);
    let mut report = DiskSpace::default();
    report.path = path.display().to_string();
    report.total_bytes = space.total;
    report.free_bytes = space.free;
    report.reclaimable_bytes = reclaimable_bytes;
    report.state = match usable {
        _ if usable < least => SpaceState::Full,
        _ if usable < space.total / LOW_FRACTION => SpaceState::Low,
        _ => SpaceState::Ok,
    };
    Some(report)
}

impl FreeSpace {
    pub fn new(folder: Folder) -> Self {
        Self { folder, allowance: Allowance::default(), reclaimable: Mutex::default() }
    }

    pub fn set_reclaimable(&self, files: VecDeque<FileId>) {
        *lock(&self.reclaimable) = files;
    }

    pub fn reclaimable_bytes(&self) -> u64 {
        let files: VecDeque<FileId> = lock(&self.reclaimable).clone();
        files.into_iter().map(|file| self.folder.used_bytes(file)).sum()
    }

    /// Asks to add `bytes` to a clone that takes `used`.
    pub fn claim_for_clone(&self, bytes: u64, used: u64) -> Result<(), Errno> {
        self.claim(bytes, |space| {
            let is_small: bool = used < margin(space) / SMALL_CLONES_IN_MARGIN;
            if is_small { floor(space) } else { floor(space) + margin(space) }
        })
    }

    pub fn claim_for_generation(&self, bytes: u64) -> Result<(), Errno> {
        self.claim(bytes, |space| floor(space) + margin(space))
    }

    /// Whether `bytes` are free beyond the margin, for something that is worth giving up no discarded clone for.
    pub fn has_spare(&self, bytes: u64) -> bool {
        self.renew_allowance()
            .is_none_or(|space| space.free >= floor(space) + margin(space) + bytes)
    }

    /// Gives up discarded clones, if something else has taken the margin.
    pub fn restore_margin(&self) {
        let _ = self.claim(0, |space| floor(space) + margin(space));
    }

    /// Returns what it saw of the disk.
    pub fn renew_allowance(&self) -> Option<Space> {
        let space: Option<Space> = space_at(&self.folder.0);
        let spare = |space: Space| space.free.saturating_sub(floor(space) + margin(space));
        self.allowance.renew(space.map_or(u64::MAX, spare));
        space
    }

    fn claim(&self, bytes: u64, must_stay_free: impl Fn(Space) -> u64) -> Result<(), Errno> {
        loop {
            let Some(space) = self.renew_allowance() else { return Ok(()) };
            if space.free >= must_stay_free(space) + bytes {
                return Ok(());
            }
            // The lock is held through the removal, so that `undo` finds a file either there for good or gone.
            let mut reclaimable = lock(&self.reclaimable);
            let file: FileId = reclaimable.pop_front().ok_or(Errno::ENOSPC)?;
            self.folder.remove(file);
        }
    }
}
