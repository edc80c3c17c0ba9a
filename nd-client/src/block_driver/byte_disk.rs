//! A disk that takes any offset and length, over one that takes only whole blocks.
//!
//! A change to part of a block reads the block, alters it and writes it whole, with no other change to that block
//! running meanwhile. The disk below sees only whole blocks, so it keeps and replays them like any others.

use super::place;
use nd_base::{BlockDevice, Errno, Geometry, Op, Progress, Request};
use slab::Slab;
use std::os::fd::BorrowedFd;

/// More than a disk takes at once, so that this is never what limits requests in whole blocks.
const MAX_JOBS: usize = 512;
const MAX_PATCHES: usize = 64;
/// In a tag that the disk is given. The rest of it is a key of `patches`, and otherwise of `jobs`.
const PATCH_TAG: u64 = 1 << 63;

struct Job {
    tag: u64,
    request: Request,
    /// The whole blocks that the disk is changing for it.
    changing: Option<Request>,
    /// Its patches, and its own request to the disk.
    parts: usize,
    result: Result<(), Errno>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Waiting,
    Reading,
    Altered,
    Writing,
}

/// A change to part of one block.
struct Patch {
    job: usize,
    /// The write of the whole block.
    block: Request,
    /// The bytes of the block that change.
    range: std::ops::Range<usize>,
    stage: Stage,
}

/// A patch's memory.
struct Buffers {
    /// Its new bytes, in their place in the block.
    new: Vec<u8>,
    block: Vec<u8>,
}

/// Everything but the disk, so that it can be changed while the disk is polled.
struct Work {
    block_size: u32,
    jobs: Slab<Job>,
    patches: Slab<Patch>,
    /// By the keys of `patches`.
    buffers: Vec<Buffers>,
    /// The keys of `patches`, the oldest first.
    order: Vec<usize>,
}

pub(crate) struct ByteDisk<'a> {
    disk: &'a mut dyn BlockDevice,
    work: Work,
    /// Patches have been taken since the last poll.
    has_new_patches: bool,
}

impl<'a> ByteDisk<'a> {
    pub(crate) fn new(disk: &'a mut dyn BlockDevice) -> Self {
        let block_size: u32 = disk.geometry().block_size.max(1);
        let block = || vec![0; block_size as usize];
        let work = Work {
            block_size,
            jobs: Slab::with_capacity(MAX_JOBS),
            patches: Slab::with_capacity(MAX_PATCHES),
            buffers: (0..MAX_PATCHES).map(|_| Buffers { new: block(), block: block() }).collect(),
            order: Vec::with_capacity(MAX_PATCHES),
        };
        Self { disk, work, has_new_patches: false }
    }

    /// For a request that the disk carries out alone, as `given`.
    fn pass_on(&mut self, tag: u64, request: Request, given: Request, data: &[u8]) -> bool {
        let is_taken: bool = self.disk.submit(self.work.jobs.vacant_key() as u64, given, data);
        if is_taken {
            self.work.jobs.insert(Job { tag, request, changing: None, parts: 1, result: Ok(()) });
        }
        is_taken
    }

    fn submit_change(&mut self, tag: u64, request: Request, data: &[u8]) -> bool {
        let [head, middle, tail] = request.split_at_blocks(self.work.block_size);
        let data_of = |part: &Request| {
            let from: usize = (part.offset - request.offset) as usize;
            data.get(from..from + part.length as usize).unwrap_or_default()
        };
        // A discard may leave bytes as they are.
        let is_patch = |part: &&Request| part.length > 0 && part.op != Op::Discard;
        let ends: [Request; 2] = [head, tail];
        let patches: usize = ends.iter().filter(is_patch).count();
        let needs_disk: bool = middle.length > 0 || patches == 0;
        let key: usize = self.work.jobs.vacant_key();
        if self.work.patches.len() + patches > MAX_PATCHES || self.work.is_being_patched(&middle) {
            return false;
        }
        // With nothing to change, it still goes to the disk for its answer.
        let given: Request = self.work.widened(&middle);
        if needs_disk && !self.disk.submit(key as u64, given, data_of(&middle)) {
            return false;
        }
        self.work.jobs.insert(Job {
            tag,
            request,
            changing: (middle.length > 0).then_some(middle),
            parts: patches + usize::from(needs_disk),
            result: Ok(()),
        });
        for part in ends.iter().filter(is_patch) {
            self.work.add_patch(key, part, data_of(part));
            self.has_new_patches = true;
        }
        true
    }

