//! Memory that an adapter or its peer may write at any time.
//!
//! A slice of such memory would be undefined behaviour, since the compiler takes a slice's bytes not to change.
//! So this program reaches it only as atomic words, all of one size, or by giving its address to the kernel.

use super::{Buffer, Region};
use std::io;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const WORD: usize = size_of::<u64>();

/// A [`Region`] that may be registered for others to write. No reference to its bytes is ever made.
#[derive(Clone, Debug)]
pub struct SharedRegion(Region);

impl SharedRegion {
    /// As [`Region::with_buffers`], with buffers that are [shared](Buffer::is_shared).
    pub fn with_buffers(count: usize, size: usize) -> io::Result<(Self, Vec<Buffer>)> {
        let (region, mut buffers) = Region::with_buffers(count, size)?;
        let (_, copies) = Region::with_buffers(count, size)?;
        for (buffer, copy) in buffers.iter_mut().zip(copies) {
            buffer.private = Some(Box::new(PrivateCopy { copy, is_in_use: OnceLock::new() }));
        }
        Ok((Self(region), buffers))
    }

    /// The memory, for registering it.
    pub fn region(&self) -> &Region {
        &self.0
    }

    /// Fills `copy` from byte `at`, even where the buffer there is in use. False if that would pass the region's end.
    #[must_use]
    pub fn copy_out(&self, at: usize, copy: &mut [u8]) -> bool {
        let fits: bool = at.checked_add(copy.len()).is_some_and(|end| end <= self.0.size());
        if fits {
            load(words(&self.0), at, copy);
        }
        fits
    }
}

/// What stands in for a shared buffer once a slice of it has been asked for. It takes no memory until then.
#[derive(Debug)]
pub(super) struct PrivateCopy {
    copy: Buffer,
    is_in_use: OnceLock<()>,
}

impl Buffer {
    /// Whether it is part of a [`SharedRegion`], so that its bytes may change at any time.
    ///
    /// Use [`Buffer::copy_out`] and check the copy, or [`Buffer::copy_in`], or have the kernel do the I/O.
    /// [`Buffer::bytes`] and [`Buffer::bytes_mut`] are safe too, but slow: they first copy the whole buffer to private
    /// memory, which then takes its place until [`Buffer::publish`].
    pub fn is_shared(&self) -> bool {
        self.private.is_some()
    }

    /// Ends a shared buffer's private copy, if it has one. The first `length` bytes go back to the shared memory.
    pub fn publish(&mut self, length: usize) {
        if let Some(private) = &mut self.private
            && private.is_in_use.take().is_some()
        {
            store(words(&self.region), self.start, &private.copy.bytes()[..length.min(self.size)]);
        }
    }

    /// Fills `copy` from byte `at`, reading each byte once. False if that would pass the buffer's end.
    #[must_use]
    pub fn copy_out(&self, at: usize, copy: &mut [u8]) -> bool {
        if !self.holds(at, copy.len()) {
            return false;
        }
        if self.is_exposed() {
            load(words(&self.region), self.start + at, copy);
        } else {
            copy.copy_from_slice(&self.bytes()[at..at + copy.len()]);
        }
        true
    }

    /// Writes `data` at byte `at`. False if that would pass the buffer's end.
    #[must_use]
    pub fn copy_in(&mut self, at: usize, data: &[u8]) -> bool {
        if !self.holds(at, data.len()) {
            return false;
        }
        if self.is_exposed() {
            store(words(&self.region), self.start + at, data);
        } else {
            self.bytes_mut()[at..at + data.len()].copy_from_slice(data);
        }
        true
    }

    fn holds(&self, at: usize, length: usize) -> bool {
        at.checked_add(length).is_some_and(|end| end <= self.size)
    }

    /// Whether its bytes are in shared memory now.
    fn is_exposed(&self) -> bool {
        self.is_shared() && self.private_copy().is_none()
    }

    /// The copy that has taken a shared buffer's place.
    pub(super) fn private_copy(&self) -> Option<&Self> {
        let private: &PrivateCopy = self.private.as_deref()?;
        private.is_in_use.get().map(|()| &private.copy)
    }

