//! Checksums of a few blocks, which show that a leg's disk has changed although its record has not.
//!
//! They are of the first block and of those written last, where an older copy of the disk is likeliest to differ. Each
//! is taken when its region is unmarked, and holds until that is marked again.

use crate::mirror::map::Map;
use crate::mirror::record::{Record, SAMPLES, Sample};
use nd_base::{Op, Request};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use store::Store;

const BLOCK: u64 = 4096;

/// For each sample, the byte at which it is next to be taken, or 0 to leave it where it is.
#[derive(Default)]
pub(super) struct LastWrites([AtomicU64; SAMPLES]);

impl LastWrites {
    pub fn note(&self, region: usize, request: &Request) {
        self.0[1 + region % (SAMPLES - 1)].store(request.offset / BLOCK * BLOCK, Relaxed);
    }

    /// Brings the samples of `record` up to date. `data` has been flushed, and `were_marked` is the map before that.
    pub fn sample(&self, data: &dyn Store, record: &mut Record, were_marked: &Map) {
        for (index, last_write) in self.0.iter().enumerate() {
            let old = record.samples[index];
            let written = last_write.load(Relaxed);
            let has_moved = written != 0 && !record.recent.has(region_of(record, written));
            let offset = if has_moved { written } else { old.offset };
            let region = region_of(record, offset);
            let is_due = offset != old.offset || old.sum == 0 || were_marked.has(region);
            if is_due && !record.recent.has(region) {
                record.samples[index] = Sample { offset, sum: sum_at(data, record, offset) };
            }
        }
    }
}

fn region_of(record: &Record, offset: u64) -> usize {
    *record.header.view.regions(&Request::new(Op::Read, offset, 1)).start()
}

/// 0 for a block that cannot be read.
fn sum_at(data: &dyn Store, record: &Record, offset: u64) -> u64 {
    let size = record.header.view.size;
    if offset >= size || size > data.size() {
        return 0;
    }
    let mut block = [0; BLOCK as usize];
    let block = &mut block[..(size - offset).min(BLOCK) as usize];
    match data.perform(&Request::new(Op::Read, offset, block.len() as u32), block) {
        Ok(()) => siphasher::sip::SipHasher13::new().hash(block) | 1,
        Err(_) => 0,
    }
}

/// Whether `data` is known not to be what `record` was written for.
pub(super) fn differ(data: &dyn Store, record: &Record) -> bool {
    record.samples.iter().any(|sample| {
        let holds = sample.sum != 0 && !record.recent.has(region_of(record, sample.offset));
        holds && ![0, sample.sum].contains(&sum_at(data, record, sample.offset))
    })
}
