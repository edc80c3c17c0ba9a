//! The journal's index: a copy of its acknowledged entries, in memory that can outlive the process.
//!
//! The process may be killed between any two stores, so an entry's serial is stored last, and counts only while it is
//! not before the first. All zeros is an empty index. Its format is numbered by the record that names its file.

use nd_base::{Errno, Op, Request};
use std::sync::atomic::{Ordering, compiler_fence};

/// Words in a row. The first row holds the first serial, the loss and the count of flushes; each other row holds an entry.
const ROW: usize = 4;
const CHANGES: [Op; 3] = [Op::Write, Op::Discard, Op::Zero];

#[derive(Clone, Copy, Debug)]
pub struct Row {
    pub serial: u64,
    pub position: u64,
    pub request: Request,
}

pub struct Index<'a>(&'a mut [[u8; 8]]);

impl<'a> Index<'a> {
    pub const fn size_for(entries: usize) -> usize {
        (entries + 1) * ROW * 8
    }

    pub fn new(memory: &'a mut [u8]) -> Self {
        Self(memory.as_chunks_mut().0)
    }

    fn get(&self, word: usize) -> u64 {
        u64::from_ne_bytes(self.0[word])
    }

    fn set(&mut self, word: usize, value: u64) {
        compiler_fence(Ordering::SeqCst);
        self.0[word] = value.to_ne_bytes();
        compiler_fence(Ordering::SeqCst);
    }

    pub fn first(&self) -> u64 {
        self.get(0)
    }

    pub fn set_first(&mut self, serial: u64) {
        self.set(0, serial);
    }

    /// The first error that may have lost acknowledged data.
    pub fn loss(&self) -> Option<Errno> {
        let code: u64 = self.get(1);
        (code != 0).then(|| Errno::from_raw(code as i32))
    }

    pub fn set_loss(&mut self, errno: Errno) {
        self.set(1, errno as u64);
    }

    /// The highest that the server has told, or 0.
    pub fn flush_count(&self) -> u64 {
        self.get(2)
    }

    pub fn set_flush_count(&mut self, count: u64) {
        self.set(2, count);
    }

    fn start_of(&self, serial: u64) -> usize {
        (1 + serial as usize % (self.0.len() / ROW - 1)) * ROW
    }

    pub fn record(&mut self, Row { serial, position, request }: Row) {
        let start: usize = self.start_of(serial);
        let op = CHANGES.iter().position(|op| *op == request.op).unwrap_or(0) as u64;
        let packed: u64 =
            u64::from(request.length) << 32 | op << 1 | u64::from(request.keep_allocated);
        self.set(start + 1, position);
        self.set(start + 2, request.offset);
        self.set(start + 3, packed);
        self.set(start, serial + 1);
    }

    pub fn row(&self, serial: u64) -> Option<Row> {
        let start: usize = self.start_of(serial);
        if self.get(start) != serial + 1 {
            return None;
        }
        let packed = self.get(start + 3);
        let request = Request::new(
            *CHANGES.get(packed as u32 as usize >> 1)?,
            self.get(start + 2),
            (packed >> 32) as u32,
        );
        Some(Row {
            serial,
            position: self.get(start + 1),
            request: Request { keep_allocated: packed & 1 != 0, ..request },
        })
    }
}
