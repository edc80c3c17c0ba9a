//! Asking what the page cache holds of a file. Unlike a read, even one with `RWF_NOWAIT`, that starts no I/O.

use crate::{Buffer, SlowToClose};
use nix::sys::statfs::{FsType, OVERLAYFS_SUPER_MAGIC, TMPFS_MAGIC, fstatfs};
use std::fs::File;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

/// It has this number on every architecture but Alpha and MIPS, where the call then fails.
const SYS_CACHESTAT: libc::c_long = 451;
const PAGES_PER_CALL: u64 = 64;

/// Tells which parts of one file are cached.
///
/// Linux answers only for a file that this process owns or may write. `cachestat` also needs Linux 6.5.
#[derive(Debug)]
pub struct PageCache {
    has_cachestat: bool,
    /// For `mincore`. None where that would not tell the truth.
    mapping: Option<SlowToClose<Mapping>>,
    page_size: u64,
    /// A file on tmpfs, which has no readahead and refuses `RWF_NOWAIT`.
    is_in_memory: bool,
}

pub(crate) fn page_size() -> u64 {
    // SAFETY: it takes no pointer.
    u64::try_from(unsafe { libc::sysconf(libc::_SC_PAGESIZE) }).unwrap_or(1 << 16)
}

impl PageCache {
    /// For the first `size` bytes of `file`. It may block.
    pub fn of(file: &File, size: u64) -> Self {
        let file_system: Option<FsType> = fstatfs(file).ok().map(|found| found.filesystem_type());
        // For a device it is that of /dev, which says nothing about the device.
        let file_system = file_system.filter(|_| file.metadata().is_ok_and(|file| file.is_file()));
        // cachestat looks at an overlay's own inode, which has no pages.
        let has_cachestat: bool = file_system != Some(OVERLAYFS_SUPER_MAGIC)
            && cached_pages(file.as_fd(), 0, 1).is_some();
        Self {
            has_cachestat,
            mapping: Self::try_mincore(file, size),
            page_size: page_size(),
            is_in_memory: file_system == Some(TMPFS_MAGIC),
        }
    }

    fn try_mincore(file: &File, size: u64) -> Option<SlowToClose<Mapping>> {
        // Further past the end than any large page reaches.
        const MARGIN: u64 = 1 << 30;
        let page_size: u64 = page_size();
        let beyond: u64 = size.saturating_add(MARGIN) / page_size;
        // Where mincore is not allowed to tell, it reports every page as cached, even one past the end.
        let is_truthful =
            |mapping: &Mapping| mapping.holds(beyond..beyond + 1, page_size) == Some(false);
        let mapping: Mapping = Mapping::new(file, (beyond + 1).saturating_mul(page_size))?;
        is_truthful(&mapping).then(|| SlowToClose::new(mapping))
    }

    fn pages(&self, offset: u64, length: u32) -> Option<Range<u64>> {
        Some(offset / self.page_size..offset.checked_add(length.into())?.div_ceil(self.page_size))
    }

    /// Whether it holds all of the range. None where Linux will not say. `file` is any descriptor of the same file.
    pub fn holds(&self, file: BorrowedFd<'_>, offset: u64, length: u32) -> Option<bool> {
        let pages: Range<u64> = self.pages(offset, length)?;
        if length == 0 {
            // To cachestat that would mean the whole file.
            Some(true)
        } else if self.has_cachestat {
            Some(cached_pages(file, offset, length.into())? >= pages.end - pages.start)
        } else {
            self.mapping.as_ref()?.holds(pages, self.page_size)
        }
    }

    /// Whether all of the range is known to have been read already. [`Self::holds`] also counts pages that are on their way.
    pub fn has_read(&self, offset: u64, length: u32) -> bool {
        let pages: Option<Range<u64>> = self.pages(offset, length);
        let holds = |(mapping, pages): (&Mapping, Range<u64>)| mapping.holds(pages, self.page_size);
        self.mapping.as_deref().zip(pages).and_then(holds) == Some(true)
    }

    /// As [`read_if_cached`], but where Linux says what is cached, a miss starts no I/O.
    pub fn read(&self, file: BorrowedFd<'_>, offset: u64, parts: [&mut [u8]; 2]) -> bool {
        let Ok(length) = u32::try_from(parts[0].len() + parts[1].len()) else { return false };
        self.flags_for_read(file, offset, length)
            .is_some_and(|flags| read_parts(file, offset, parts, flags))
    }

    /// As [`PageCache::read`], to the first `length` bytes of a buffer, which may be [shared](Buffer::is_shared).
    pub fn fill(
        &self,
        file: BorrowedFd<'_>,
        offset: u64,
        buffer: &mut Buffer,
        length: u32,
    ) -> bool {
        let Some(flags) = self.flags_for_read(file, offset, length) else { return false };
        buffer.read_with_flags(file, offset, length as usize, flags) == Ok(length as usize)
    }

    /// The flags of a `preadv2` that will not wait. None if the range is known not to be cached.
    fn flags_for_read(
        &self,
        file: BorrowedFd<'_>,
        offset: u64,
        length: u32,
    ) -> Option<libc::c_int> {
        match self.holds(file, offset, length) {
            Some(false) => None,
            Some(true) if self.is_in_memory => Some(0),
            Some(true) | None => Some(libc::RWF_NOWAIT),
        }
    }
}

