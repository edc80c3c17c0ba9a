//! Reads and writes in which only the kernel touches a buffer, so that a shared one needs no copy.

use super::Buffer;
use nix::errno::Errno;
use std::os::fd::{AsRawFd, BorrowedFd};

impl Buffer {
    /// One `pread` of `length` bytes to the buffer's start. Returns how many came.
    pub fn read_from(
        &mut self,
        file: BorrowedFd<'_>,
        offset: u64,
        length: usize,
    ) -> Result<usize, Errno> {
        let (place, offset) = self.arguments(offset, length)?;
        // SAFETY: `place` is within the buffer, and `&mut self` rules out references to it.
        let count = unsafe { libc::pread(file.as_raw_fd(), place.iov_base, length, offset) };
        Errno::result(count).map(|count| count as usize)
    }

    /// As [`Buffer::read_from`], with the `flags` of `preadv2`.
    pub(crate) fn read_with_flags(
        &mut self,
        file: BorrowedFd<'_>,
        offset: u64,
        length: usize,
        flags: libc::c_int,
    ) -> Result<usize, Errno> {
        let (place, offset) = self.arguments(offset, length)?;
        // SAFETY: as in `read_from`.
        let count = unsafe { libc::preadv2(file.as_raw_fd(), &place, 1, offset, flags) };
        Errno::result(count).map(|count| count as usize)
    }

    /// One `pwrite` of the buffer's first `length` bytes. Returns how many went.
    pub fn write_to(
        &self,
        file: BorrowedFd<'_>,
        offset: u64,
        length: usize,
    ) -> Result<usize, Errno> {
        let (place, offset) = self.arguments(offset, length)?;
        // SAFETY: `place` is within the buffer, which the kernel only reads.
        let count = unsafe { libc::pwrite(file.as_raw_fd(), place.iov_base, length, offset) };
        Errno::result(count).map(|count| count as usize)
    }

    /// Fails unless the buffer has `length` bytes, and `offset` is one that a file can have.
    fn arguments(&self, offset: u64, length: usize) -> Result<(libc::iovec, libc::off_t), Errno> {
        let offset = libc::off_t::try_from(offset).map_err(|_| Errno::EINVAL)?;
        if length > self.size {
            return Err(Errno::EINVAL);
        }
        Ok((libc::iovec { iov_base: self.as_mut_ptr().cast(), iov_len: length }, offset))
    }
}
