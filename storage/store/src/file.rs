//! A regular file or block device, through the page cache.

use crate::{Direct, Disk, Inode, Run, Store};
use nd_base::{Errno, Op, Request};
use nd_sys::{PageCache, SlowToClose};
use nix::fcntl::{FallocateFlags, OFlag, PosixFadviseAdvice, fallocate, posix_fadvise};
use nix::unistd::{Whence, lseek};
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::{path::Path, sync::Arc};

/// A store on a regular file or block device. Its size is read once, when it is opened.
#[derive(Debug)]
pub struct FileStore {
    file: SlowToClose<File>,
    size: u64,
    writable: bool,
    /// None for a block device.
    inode: Option<Inode>,
    disk: Arc<Disk>,
    cache: Arc<PageCache>,
}

impl FileStore {
    /// Opens `path`, which must be a regular file or block device.
    pub fn open(path: &Path, writable: bool) -> io::Result<Self> {
        // O_NONBLOCK keeps a FIFO from hanging the open. It is cleared because io_uring would honour it.
        let file = File::options()
            .read(true)
            .write(writable)
            .custom_flags(OFlag::O_NONBLOCK.bits())
            .open(path)?;
        Self::of(file, writable)
    }

    /// Takes over an open `file`. `writable` must say how it was opened.
    pub fn of(mut file: File, writable: bool) -> io::Result<Self> {
        let metadata = file.metadata()?;
        let kind = metadata.file_type();
        if !kind.is_file() && !kind.is_block_device() {
            return Err(io::Error::new(
                io::ErrorKind::InvalidInput,
                "not a regular file or block device",
            ));
        }
        nix::fcntl::fcntl(&file, nix::fcntl::F_SETFL(OFlag::empty()))?;
        disable_access_time(&file);
        let size = file.seek(SeekFrom::End(0))?;
        let inode =
            kind.is_file().then(|| Inode { device: metadata.dev(), number: metadata.ino() });
        let disk: Arc<Disk> = Disk::under(&metadata);
        let cache: Arc<PageCache> = Arc::new(PageCache::of(&file, size));
        Ok(Self { file: SlowToClose::new(file), size, writable, inode, disk, cache })
    }

    /// The open file, for locking or identifying it.
    pub fn file(&self) -> &File {
        &self.file
    }

    /// False where this file system or device has no such `mode`, or none for a range so aligned.
    fn try_fallocate(&self, mode: FallocateFlags, request: &Request) -> Result<bool, Errno> {
        let offset = i64::try_from(request.offset).map_err(|_| Errno::EINVAL)?;
        match fallocate(
            self.file(),
            mode | FallocateFlags::FALLOC_FL_KEEP_SIZE,
            offset,
            request.length.into(),
        ) {
            Ok(()) => Ok(true),
            Err(Errno::EOPNOTSUPP | Errno::EINVAL | Errno::ENOSYS) => Ok(false),
            Err(errno) => Err(errno),
        }
    }

    /// It is only a hint, so it succeeds where it cannot be done.
    fn discard(&self, request: &Request) -> Result<(), Errno> {
        if self.inode.is_some() {
            return self.try_fallocate(FallocateFlags::FALLOC_FL_PUNCH_HOLE, request).map(drop);
        }
        // Punching a hole in a device means WRITE ZEROES, which most SATA disks lack.
        match nd_sys::discard_blocks(&self.file, request.offset, request.length.into()) {
            // EBUSY: another program has claimed the device, and Linux cannot drop its cached pages.
            Err(Errno::EOPNOTSUPP | Errno::EBUSY) => Ok(()),
            result => result,
        }
    }

    fn zero(&self, request: &Request) -> Result<(), Errno> {
        static ZEROS: [u8; 1 << 16] = [0; 1 << 16];
        let is_punched: bool = !request.keep_allocated
            && self.try_fallocate(FallocateFlags::FALLOC_FL_PUNCH_HOLE, request)?;
        if is_punched || self.try_fallocate(FallocateFlags::FALLOC_FL_ZERO_RANGE, request)? {
            return Ok(());
        }
        (request.offset..request.end()).step_by(ZEROS.len()).try_for_each(|offset| {
            let length = ZEROS.len().min((request.end() - offset) as usize);
            self.file.write_all_at(&ZEROS[..length], offset).map_err(errno_of)
        })
    }
}

