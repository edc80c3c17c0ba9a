//! Serving a ublk device's one queue.
//!
//! Each tag has a buffer, and is either with the kernel, as a command that completes when a request arrives, or
//! with us until we commit the request's result with the next such command.

use super::{BUFFER_SIZE, DEPTH, DeviceId};
use crate::block_driver::{BlockDriver, place};
use io_uring::{IoUring, opcode, types};
use memmap2::{MmapOptions, MmapRaw};
use nd_base::{BlockDevice, Errno, Op, Progress, Request, Sectors};
use nd_sys::{Buffer, Region};
use nix::request_code_readwrite;
use nix::unistd::{SysconfVar, sysconf};
use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

const FETCH: u32 = request_code_readwrite!(b'u', 0x20, 16) as u32;
const COMMIT_AND_FETCH: u32 = request_code_readwrite!(b'u', 0x21, 16) as u32;
const FLAG_FUA: u32 = 1 << 13;
const FLAG_NO_UNMAP: u32 = 1 << 15;

/// `struct ublksrv_io_desc`.
#[repr(C)]
#[derive(Clone, Copy)]
struct Descriptor {
    op_and_flags: u32,
    sectors: u32,
    start: u64,
    _address: u64,
}

impl Descriptor {
    fn request(self) -> Option<Request> {
        let op = match self.op_and_flags as u8 {
            0 => Op::Read,
            1 => Op::Write,
            2 => return Some(Request::FLUSH),
            3 => Op::Discard,
            5 => Op::Zero,
            _ => return None,
        };
        let length = u32::try_from(Sectors(self.sectors.into()).bytes()).ok()?;
        (!op.carries_data() || length <= BUFFER_SIZE).then_some(Request {
            fua: op.changes_data() && self.op_and_flags & FLAG_FUA != 0,
            keep_allocated: self.op_and_flags & FLAG_NO_UNMAP != 0,
            ..Request::new(op, Sectors(self.start).bytes(), length)
        })
    }
}

struct Slot {
    buffer: Buffer,
    /// Bytes that the request reads or writes.
    data_length: u32,
}

/// The kernel ties the queue to the thread that first advances it.
pub struct UblkDriver {
    ring: IoUring,
    device: File,
    descriptors: MmapRaw,
    slots: Vec<Slot>,
    /// Requests for which the disk has had no room yet.
    waiting: VecDeque<(u16, Request)>,
    /// Tags that the kernel has not taken back for good.
    live_tags: u16,
}

impl UblkDriver {
    pub fn open(id: DeviceId) -> io::Result<Self> {
        let device = File::options().read(true).write(true).open(id.queue_path())?;
        let page = sysconf(SysconfVar::PAGE_SIZE)?.unwrap_or(4096) as usize;
        let length = (usize::from(DEPTH) * size_of::<Descriptor>()).next_multiple_of(page);
        let (_, buffers) = Region::with_buffers(DEPTH.into(), BUFFER_SIZE as usize)?;
        let mut driver = Self {
            ring: IoUring::new(DEPTH.into())?,
            descriptors: MmapOptions::new().len(length).populate().map_raw_read_only(&device)?,
            device,
            slots: buffers.into_iter().map(|buffer| Slot { buffer, data_length: 0 }).collect(),
            waiting: VecDeque::with_capacity(DEPTH.into()),
            live_tags: DEPTH,
        };
        for tag in 0..DEPTH {
            driver.hand_over(FETCH, tag, 0);
        }
        Ok(driver)
    }

    fn hand_over(&mut self, op: u32, tag: u16, result: i32) {
        let Some(slot) = self.slots.get(usize::from(tag)) else { return };
        let mut command = [0; 16];
        command[2..4].copy_from_slice(&tag.to_ne_bytes());
        command[4..8].copy_from_slice(&result.to_ne_bytes());
        command[8..].copy_from_slice(&(slot.buffer.as_mut_ptr() as u64).to_ne_bytes());
        let entry = opcode::UringCmd16::new(types::Fd(self.device.as_raw_fd()), op).cmd(command);
        // SAFETY: the buffer is left alone until the command completes, and the driver is kept until all have.
        // The ring has an entry for each tag, so it cannot be full.
        let _ = unsafe { self.ring.submission().push(&entry.build().user_data(tag.into())) };
    }

    fn fail(&mut self, tag: u16, errno: Errno) {
        // The block layer gives some codes meanings of its own, such as "try again".
        let errno =
            if matches!(errno, Errno::ENOSPC | Errno::EOPNOTSUPP) { errno } else { Errno::EIO };
        self.hand_over(COMMIT_AND_FETCH, tag, -(errno as i32));
    }

    fn take_requests(&mut self) {
        loop {
            let Some(completion) = self.ring.completion().next() else { return };
            let tag = (completion.user_data() % u64::from(DEPTH)) as u16;
            if completion.result() < 0 {
                self.live_tags = self.live_tags.saturating_sub(1);
                continue;
            }
            let descriptors = self.descriptors.as_ptr().cast::<Descriptor>();
            // SAFETY: the mapping holds `DEPTH` descriptors, and the kernel leaves this one alone until we commit.
            let descriptor: Descriptor = unsafe { descriptors.add(tag.into()).read_volatile() };
            match descriptor.request() {
                Some(request) => self.waiting.push_back((tag, request)),
                None => self.fail(tag, Errno::EOPNOTSUPP),
            }
        }
    }
}

impl BlockDriver for UblkDriver {
    fn on_progress(&mut self, progress: Progress<'_>) {
        let (Progress::Data { tag, .. } | Progress::Done { tag, .. }) = progress;
        let Some(slot) = self.slots.get_mut(tag as usize) else { return };
        let moved = slot.data_length as i32;
        match progress {
            Progress::Data { at, bytes, .. } => place(slot.buffer.bytes_mut(), at, bytes),
            Progress::Done { result: Ok(()), .. } => {
                self.hand_over(COMMIT_AND_FETCH, tag as u16, moved)
            }
            Progress::Done { result: Err(errno), .. } => self.fail(tag as u16, errno),
        }
    }

    fn advance(&mut self, disk: &mut dyn BlockDevice) -> bool {
        if !self.ring.submission().is_empty() {
            // What the kernel cannot take now stays in the ring, and keeps us busy.
            let _ = self.ring.submit();
        }
        self.take_requests();
        let mut busy = !self.ring.submission().is_empty();
        let mut is_full: bool = false;
        self.waiting.retain(|&(tag, request)| {
            // Writes may wait long for room, so reads pass them.
            if is_full && request.op != Op::Read {
                return true;
            }
            let slot = &mut self.slots[usize::from(tag)];
            slot.data_length = if request.op.carries_data() { request.length } else { 0 };
            let payload = if request.op == Op::Write { request.length as usize } else { 0 };
            let is_taken: bool = disk.submit(tag.into(), request, &slot.buffer.bytes()[..payload]);
            is_full |= !is_taken;
            busy |= is_taken;
            !is_taken
        });
        busy
    }

    fn is_finished(&self) -> bool {
        self.live_tags == 0
    }

    fn fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the ring keeps its descriptor open for as long as it is borrowed.
        unsafe { BorrowedFd::borrow_raw(self.ring.as_raw_fd()) }
    }
}
