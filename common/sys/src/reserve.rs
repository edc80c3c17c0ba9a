//! Room that is set aside, so that a folder's records can still be written once its disk is full.
//!
//! The room is held by a file, which shrinks when a record needs it and grows again when it can.

use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::statvfs::statvfs;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

const NAME: &str = "nd-reserve";
/// Beyond a record's own bytes, for the file system's bookkeeping.
const SLACK: u64 = 16 << 10;
/// Of a reserve that has to be written out, where the file system cannot allocate one.
const MOST_WRITTEN: u64 = 1 << 20;

/// A file system's size and free room, in bytes. What it keeps for root is not free.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Space {
    /// The size of the file system.
    pub total: u64,
    /// What an unprivileged process can still use.
    pub free: u64,
}

/// The space of the file system that holds `path`. `None` where it does not say.
pub fn space_at(path: &Path) -> Option<Space> {
    let found = statvfs(path).ok().filter(|found| found.blocks() > 0)?;
    let total: u64 = found.blocks().saturating_mul(found.fragment_size());
    let free: u64 = found.blocks_available().saturating_mul(found.fragment_size());
    Some(Space { total, free })
}

/// Grows the reserve of `folder` towards `bytes`, as far as there is room.
pub fn keep_reserve(folder: &Path, bytes: u64) -> io::Result<()> {
    let file: File = File::options()
        .write(true)
        .create(true)
        .truncate(false)
        .mode(0o600)
        .open(folder.join(NAME))?;
    // A copy of the folder may have made it sparse.
    let held: u64 = file.metadata()?.blocks() * 512;
    let free: u64 = space_at(folder).map_or(0, |space| space.free.saturating_sub(SLACK));
    let wanted: u64 = bytes.min(held + free);
    if wanted <= held {
        return Ok(());
    }
    match fallocate(&file, FallocateFlags::empty(), 0, wanted as libc::off_t) {
        Err(nix::Error::EOPNOTSUPP) if file.metadata()?.len() >= wanted.min(MOST_WRITTEN) => Ok(()),
        Err(nix::Error::EOPNOTSUPP) => {
            // Random, or a file system that compresses would keep none of it.
            let words = (0..wanted.min(MOST_WRITTEN).div_ceil(8)).map(|_| crate::random_u64());
            file.write_all_at(&words.flat_map(u64::to_ne_bytes).collect::<Vec<u8>>(), 0)
        }
        result => Ok(result?),
    }
}

/// Runs `write`, which needs about `bytes` for the file `path`. While that finds the disk full, it is given room from
/// the reserve in the file's folder or the one above, and runs again.
pub fn with_reserve<T>(
    path: &Path,
    bytes: u64,
    mut write: impl FnMut() -> io::Result<T>,
) -> io::Result<T> {
    loop {
        let result: io::Result<T> = write();
        let is_full: bool = result.as_ref().is_err_and(|error| {
            matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
        });
        if !is_full || release(path, bytes + SLACK).is_none() {
            return result;
        }
    }
}

/// `None` if there is nothing to release.
fn release(path: &Path, bytes: u64) -> Option<()> {
    let device: u64 = fs::metadata(path.parent()?).ok()?.dev();
    let is_usable = |reserve: &PathBuf| {
        fs::metadata(reserve).is_ok_and(|found| found.dev() == device && found.len() > 0)
    };
    let reserve: PathBuf =
        path.ancestors().skip(1).take(2).map(|folder| folder.join(NAME)).find(is_usable)?;
    let file: File = File::options().write(true).open(reserve).ok()?;
    file.set_len(file.metadata().ok()?.len().saturating_sub(bytes)).ok()?;
    // A journalling file system gives out freed blocks only once that is on the disk.
    file.sync_all().ok()
}