    /// Offers the disk the next step of each patch that can take one.
    fn advance_patches(&mut self) {
        for index in 0..self.work.order.len() {
            let key: usize = self.work.order[index];
            let Patch { block, stage, .. } = self.work.patches[key];
            let (request, data, next) = match stage {
                Stage::Waiting if self.work.may_start(index) => {
                    (Request::new(Op::Read, block.offset, block.length), &[][..], Stage::Reading)
                }
                Stage::Altered => (block, &self.work.buffers[key].block[..], Stage::Writing),
                _ => continue,
            };
            if self.disk.submit(PATCH_TAG | key as u64, request, data) {
                self.work.patches[key].stage = next;
            }
        }
    }
}

impl Work {
    /// The whole blocks that `request` touches.
    fn widened(&self, request: &Request) -> Request {
        let before: u32 = (request.offset % u64::from(self.block_size)) as u32;
        let length: Option<u32> = match request.length {
            0 => Some(0),
            length => length.saturating_add(before).checked_next_multiple_of(self.block_size),
        };
        let offset: u64 = request.offset - u64::from(before);
        Request { offset, length: length.unwrap_or(u32::MAX), ..*request }
    }

    fn is_being_patched(&self, blocks: &Request) -> bool {
        blocks.length > 0 && self.order.iter().any(|key| self.patches[*key].block.overlaps(blocks))
    }

    /// Whether the patch at `index` in `order` has its block to itself.
    fn may_start(&self, index: usize) -> bool {
        let block: &Request = &self.patches[self.order[index]].block;
        let mut earlier = self.order[..index].iter().map(|key| &self.patches[*key].block);
        let mut running = self.jobs.iter().filter_map(|(_, job)| job.changing.as_ref());
        !earlier.any(|other| other.overlaps(block)) && !running.any(|other| other.overlaps(block))
    }

    /// With no `data`, it zeroes.
    fn add_patch(&mut self, job: usize, part: &Request, data: &[u8]) {
        let block = Request { op: Op::Write, keep_allocated: false, ..self.widened(part) };
        let start: usize = (part.offset - block.offset) as usize;
        let range = start..start + part.length as usize;
        let key: usize = self.patches.insert(Patch { job, block, range, stage: Stage::Waiting });
        self.buffers[key].new.fill(0);
        place(&mut self.buffers[key].new, start, data);
        self.order.push(key);
    }

