//! Using a block device from a test or a benchmark, one request at a time.

use nd_base::{BlockDevice, Op, Progress, Request};

/// Carries out one request. A read's or write's data is at the start of `data`.
pub fn perform(disk: &mut impl BlockDevice, request: Request, data: &mut [u8]) {
    let length: usize = if request.op == Op::Write { request.length as usize } else { 0 };
    let mut is_taken: bool = false;
    let mut is_done: bool = false;
    while !is_done {
        if !is_taken {
            is_taken = disk.submit(0, request, &data[..length]);
        }
        disk.wait(None);
        disk.poll(&mut |progress| match progress {
            Progress::Data { at, bytes, .. } => data[at..][..bytes.len()].copy_from_slice(bytes),
            Progress::Done { result, .. } => {
                result.unwrap();
                is_done = true;
            }
        });
    }
}
