//! Serving a ublk device's one queue.
//!
//! Each tag is either with the kernel, as a command that completes when a request arrives, or
//! with us until we commit the request's result with the next such command.

use super::data::Data;
use super::{DeviceId, Shape};
use crate::block_driver::BlockDriver;
use io_uring::{IoUring, opcode, types};
use memmap2::{MmapOptions, MmapRaw};
use nd_base::{BlockDevice, Errno, Op, Progress, Request, Sectors};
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
    fn request(self, max_transfer: u32) -> Option<Request> {
        let op = match self.op_and_flags as u8 {
            0 => Op::Read,
            1 => Op::Write,
            2 => return Some(Request::FLUSH),
            3 => Op::Discard,
            5 => Op::Zero,
            _ => return None,
        };
        let length = u32::try_from(Sectors(self.sectors.into()).bytes()).ok()?;
        (!op.carries_data() || length <= max_transfer).then_some(Request {
            fua: op.changes_data() && self.op_and_flags & FLAG_FUA != 0,
            keep_allocated: self.op_and_flags & FLAG_NO_UNMAP != 0,
            ..Request::new(op, Sectors(self.start).bytes(), length)
        })
    }
}

#[derive(Clone, Copy, Default)]
struct Slot {
    /// Bytes that the request reads or writes.
    data_length: u32,
    /// Some of a read's data could not be put in its place.
    has_lost_data: bool,
}

/// The kernel ties the queue to the thread that first advances it.
pub struct UblkDriver {
    ring: IoUring,
    device: File,
    descriptors: MmapRaw,
    shape: Shape,
    data: Data,
    slots: Vec<Slot>,
    /// Requests for which the disk has had no room yet.
    waiting: VecDeque<(u16, Request)>,
    /// Tags that the kernel has not taken back for good.
    live_tags: u16,
}

impl UblkDriver {
    pub fn open(id: DeviceId, shape: Shape) -> io::Result<Self> {
        let device = File::options().read(true).write(true).open(id.queue_path())?;
        let page = sysconf(SysconfVar::PAGE_SIZE)?.unwrap_or(4096) as usize;
        let length = (usize::from(shape.depth) * size_of::<Descriptor>()).next_multiple_of(page);
        let mut driver = Self {
            ring: IoUring::new(shape.depth.into())?,
            descriptors: MmapOptions::new().len(length).populate().map_raw_read_only(&device)?,
            device,
            shape,
            data: Data::new(shape)?,
            slots: vec![Slot::default(); shape.depth.into()],
            waiting: VecDeque::with_capacity(shape.depth.into()),
            live_tags: shape.depth,
        };
        for tag in 0..shape.depth {
            driver.hand_over(FETCH, tag, 0);
        }
        Ok(driver)
    }

    fn hand_over(&mut self, op: u32, tag: u16, result: i32) {
        let mut command = [0; 16];
        command[2..4].copy_from_slice(&tag.to_ne_bytes());
        command[4..8].copy_from_slice(&result.to_ne_bytes());
        command[8..].copy_from_slice(&self.data.address(tag).to_ne_bytes());
        let entry = opcode::UringCmd16::new(types::Fd(self.device.as_raw_fd()), op).cmd(command);
        // SAFETY: any buffer is left alone until the command completes, and the driver is kept until all have.
        // The ring has an entry for each tag, so it cannot be full.
        let _ = unsafe { self.ring.submission().push(&entry.build().user_data(tag.into())) };
    }

    fn fail(&mut self, tag: u16, errno: Errno) {
        // The block layer gives some codes meanings of its own, such as "try again".
        let errno =
            if matches!(errno, Errno::ENOSPC | Errno::EOPNOTSUPP) { errno } else { Errno::EIO };
        self.hand_over(COMMIT_AND_FETCH, tag, -(errno as i32));
    }

    /// False if the disk has no room for it yet.
    fn offer(&mut self, tag: u16, request: Request, disk: &mut dyn BlockDevice) -> bool {
        let data_length: u32 = if request.op.carries_data() { request.length } else { 0 };
        self.slots[usize::from(tag)] = Slot { data_length, has_lost_data: false };
        if request.op != Op::Write {
            return disk.submit(tag.into(), request, &[]);
        }
        let mut has_data: bool = true;
        let is_taken: bool = disk.submit_with(tag.into(), request, &mut |place| {
            has_data = self.data.take(&self.device, tag, place);
            has_data
        });
        if !has_data {
            self.fail(tag, Errno::EIO);
        }
        is_taken || !has_data
    }

    fn take_requests(&mut self) {
        loop {
            let Some(completion) = self.ring.completion().next() else { return };
            let tag = (completion.user_data() % u64::from(self.shape.depth)) as u16;
            if completion.result() < 0 {
                self.live_tags = self.live_tags.saturating_sub(1);
                continue;
            }
            let descriptors = self.descriptors.as_ptr().cast::<Descriptor>();
            // SAFETY: the mapping holds a descriptor for each tag, and the kernel leaves this one alone until we commit.
            let descriptor: Descriptor = unsafe { descriptors.add(tag.into()).read_volatile() };
            match descriptor.request(self.shape.max_transfer) {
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
            Progress::Data { at, bytes, .. } => {
                slot.has_lost_data |= !self.data.give(&self.device, tag as u16, at, bytes);
            }
            Progress::Done { .. } if slot.has_lost_data => self.fail(tag as u16, Errno::EIO),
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
        for _ in 0..self.waiting.len() {
            let Some((tag, request)) = self.waiting.pop_front() else { break };
            // Writes may wait long for room, so reads pass them.
            let may_go: bool = !is_full || request.op == Op::Read;
            if may_go && self.offer(tag, request, disk) {
                busy = true;
            } else {
                is_full = true;
                self.waiting.push_back((tag, request));
            }
        }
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
