//! How the data of a ublk device's requests comes from the kernel, and goes to it.

use super::Shape;
use crate::block_driver::place;
use nd_sys::{Buffer, Region};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

/// `UBLKSRV_IO_BUF_OFFSET`, and the bits of a position that are an offset within one request.
const FIRST_POSITION: u64 = 0x8000_0000;
const OFFSET_BITS: u32 = 25;

pub(super) enum Data {
    /// Each request's pages are a part of the device's file.
    UserCopy,
    /// The kernel copies to and from a buffer for each tag. The first release made its devices so.
    Buffers(Vec<Buffer>),
}

fn position(tag: u16, at: usize) -> u64 {
    FIRST_POSITION + (u64::from(tag) << OFFSET_BITS) + at as u64
}

impl Data {
    pub fn new(shape: Shape) -> io::Result<Self> {
        if shape.has_user_copy {
            return Ok(Self::UserCopy);
        }
        Ok(Self::Buffers(Region::with_buffers(shape.depth.into(), shape.max_transfer as usize)?.1))
    }

    /// What the commands for `tag` give as its buffer.
    pub fn address(&self, tag: u16) -> u64 {
        match self {
            Self::UserCopy => 0,
            Self::Buffers(buffers) => {
                buffers.get(usize::from(tag)).map_or(0, |buffer| buffer.as_mut_ptr() as u64)
            }
        }
    }

    /// Fills `bytes` with a write's data. False if the kernel has given up the request.
    pub fn take(&self, device: &File, tag: u16, bytes: &mut [u8]) -> bool {
        match self {
            Self::UserCopy => device.read_exact_at(bytes, position(tag, 0)).is_ok(),
            Self::Buffers(buffers) => {
                buffers.get(usize::from(tag)).is_some_and(|buffer| buffer.copy_out(0, bytes))
            }
        }
    }

    /// Puts a piece of a read's data in its place. False if the kernel has given up the request.
    pub fn give(&mut self, device: &File, tag: u16, at: usize, bytes: &[u8]) -> bool {
        match self {
            Self::UserCopy => device.write_all_at(bytes, position(tag, at)).is_ok(),
            Self::Buffers(buffers) => {
                let Some(buffer) = buffers.get_mut(usize::from(tag)) else { return false };
                place(buffer.bytes_mut(), at, bytes);
                true
            }
        }
    }
}