/// Fills both `parts` from byte `offset`, if the page cache has it all. If not, they may hold anything.
/// It does not wait for data, but it may start readahead, and that waits if the disk's queue is full.
pub fn read_if_cached(file: BorrowedFd<'_>, offset: u64, parts: [&mut [u8]; 2]) -> bool {
    read_parts(file, offset, parts, libc::RWF_NOWAIT)
}

/// Whether one `preadv2` with `flags` has filled both `parts`.
fn read_parts(
    file: BorrowedFd<'_>,
    offset: u64,
    parts: [&mut [u8]; 2],
    flags: libc::c_int,
) -> bool {
    let wanted = parts[0].len() + parts[1].len();
    let vectors =
        parts.map(|part| libc::iovec { iov_base: part.as_mut_ptr().cast(), iov_len: part.len() });
    // SAFETY: the vectors describe slices that are borrowed for the whole of this function.
    let count = unsafe {
        libc::preadv2(file.as_raw_fd(), vectors.as_ptr(), 2, offset as libc::off_t, flags)
    };
    usize::try_from(count) == Ok(wanted)
}

fn cached_pages(file: BorrowedFd<'_>, offset: u64, length: u64) -> Option<u64> {
    let range: [u64; 2] = [offset, length];
    let mut counts: [u64; 5] = [0; 5];
    // SAFETY: the arrays are laid out as `struct cachestat_range` and `struct cachestat`.
    let result = unsafe {
        libc::syscall(SYS_CACHESTAT, file.as_raw_fd(), range.as_ptr(), counts.as_mut_ptr(), 0)
    };
    (result == 0).then_some(counts[0])
}

/// A file's place in the address space. It is never touched, so it takes no memory and pins no page.
#[derive(Debug)]
struct Mapping {
    address: usize,
    length: usize,
}

impl Mapping {
    fn new(file: &File, length: u64) -> Option<Self> {
        let length: usize = length.try_into().ok()?;
        // A description of its own, so that it keeps none of the caller's locks alive.
        let own: File = File::open(format!("/proc/self/fd/{}", file.as_raw_fd())).ok()?;
        // SAFETY: the kernel chooses a free address, and nothing can be read or written there.
        let address = unsafe {
            let anywhere: *mut libc::c_void = std::ptr::null_mut();
            libc::mmap(anywhere, length, libc::PROT_NONE, libc::MAP_PRIVATE, own.as_raw_fd(), 0)
        };
        (address != libc::MAP_FAILED).then(|| Self { address: address as usize, length })
    }

    fn holds(&self, pages: Range<u64>, page_size: u64) -> Option<bool> {
        if pages.end > self.length as u64 / page_size {
            return None;
        }
        for first in pages.clone().step_by(PAGES_PER_CALL as usize) {
            let count: usize = PAGES_PER_CALL.min(pages.end - first) as usize;
            let start: usize = self.address + (first * page_size) as usize;
            let mut states: [u8; PAGES_PER_CALL as usize] = [0; _];
            // SAFETY: the pages are within the mapping, and there is a byte for each.
            let result = unsafe {
                libc::mincore(start as _, count * page_size as usize, states.as_mut_ptr())
            };
            if result != 0 {
                return None;
            }
            if states[..count].iter().any(|state| state & 1 == 0) {
                return Some(false);
            }
        }
        Some(true)
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: it is this value's own mapping, and nothing refers to it.
        unsafe { libc::munmap(self.address as _, self.length) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::fs::FileExt;

    #[test]
    fn each_method_tells_cached_pages_from_others_and_brings_none_in() {
        let name: &std::ffi::CStr = c"page-cache";
        let flags = nix::sys::memfd::MFdFlags::MFD_CLOEXEC;
        let file: File = nix::sys::memfd::memfd_create(name, flags).unwrap().into();
        file.set_len(16 << 20).unwrap();
        file.write_all_at(&vec![1; 4 << 20], 0).unwrap();
        let usual = || PageCache::of(&file, 16 << 20);
        let by_mincore = PageCache { has_cachestat: false, ..usual() };
        for cache in [usual(), by_mincore] {
            let mut data: [u8; 8] = [0; 8];
            assert!(cache.read(file.as_fd(), 5, [&mut data, &mut []]) && data == [1; 8]);
            assert!(!cache.read(file.as_fd(), 8 << 20, [&mut data, &mut []]));
            let mut buffer: Buffer = crate::SharedRegion::with_buffers(1, 8).unwrap().1.remove(0);
            assert!(cache.fill(file.as_fd(), 5, &mut buffer, 2));
            assert!(!cache.fill(file.as_fd(), 8 << 20, &mut buffer, 8));
            assert!(!cache.fill(file.as_fd(), 5, &mut buffer, 9));
            assert_eq!(buffer.bytes(), [1, 1, 0, 0, 0, 0, 0, 0]);
            let holds = |offset: u64, length: u32| cache.holds(file.as_fd(), offset, length);
            assert_eq!(holds(1, (4 << 20) - 1), Some(true));
            assert_eq!(holds(1, 4 << 20), Some(false));
            assert_eq!(holds(8 << 20, 512), Some(false));
            assert_eq!(holds(u64::MAX, 512), None);
            assert!(cache.has_read(1, (4 << 20) - 1) && !cache.has_read(1, 4 << 20));
        }
    }
}
