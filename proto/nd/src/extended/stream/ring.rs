//! A window of a byte stream, addressed by stream offset.

use nd_sys::Buffer;
use std::ops::Range;

/// The owner keeps the bytes that it needs within `capacity` of each other.
#[derive(Debug)]
pub struct Ring {
    buffer: Buffer,
    /// The stream offset that lies at the buffer's start.
    origin: u64,
    touched: bool,
}

impl Ring {
    pub fn new(buffer: Buffer) -> Self {
        Self { buffer, origin: 0, touched: false }
    }

    pub fn capacity(&self) -> u64 {
        self.buffer.size() as u64
    }

    /// For an empty ring: a light load then keeps to the first few pages, which stay in the cache.
    pub fn restart_at(&mut self, offset: u64) {
        self.origin = offset;
    }

    /// For an empty ring: gives its pages back.
    pub fn release(&mut self) {
        if std::mem::take(&mut self.touched) {
            self.buffer.release();
        }
    }

    fn spans(&self, offset: u64, length: usize) -> [Range<usize>; 2] {
        let size = self.buffer.size();
        let distance = offset.wrapping_sub(self.origin) as usize;
        // A division for each packet shows in profiles.
        let start = if size.is_power_of_two() { distance & (size - 1) } else { distance % size };
        let first = length.min(size - start);
        [start..start + first, 0..(length - first).min(start)]
    }

    pub fn get(&self, offset: u64, length: usize) -> [&[u8]; 2] {
        self.spans(offset, length).map(|span| &self.buffer.bytes()[span])
    }

    pub fn get_mut(&mut self, offset: u64, length: usize) -> [&mut [u8]; 2] {
        let [first, second] = self.spans(offset, length);
        let (before, after) = self.buffer.bytes_mut().split_at_mut(first.start);
        self.touched = true;
        [&mut after[..first.len()], &mut before[second]]
    }

    pub fn put(&mut self, offset: u64, bytes: &[u8]) {
        let [first, second] = self.get_mut(offset, bytes.len());
        let (head, tail) = bytes.split_at(first.len());
        first.copy_from_slice(head);
        if !second.is_empty() {
            second.copy_from_slice(&tail[..second.len()]);
        }
    }
}
