//! Buffers that hold a file's bytes.
//!
//! A [`Buffer`] hands out references, so nothing else may change its bytes. Linux can seal only a memfd against that,
//! and a memfd ends with its process. So mapping a named file is `unsafe`, and the safe constructor makes a copy.

use super::{Buffer, Region};
use memmap2::MmapOptions;
use nix::errno::Errno;
use std::fs::{File, Metadata};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::{Arc, Mutex};

/// The latest copy of each file that has one.
static COPIES: Mutex<Vec<FileCopy>> = Mutex::new(Vec::new());

impl Buffer {
    /// Maps the whole of `file`, so that every change to the buffer is in the file at once and survives the death of
    /// the process. The file's holes are allocated first, so a full file system is an error here and not a later signal.
    ///
    /// # Safety
    ///
    /// From this call until the buffer's last use, nothing else may write or shorten the file, in this process or in
    /// another. That includes any other buffer that maps it.
    pub unsafe fn map_file(file: &File) -> io::Result<Self> {
        let region: Region = Region(Arc::new(MmapOptions::new().map_raw(file)?));
        let size: usize = region.size();
        if size > 0 {
            nix::fcntl::posix_fallocate(file, 0, size as libc::off_t)?;
        }
        Ok(Self { region, start: 0, size, private: None, _write_back: None })
    }

    /// Copies the whole of `file` into memory. Whatever then happens to the file, the buffer stays valid.
    ///
    /// The copy is written back when the buffer is dropped, or when another buffer of the same file takes its place.
    /// A process that is killed loses its changes; [`Buffer::map_file`] keeps them.
    pub fn of_file(file: &File) -> io::Result<Self> {
        let metadata: Metadata = file.metadata()?;
        let inode: (u64, u64) = (metadata.dev(), metadata.ino());
        let size: usize = metadata.len().try_into().map_err(|_| io::ErrorKind::OutOfMemory)?;
        let (region, mut buffers) = Region::with_buffers(1, size)?;
        let mut buffer: Self = buffers.pop().ok_or(io::ErrorKind::OutOfMemory)?;

        let mut copies = crate::lock(&COPIES);
        if let Some(index) = copies.iter().position(|copy| copy.inode == inode) {
            copies[index].write_back()?;
            copies.swap_remove(index);
        }
        file.read_exact_at(buffer.bytes_mut(), 0)?;
        copies.push(FileCopy { file: file.try_clone()?, inode, region: region.clone() });
        buffer._write_back = Some(WriteBack(region));
        Ok(buffer)
    }
}

/// A file, and the memory that holds a copy of it.
struct FileCopy {
    file: File,
    /// The file's device and inode numbers.
    inode: (u64, u64),
    region: Region,
}

impl FileCopy {
    fn write_back(&self) -> io::Result<()> {
        let mut written: usize = 0;
        while written < self.region.size() {
            let start: *const u8 = self.region.as_mut_ptr().wrapping_add(written);
            let length: usize = self.region.size() - written;
            // SAFETY: the range is inside the live mapping. Only the kernel reads it, and no reference to it is made.
            let result: isize = unsafe {
                libc::pwrite(self.file.as_raw_fd(), start.cast(), length, written as libc::off_t)
            };
            match Errno::result(result)? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                count => written += count as usize,
            }
        }
        Ok(())
    }
}

/// When dropped, writes a region back to its file, unless a later copy has taken its place.
#[derive(Debug)]
pub(super) struct WriteBack(Region);

impl Drop for WriteBack {
    fn drop(&mut self) {
        let mut copies = crate::lock(&COPIES);
        let is_ours = |copy: &FileCopy| copy.region.as_mut_ptr() == self.0.as_mut_ptr();
        if let Some(index) = copies.iter().position(is_ours)
            && let Err(error) = copies.swap_remove(index).write_back()
        {
            tracing::error!(
                "cannot write a buffer back to its file ({error}): check that the file's disk has room"
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use nix::sys::memfd::{MFdFlags, memfd_create};

    fn empty_page() -> File {
        let file: File = memfd_create(c"buffer", MFdFlags::MFD_CLOEXEC).unwrap().into();
        file.set_len(4096).unwrap();
        file
    }

    fn first_byte(file: &File) -> u8 {
        let mut byte: [u8; 1] = [0];
        file.read_exact_at(&mut byte, 0).unwrap();
        byte[0]
    }

    #[test]
    fn a_copy_is_unharmed_by_changes_to_its_file() {
        let file: File = empty_page();
        let mut buffer: Buffer = Buffer::of_file(&file).unwrap();
        buffer.bytes_mut().fill(7);
        file.write_all_at(&[9], 0).unwrap();
        file.set_len(0).unwrap();
        assert_eq!(buffer.bytes(), [7; 4096]);
        drop(buffer);
        assert_eq!(first_byte(&file), 7);
    }

    #[test]
    fn a_second_copy_takes_over_from_the_first_and_shares_no_memory_with_it() {
        let file: File = empty_page();
        let mut first: Buffer = Buffer::of_file(&file).unwrap();
        first.bytes_mut().fill(1);
        let mut second: Buffer = Buffer::of_file(&file).unwrap();
        assert_eq!(second.bytes(), [1; 4096]);
        second.bytes_mut().fill(2);
        assert_eq!(first.bytes(), [1; 4096]);
        drop(second);
        drop(first);
        assert_eq!(first_byte(&file), 2);
    }

    #[test]
    fn a_mapped_file_has_all_its_blocks_and_every_change_at_once() {
        let file: File = empty_page();
        // SAFETY: only this test has the file, and it only reads it.
        let mut buffer: Buffer = unsafe { Buffer::map_file(&file) }.unwrap();
        assert!(file.metadata().unwrap().blocks() * 512 >= 4096);
        buffer.bytes_mut().fill(7);
        assert_eq!(first_byte(&file), 7);
    }
}
