//! A disk for tests: it takes few requests at once, and ends them in a seeded random order.

use nd_base::{BlockDevice, Errno, Geometry, Op, Progress, Request};
use std::os::fd::BorrowedFd;

pub const GEOMETRY: Geometry = Geometry {
    size: 40 << 20,
    block_size: 512,
    read_only: false,
    max_transfer: 1 << 20,
    max_discard: 4 << 20,
    max_zero: 4 << 20,
};

pub struct MemoryDisk {
    pub bytes: Vec<u8>,
    /// Requests that touch this byte fail.
    pub bad_byte: u64,
    /// Changes that were not durable when they ended, and that no flush has covered since.
    pub unflushed: usize,
    pending: Vec<(u64, Request, Vec<u8>)>,
    random: fastrand::Rng,
}

impl MemoryDisk {
    pub fn new() -> Self {
        Self {
            bytes: vec![0; GEOMETRY.size as usize],
            bad_byte: u64::MAX,
            unflushed: 0,
            pending: Vec::new(),
            random: fastrand::Rng::with_seed(1),
        }
    }
}

impl BlockDevice for MemoryDisk {
    fn geometry(&self) -> Geometry {
        GEOMETRY
    }

    fn submit(&mut self, tag: u64, request: Request, data: &[u8]) -> bool {
        assert!(request.length <= if request.op.carries_data() { 1 << 20 } else { 4 << 20 });
        assert!(request.offset.is_multiple_of(512) && request.length.is_multiple_of(512));
        let room = self.pending.len() < 20;
        if room {
            self.pending.push((tag, request, data.to_vec()));
        }
        room
    }

    fn poll(&mut self, report: &mut dyn FnMut(Progress<'_>)) {
        self.random.shuffle(&mut self.pending);
        for (tag, request, data) in self.pending.split_off(self.pending.len() / 2) {
            let range = &mut self.bytes[request.offset as usize..request.end() as usize];
            match request.op {
                Op::Read => {
                    let (first, second) = range.split_at(range.len() / 3);
                    report(Progress::Data { tag, at: first.len(), bytes: second });
                    report(Progress::Data { tag, at: 0, bytes: first });
                }
                Op::Write => range.copy_from_slice(&data),
                Op::Discard | Op::Zero => range.fill(0),
                Op::Flush => self.unflushed = 0,
            }
            self.unflushed += usize::from(request.op.changes_data() && !request.fua);
            let bad = (request.offset..request.end()).contains(&self.bad_byte);
            report(Progress::Done { tag, result: if bad { Err(Errno::EIO) } else { Ok(()) } });
        }
    }

    fn wait(&mut self, other: Option<BorrowedFd<'_>>) {
        if self.pending.is_empty() {
            nd_sys::wait_readable([other], None);
        }
    }
}
