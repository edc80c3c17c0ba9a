//! Reads, writes and flushes on io_uring. Whatever is not one system call goes to worker threads.
//!
//! So does a write to a regular file. The kernel would put those in 64 queues, so that a file which hangs could hold up
//! another, and would wake the group for each.

use super::{Disks, Finished, Task, Workers};
use io_uring::{IoUring, opcode, squeue, types};
use nd_base::{Errno, Op};
use slab::Slab;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use store::Direct;

const SUBMISSIONS: u32 = 256;
/// Also the most tasks on the ring, so that no completion can overflow.
const COMPLETIONS: u32 = 8192;
/// The kernel's default of four threads to a processor would let one stuck disk take them all.
const KERNEL_WORKERS: u32 = 1024;

/// [`Disks`] on io_uring, with [`Workers`] for what that cannot do.
pub struct Ring {
    ring: IoUring,
    /// A task stays here for as long as the kernel may use its buffer or descriptor.
    running: Slab<Task>,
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
            workers: Workers::new()?,
        })
    }

    /// The ring's entry for `task`, which is one system call on `direct`. None if a worker must do it.
    fn entry(task: &Task, direct: &Direct<'_>) -> Option<squeue::Entry> {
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
        Some(entry.flags(squeue::Flags::ASYNC))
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
        let direct: Option<Direct<'_>> =
            task.store.direct(&task.request).filter(|_| task.inquiry.is_none());
        if task.request.op == Op::Write && direct.is_some_and(|direct| direct.inode.is_some()) {
            return self.workers.start_in_batch(task);
        }
        let entry: Option<squeue::Entry> = direct.and_then(|direct| Self::entry(&task, &direct));
        if let Some(entry) = entry.filter(|_| self.running.len() < COMPLETIONS as usize) {
            let slot = self.running.vacant_entry();
            // SAFETY: the buffer is long enough, and it and the descriptor belong to `task`, which stays in `running`
            // until its completion is taken. Moving a task moves neither.
            if unsafe { self.ring.submission().push(&entry.user_data(slot.key() as u64)) }.is_ok() {
                slot.insert(task);
                return;
            }
        }
        self.workers.start(task);
    }

    fn poll(&mut self, finished: &mut Vec<Finished>) {
        self.submit();
        for completion in self.ring.completion() {
            let Some(task) = self.running.try_remove(completion.user_data() as usize) else {
                continue;
            };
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