    /// The address of its bytes, in memory that nobody else can write.
    pub(super) fn private_ptr(&self) -> *mut u8 {
        if let Some(PrivateCopy { copy, is_in_use }) = self.private.as_deref() {
            is_in_use.get_or_init(|| {
                // SAFETY: `copy` has this size, and nothing refers to it until this closure, which runs alone, returns.
                let copy = unsafe { std::slice::from_raw_parts_mut(copy.as_mut_ptr(), copy.size) };
                load(words(&self.region), self.start, copy);
            });
        }
        self.as_mut_ptr()
    }
}

/// `region` must be that of a [`SharedRegion`].
fn words(region: &Region) -> &[AtomicU64] {
    // SAFETY: a mapping is whole pages, so it is aligned and has all of its last word. The only other ways to a shared
    // region's bytes are raw pointers.
    unsafe { std::slice::from_raw_parts(region.as_mut_ptr().cast(), region.size().div_ceil(WORD)) }
}

/// How many of the `length` bytes from byte `at` come before the first whole word.
fn head_length(at: usize, length: usize) -> usize {
    (at.next_multiple_of(WORD) - at).min(length)
}

fn load(words: &[AtomicU64], at: usize, copy: &mut [u8]) {
    let load_part = |at: usize, part: &mut [u8]| {
        if !part.is_empty() {
            let word: [u8; WORD] = words[at / WORD].load(Relaxed).to_ne_bytes();
            part.copy_from_slice(&word[at % WORD..][..part.len()]);
        }
    };
    let end: usize = at + copy.len();
    let (head, rest) = copy.split_at_mut(head_length(at, copy.len()));
    let (whole, tail) = rest.as_chunks_mut::<WORD>();
    load_part(at, head);
    for (to, from) in whole.iter_mut().zip(&words[at.div_ceil(WORD)..]) {
        *to = from.load(Relaxed).to_ne_bytes();
    }
    load_part(end - tail.len(), tail);
}

fn store(words: &[AtomicU64], at: usize, data: &[u8]) {
    // The rest of the word may be another buffer's, so it must not be written back stale.
    let store_part = |at: usize, part: &[u8]| {
        if !part.is_empty() {
            let _ = words[at / WORD].fetch_update(Relaxed, Relaxed, |word| {
                let mut bytes: [u8; WORD] = word.to_ne_bytes();
                bytes[at % WORD..][..part.len()].copy_from_slice(part);
                Some(u64::from_ne_bytes(bytes))
            });
        }
    };
    let (head, rest) = data.split_at(head_length(at, data.len()));
    let (whole, tail) = rest.as_chunks::<WORD>();
    store_part(at, head);
    for (from, to) in whole.iter().zip(&words[at.div_ceil(WORD)..]) {
        to.store(u64::from_ne_bytes(*from), Relaxed);
    }
    store_part(at + data.len() - tail.len(), tail);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_range_is_copied_exactly_and_leaves_its_neighbours_alone() {
        const SIZE: usize = 27;
        let data: Vec<u8> = (1..=SIZE as u8).collect();
        for at in 0..=SIZE {
            for length in 0..=SIZE - at {
                let (region, mut buffers) = SharedRegion::with_buffers(2, SIZE).unwrap();
                assert!(buffers.iter_mut().all(|buffer| buffer.copy_in(0, &[0xff; SIZE])));
                assert!(buffers[1].copy_in(at, &data[..length]));
                let mut expected: [u8; 2 * SIZE] = [0xff; _];
                expected[SIZE + at..][..length].copy_from_slice(&data[..length]);
                let mut all: [u8; 2 * SIZE] = [0; _];
                assert!(region.copy_out(0, &mut all));
                assert_eq!(all, expected);
                assert!(buffers[1].copy_out(at, &mut all[..length]));
                assert_eq!(all[..length], data[..length]);
                assert!(!buffers[0].copy_in(at + 1, &data[at..]));
                assert!(!region.copy_out(at + 1, &mut all[at..]));
            }
        }
    }

    #[test]
    fn a_slice_does_not_change_when_the_peer_writes() {
        let (region, mut buffers) = SharedRegion::with_buffers(1, 4).unwrap();
        let peer_writes = |data: &[u8]| store(words(region.region()), 0, data);
        peer_writes(b"abcd");
        let slice: &mut [u8] = buffers[0].bytes_mut();
        peer_writes(b"WXYZ");
        assert_eq!(slice, b"abcd");
        slice[0] = b'!';
        buffers[0].publish(2);
        assert_eq!(buffers[0].as_mut_ptr(), region.region().as_mut_ptr());
        assert_eq!(buffers[0].bytes(), b"!bYZ");
    }
}
