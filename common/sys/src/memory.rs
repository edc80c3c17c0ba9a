//! Page-aligned memory, cut into buffers that can be handed to the kernel or to an adapter.

mod file;
mod file_io;
mod shared;

pub use shared::SharedRegion;

use memmap2::{MmapOptions, MmapRaw, UncheckedAdvice};
use std::{io, sync::Arc};

/// One zeroed mapping. It costs nothing until touched, and lives as long as any buffer cut from it.
#[derive(Clone, Debug)]
pub struct Region(Arc<MmapRaw>);

impl Region {
    /// Maps `count` buffers of `size` bytes, end to end, and returns them in address order.
    pub fn with_buffers(count: usize, size: usize) -> io::Result<(Self, Vec<Buffer>)> {
        let length = count.checked_mul(size).ok_or(io::ErrorKind::OutOfMemory)?;
        let region =
            Self(Arc::new(MmapOptions::new().len(length).no_reserve_swap().map_anon()?.into()));
        let buffers = (0..count)
            .map(|index| Buffer {
                region: region.clone(),
                start: index * size,
                size,
                private: None,
                _write_back: None,
            })
            .collect();
        Ok((region, buffers))
    }

    /// The address of the first byte, for registering the region with the kernel or an adapter.
    pub fn as_mut_ptr(&self) -> *mut u8 {
        self.0.as_mut_ptr()
    }

    /// The length of the whole mapping in bytes.
    pub fn size(&self) -> usize {
        self.0.len()
    }
}

/// The only handle on one piece of a [`Region`]. Moving it does not move the bytes, so whoever starts I/O on it
/// takes it by value and gives it back when the I/O has ended.
///
/// Memory that an RDMA peer can write must come from a [`SharedRegion`]: see [`Buffer::is_shared`].
#[derive(Debug)]
pub struct Buffer {
    region: Region,
    start: usize,
    size: usize,
    /// Set for a buffer of a [`SharedRegion`].
    private: Option<Box<shared::PrivateCopy>>,
    /// Set where the buffer is a copy of a file.
    _write_back: Option<file::WriteBack>,
}

impl Buffer {
    /// The buffer's length in bytes.
    pub fn size(&self) -> usize {
        self.size
    }

    /// The address of the first byte, for I/O that the kernel or an adapter does.
    pub fn as_mut_ptr(&self) -> *mut u8 {
        let buffer: &Self = self.private_copy().unwrap_or(self);
        buffer.region.as_mut_ptr().wrapping_add(buffer.start)
    }

    /// The whole buffer. No I/O may be filling it meanwhile.
    pub fn bytes(&self) -> &[u8] {
        // SAFETY: the range is inside a mapping that `self` keeps alive. No other buffer covers it, and no peer can write it.
        unsafe { std::slice::from_raw_parts(self.private_ptr(), self.size) }
    }

    /// The whole buffer, for writing. No I/O may be using it meanwhile.
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `bytes`, and `&mut self` rules out any other reference to the range.
        unsafe { std::slice::from_raw_parts_mut(self.private_ptr(), self.size) }
    }

    /// Gives the pages back, after which they read as zeros. Locked pages stay as they are.
    pub fn release(&mut self) {
        self.publish(0);
        let page = nix::unistd::sysconf(nix::unistd::SysconfVar::PAGE_SIZE)
            .ok()
            .flatten()
            .map_or(1 << 16, |size| size as usize);
        if self.start.is_multiple_of(page) && self.size.is_multiple_of(page) {
            // SAFETY: the range is whole pages of this buffer alone, and `&mut self` rules out references to it.
            let _ = unsafe {
                self.region.0.unchecked_advise_range(
                    UncheckedAdvice::DontNeed,
                    self.start,
                    self.size,
                )
            };
        }
    }
}

/// Gives the kernel the heap's free pages, which glibc otherwise keeps while anything above them is in use.
pub fn trim_heap() {
    // SAFETY: it may be called at any time, and touches only free memory.
    #[cfg(target_env = "gnu")]
    unsafe {
        nix::libc::malloc_trim(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buffers_are_disjoint_and_outlive_their_region() {
        let (region, mut buffers) = Region::with_buffers(2, 4096).unwrap();
        drop(region);
        buffers[0].bytes_mut().fill(7);
        assert_eq!(buffers[1].bytes(), [0; 4096]);
        let mut copy = [0; 2];
        assert!(buffers[0].copy_out(4094, &mut copy));
        assert_eq!(copy, [7, 7]);
        assert!(!buffers[0].copy_out(4095, &mut copy));
        assert!(!buffers[0].copy_out(usize::MAX, &mut copy));
    }
}