    fn on_progress(&mut self, progress: Progress<'_>, report: &mut dyn FnMut(Progress<'_>)) {
        let (Progress::Data { tag, .. } | Progress::Done { tag, .. }) = progress;
        let key: usize = (tag & !PATCH_TAG) as usize;
        match (progress, tag & PATCH_TAG != 0) {
            (Progress::Data { at, bytes, .. }, false) => self.deliver(key, at, bytes, report),
            (Progress::Done { result, .. }, false) => {
                if let Some(job) = self.jobs.get_mut(key) {
                    job.changing = None;
                }
                self.end_part(key, result, report);
            }
            (Progress::Data { at, bytes, .. }, true) => {
                if let Some(buffers) = self.buffers.get_mut(key) {
                    place(&mut buffers.block, at, bytes);
                }
            }
            (Progress::Done { result, .. }, true) => self.end_stage(key, result, report),
        }
    }

    /// Passes on as much of a widened read's data as was asked for.
    fn deliver(&self, key: usize, at: usize, bytes: &[u8], report: &mut dyn FnMut(Progress<'_>)) {
        let Some(Job { tag, request, .. }) = self.jobs.get(key) else { return };
        let before: usize = (request.offset % u64::from(self.block_size)) as usize;
        let start: usize = at.max(before);
        let end: usize = (at + bytes.len()).min(before + request.length as usize);
        if start < end {
            report(Progress::Data {
                tag: *tag,
                at: start - before,
                bytes: &bytes[start - at..end - at],
            });
        }
    }

    fn end_stage(
        &mut self,
        key: usize,
        result: Result<(), Errno>,
        report: &mut dyn FnMut(Progress<'_>),
    ) {
        let Some(patch) = self.patches.get_mut(key) else { return };
        if patch.stage == Stage::Reading && result.is_ok() {
            let Buffers { new, block } = &mut self.buffers[key];
            block[patch.range.clone()].copy_from_slice(&new[patch.range.clone()]);
            patch.stage = Stage::Altered;
        } else {
            let job: usize = self.patches.remove(key).job;
            self.order.retain(|other| *other != key);
            self.end_part(job, result, report);
        }
    }

    fn end_part(
        &mut self,
        key: usize,
        result: Result<(), Errno>,
        report: &mut dyn FnMut(Progress<'_>),
    ) {
        let Some(job) = self.jobs.get_mut(key) else { return };
        job.parts -= 1;
        job.result = job.result.and(result);
        if job.parts == 0 {
            let Job { tag, result, .. } = self.jobs.remove(key);
            report(Progress::Done { tag, result });
        }
    }
}

impl BlockDevice for ByteDisk<'_> {
    fn geometry(&self) -> Geometry {
        let below: Geometry = self.disk.geometry();
        // A read may grow by a block.
        let max_transfer: u32 = below.max_transfer.saturating_sub(self.work.block_size).max(1);
        Geometry { block_size: 1, max_transfer, ..below }
    }

    fn submit(&mut self, tag: u64, request: Request, data: &[u8]) -> bool {
        if self.work.jobs.len() >= MAX_JOBS {
            return false;
        }
        match request.op {
            Op::Read => self.pass_on(tag, request, self.work.widened(&request), &[]),
            Op::Flush => self.pass_on(tag, request, request, &[]),
            Op::Write | Op::Discard | Op::Zero => self.submit_change(tag, request, data),
        }
    }

    fn poll(&mut self, report: &mut dyn FnMut(Progress<'_>)) {
        self.has_new_patches = false;
        self.disk.poll(&mut |progress| self.work.on_progress(progress, report));
        self.advance_patches();
    }

    fn wait(&mut self, other: Option<BorrowedFd<'_>>) {
        if !self.has_new_patches {
            self.disk.wait(other);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::block_driver::memory_disk::MemoryDisk;

    const SPAN: usize = 4096;

    /// Runs `requests` all at once. Each write is of one byte, over and over. Returns their results.
    fn run(disk: &mut MemoryDisk, requests: &[(Request, u8)]) -> Vec<Result<(), Errno>> {
        let mut disk = ByteDisk::new(disk);
        let mut results: Vec<Option<Result<(), Errno>>> = vec![None; requests.len()];
        let mut sent: usize = 0;
        while results.contains(&None) {
            while let Some((request, byte)) = requests.get(sent) {
                let length: u32 = if request.op == Op::Write { request.length } else { 0 };
                if !disk.submit(sent as u64, *request, &vec![*byte; length as usize]) {
                    break;
                }
                sent += 1;
            }
            disk.poll(&mut |progress| {
                if let Progress::Done { tag, result } = progress {
                    assert_eq!(results[tag as usize].replace(result), None);
                }
            });
        }
        results.into_iter().flatten().collect()
    }

    #[test]
    fn changes_that_share_blocks_all_take_effect() {
        let mut disk = MemoryDisk::new();
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut expected: Vec<u8> = Vec::new();
            let mut requests: Vec<(Request, u8)> = Vec::new();
            while expected.len() < SPAN {
                let most: u32 = if random.u8(..8) == 0 { 1500 } else { 40 };
                let op: Op = if random.u8(..4) == 0 { Op::Zero } else { Op::Write };
                let byte: u8 = if op == Op::Zero { 0 } else { random.u8(1..) };
                let request = Request::new(op, expected.len() as u64, random.u32(1..most));
                requests.push((Request { fua: true, ..request }, byte));
                expected.resize(request.end() as usize, byte);
            }
            random.shuffle(&mut requests);
            assert!(run(&mut disk, &requests).iter().all(Result::is_ok));
            assert!(disk.bytes[..expected.len()] == expected, "seed {seed}");
        }
        assert_eq!(disk.unflushed, 0);
    }

    #[test]
    fn a_part_never_undoes_a_whole_block() {
        let mut disk = MemoryDisk::new();
        for byte in 1..100 {
            let mut requests =
                [(Request::new(Op::Write, 0, 512), byte), (Request::new(Op::Write, 0, 3), 0)];
            requests.rotate_left(usize::from(byte % 2));
            run(&mut disk, &requests);
            assert_eq!(disk.bytes[3..512], [byte; 509]);
        }
    }

    #[test]
    fn a_block_that_cannot_be_read_is_not_written() {
        let mut disk = MemoryDisk::new();
        disk.bad_byte = 100;
        assert_eq!(run(&mut disk, &[(Request::new(Op::Write, 5, 3), 1)]), [Err(Errno::EIO)]);
        assert_eq!(disk.bytes[..512], [0; 512]);
    }
}
