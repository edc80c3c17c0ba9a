//! Reads, writes and flushes on io_uring. Whatever is not one system call goes to worker threads.

use super::{Disks, Finished, Task, Workers};
use io_uring::{IoUring, opcode, squeue, types};
use nd_base::{Errno, Op};
use slab::Slab;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use store::Inode;

const SUBMISSIONS: u32 = 256;
/// Also the most tasks on the ring, so that no completion can overflow.
const COMPLETIONS: u32 = 8192;
/// The kernel's default of four threads to a processor would let one stuck disk take them all.
const KERNEL_WORKERS: u32 = 1024;

/// [`Disks`] on io_uring, with [`Workers`] for what that cannot do.
pub struct Ring {
    ring: IoUring,
    /// A task stays here for as long as the kernel may use its buffer or descriptor.
    running: Slab<(Task, Option<Inode>)>,
    /// The one regular file that has writes on the ring, while `writes` is not 0. The kernel puts such writes in 64 queues, each
    /// served in order, so a file that hangs would hold up any other that chanced to share its queue.
    written: Option<Inode>,
    writes: usize,
    workers: Workers,
}

impl Ring {
    /// Fails where io_uring is missing or forbidden.
    pub fn new() -> io::Result<Self> {
        let ring = IoUring::builder().setup_cqsize(COMPLETIONS).build(SUBMISSIONS)?;
        // Kernels before 5.15 keep their default.
        let _ = ring.submitter().register_iowq_max_workers(&mut [KERNEL_WORKERS, 0]);
        Ok(Self {
            ring,
            running: Slab::with_capacity(SUBMISSIONS as usize),
            written: None,
            writes: 0,
            workers: Workers::new()?,
        })
    }

    /// The ring's entry for `task`, and the regular file that it writes. None if a worker must do it.
    fn entry(&self, task: &Task) -> Option<(squeue::Entry, Option<Inode>)> {
        let direct = task.store.direct(&task.request).filter(|_| task.inquiry.is_none())?;
        let fd = types::Fd(direct.fd.as_raw_fd());
        let length: u32 = task.request.length;
        let data = || {
            task.buffer
                .as_ref()
                .filter(|buffer| buffer.size() >= length as usize)
                .map(|buffer| buffer.as_mut_ptr())
        };
        let entry = match task.request.op {
            Op::Read => opcode::Read::new(fd, data()?, length).offset(direct.offset).build(),
            Op::Write => opcode::Write::new(fd, data()?, length).offset(direct.offset).build(),
            Op::Flush => opcode::Fsync::new(fd).flags(types::FsyncFlags::DATASYNC).build(),
            Op::Discard | Op::Zero => return None,
        };
        // Otherwise the kernel first tries it on this thread, where it may sleep for a place in the disk's queue.
        let entry: squeue::Entry = entry.flags(squeue::Flags::ASYNC);
        let written = direct.inode.filter(|_| task.request.op == Op::Write);
        let is_second_file: bool = written.is_some() && self.writes > 0 && self.written != written;
        (!is_second_file).then_some((entry, written))
    }

    fn submit(&mut self) {
        if !self.ring.submission().is_empty() {
            // What the kernel does not take stays queued for the next round.
            let _ = self.ring.submit();
        }
    }
}

impl Disks for Ring {
    fn start(&mut self, task: Task) {
        if self.ring.submission().is_full() {
            self.submit();
        }
        if let Some((entry, written)) =
            self.entry(&task).filter(|_| self.running.len() < COMPLETIONS as usize)
        {
            let slot = self.running.vacant_entry();
            // SAFETY: the buffer is long enough, and it and the descriptor belong to `task`, which stays in `running`
            // until its completion is taken. Moving a task moves neither.
            if unsafe { self.ring.submission().push(&entry.user_data(slot.key() as u64)) }.is_ok() {
                slot.insert((task, written));
                if written.is_some() {
                    self.written = written;
                    self.writes += 1;
                }
                return;
            }
        }
        self.workers.start(task);
    }

    fn poll(&mut self, finished: &mut Vec<Finished>) {
        self.submit();
        for completion in self.ring.completion() {
            let Some((task, written)) = self.running.try_remove(completion.user_data() as usize)
            else {
                continue;
            };
            self.writes -= usize::from(written.is_some());
            match u32::try_from(completion.result())
                .map_err(|_| Errno::from_raw(completion.result().saturating_neg()))
            {
                Ok(moved) if moved == task.request.length => finished.push((task, Ok(()))),
                // Doing it again in full either succeeds or shows the real error.
                Ok(_) | Err(Errno::EAGAIN | Errno::EINTR | Errno::ECANCELED) => {
                    self.workers.start(task)
                }
                Err(errno) => finished.push((task, Err(errno))),
            }
        }
        self.workers.poll(finished);
    }

    fn fds(&self) -> [Option<BorrowedFd<'_>>; 2] {
        // SAFETY: the ring keeps its descriptor open for as long as `self` is borrowed.
        [self.workers.fds()[0], Some(unsafe { BorrowedFd::borrow_raw(self.ring.as_raw_fd()) })]
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // The kernel may still write to these buffers.
        std::mem::forget(std::mem::take(&mut self.running));
    }
}
