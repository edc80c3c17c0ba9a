//! Advisory locks that keep two servers from writing the same sectors of one file or device.

use nd_base::Errno;
use nix::{
    fcntl::{FcntlArg, fcntl},
    libc,
};
use std::{
    collections::{HashMap, HashSet, hash_map::Entry},
    fs::File,
    io,
    ops::Range,
    os::unix::fs::MetadataExt,
};

/// Sector N is locked as byte `FIRST + N`: beyond any data, and so clear of the locks that QEMU and others take.
const FIRST: u64 = 1 << 62;
const ALL_SECTORS: Range<u64> = 0..1 << 55;

/// A file system and an inode.
pub type FileId = (u64, u64);

pub fn file_id(file: &File) -> io::Result<FileId> {
    file.metadata().map(|found| (found.dev(), found.ino()))
}

/// The sectors that a layout writes, by file.
pub type Written = HashMap<FileId, Vec<Range<u64>>>;

/// One open file holds all of an inode's locks, so that they never conflict with each other.
#[derive(Debug, Default)]
pub struct Locks(HashMap<FileId, (File, HashSet<Range<u64>>)>);

impl Locks {
    /// False if another server holds some of `sectors`.
    pub fn take(&mut self, id: FileId, file: &File, sectors: &Range<u64>) -> io::Result<bool> {
        let (holder, held) = match self.0.entry(id) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert((file.try_clone()?, HashSet::new())),
        };
        // A file system that has no locks is served all the same.
        if !held.contains(sectors)
            && matches!(set(holder, libc::F_WRLCK, sectors), Err(Errno::EAGAIN | Errno::EACCES))
        {
            return Ok(false);
        }
        held.insert(sectors.clone());
        Ok(true)
    }

    /// Gives up every lock outside `written`. One that cannot be given up lasts until the server ends.
    pub fn keep_only(&mut self, written: &Written) {
        self.0.retain(|id, (holder, held)| {
            let mut kept = written.get(id).cloned().unwrap_or_default();
            let before = std::mem::replace(held, kept.iter().cloned().collect());
            if !before.is_subset(held) {
                kept.sort_by_key(|range| range.start);
                let mut from = ALL_SECTORS.start;
                for range in kept.iter().chain([&(ALL_SECTORS.end..ALL_SECTORS.end)]) {
                    if from < range.start {
                        let _ = set(holder, libc::F_UNLCK, &(from..range.start));
                    }
                    from = from.max(range.end);
                }
            }
            !kept.is_empty()
        });
    }
}

fn set(file: &File, kind: libc::c_int, sectors: &Range<u64>) -> Result<(), Errno> {
    let lock = libc::flock {
        l_type: kind as libc::c_short,
        l_whence: libc::SEEK_SET as libc::c_short,
        l_start: FIRST.saturating_add(sectors.start) as libc::off_t,
        l_len: (sectors.end - sectors.start) as libc::off_t,
        l_pid: 0,
    };
    fcntl(file, FcntlArg::F_OFD_SETLK(&lock)).map(drop)
}