/// Updating it would make a cached read wait for the file system's journal. Only the file's owner may ask for this.
fn disable_access_time(file: &File) {
    let _ = nix::fcntl::fcntl(file, nix::fcntl::F_SETFL(OFlag::O_NOATIME));
}

/// A file that ends too soon has no code of its own, and becomes EIO.
fn errno_of(error: io::Error) -> Errno {
    error.raw_os_error().map_or(Errno::EIO, Errno::from_raw)
}

impl Store for FileStore {
    fn size(&self) -> u64 {
        self.size
    }

    fn perform(&self, request: &Request, data: &mut [u8]) -> Result<(), Errno> {
        match request.op {
            Op::Read => self.file.read_exact_at(data, request.offset).map_err(errno_of),
            Op::Write => self.file.write_all_at(data, request.offset).map_err(errno_of),
            Op::Flush => self.file.sync_data().map_err(errno_of),
            Op::Discard => self.discard(request),
            Op::Zero => self.zero(request),
        }
    }

    fn direct(&self, request: &Request) -> Option<Direct<'_>> {
        matches!(request.op, Op::Read | Op::Write | Op::Flush).then(|| Direct {
            fd: self.file.as_fd(),
            offset: request.offset,
            inode: self.inode,
            disk: &self.disk,
            cache: &self.cache,
        })
    }

    fn run_at(&self, offset: u64, most: u64) -> Run {
        let distance_to = |whence: Whence| {
            lseek(self.file(), offset as i64, whence).map(|at| (at as u64).saturating_sub(offset))
        };
        let (length, is_hole) = match distance_to(Whence::SeekData) {
            Ok(0) => (distance_to(Whence::SeekHole).unwrap_or(most), false),
            Ok(length) => (length, true),
            // Past the end of a file that was cut short, reads fail.
            Err(Errno::ENXIO) => {
                (most, self.file.metadata().is_ok_and(|file| file.len() >= offset + most))
            }
            Err(_) => (most, false),
        };
        Run { length: if length == 0 { most } else { length.min(most) }, is_hole }
    }

    fn forget_cache(&self) {
        let _ = posix_fadvise(self.file(), 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
    }

    fn for_writer(self: Arc<Self>) -> io::Result<Arc<dyn Store>> {
        // Through /proc it is the same file even if its name has since been given to another.
        let path = format!("/proc/self/fd/{}", self.file.as_raw_fd());
        let file = File::options().read(true).write(self.writable).open(path)?;
        disable_access_time(&file);
        Ok(Arc::new(Self {
            file: SlowToClose::new(file),
            disk: self.disk.clone(),
            cache: self.cache.clone(),
            ..*self
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// tmpfs has no ZERO_RANGE, so it takes the path that writes zeros.
    #[test]
    fn zeroing_clears_its_range_and_no_more() {
        for folder in [std::env::temp_dir(), "/dev/shm".into()] {
            for keep_allocated in [false, true] {
                let disk = tempfile::NamedTempFile::new_in(&folder).unwrap();
                let mut expected = vec![9u8; 300_000];
                std::fs::write(&disk, &expected).unwrap();
                let store =
                    Arc::new(FileStore::open(disk.path(), true).unwrap()).for_writer().unwrap();
                store
                    .perform(
                        &Request { keep_allocated, ..Request::new(Op::Zero, 512, 200_192) },
                        &mut [],
                    )
                    .unwrap();
                expected[512..200_704].fill(0);
                assert!(std::fs::read(&disk).unwrap() == expected);
            }
        }
    }

    #[test]
    fn a_file_cut_short_is_an_error_and_not_zeros() {
        let disk = tempfile::NamedTempFile::new().unwrap();
        disk.as_file().set_len(1024).unwrap();
        let store = FileStore::open(disk.path(), false).unwrap();
        disk.as_file().set_len(512).unwrap();
        assert_eq!(
            store.perform(&Request::new(Op::Read, 0, 1024), &mut [0; 1024]),
            Err(Errno::EIO)
        );
    }

    #[test]
    fn only_files_and_block_devices_open() {
        let error = FileStore::open(Path::new("/dev/null"), false).unwrap_err();
        assert_eq!(error.to_string(), "not a regular file or block device");
    }
}
