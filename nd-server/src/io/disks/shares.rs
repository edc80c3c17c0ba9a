//! Bounds the threads and ring slots that one disk can take, so that a slow one leaves enough for the others.

use super::{Disks, Finished, Task};
use nd_base::Op;
use std::collections::{HashMap, VecDeque};
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use store::Disk;

/// Each kind has its own queue, so that cached reads do not wait behind cold ones, nor reads behind flushes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Kind {
    CachedRead,
    Read,
    Write,
    Flush,
    Erase,
}

impl Kind {
    fn of(task: &Task) -> Self {
        let is_cached = || {
            let direct = task.store.direct(&task.request);
            direct.and_then(|direct| direct.is_cached(task.request.length)) == Some(true)
        };
        match task.request.op {
            Op::Read if task.inquiry.is_none() && is_cached() => Self::CachedRead,
            Op::Read => Self::Read,
            Op::Write => Self::Write,
            Op::Flush => Self::Flush,
            Op::Discard | Op::Zero => Self::Erase,
        }
    }

    /// On one disk, in one poll group.
    const fn most_running(self) -> usize {
        match self {
            Self::Read => 64,
            Self::CachedRead | Self::Write | Self::Flush => 32,
            Self::Erase => 8,
        }
    }

    /// What one such task adds to [`Disk::is_busy`].
    const fn load(self) -> usize {
        match self {
            Self::CachedRead | Self::Write => 0,
            Self::Read | Self::Flush => 1,
            // It holds a lock that readahead needs.
            Self::Erase => Disk::FULL_LOAD,
        }
    }
}

#[derive(Default)]
struct Queue {
    running: usize,
    waiting: VecDeque<Task>,
}

/// A group numbers its flushes apart from its other tasks.
type TaskId = (usize, bool);

fn id_of(task: &Task) -> TaskId {
    (task.key, task.request.op == Op::Flush)
}

pub(crate) struct Shares {
    inner: Box<dyn Disks>,
    /// By the disk's address. A queue with nothing running is removed.
    queues: HashMap<(usize, Kind), Queue>,
    tasks: HashMap<TaskId, (Arc<Disk>, Kind)>,
}

impl Shares {
    pub(crate) fn new(inner: Box<dyn Disks>) -> Self {
        Self { inner, queues: HashMap::new(), tasks: HashMap::new() }
    }

    /// Gives the place of a finished task to the next. Returns whether there was one.
    fn release(&mut self, id: TaskId) -> bool {
        let Some((disk, kind)) = self.tasks.remove(&id) else { return false };
        disk.remove_load(kind.load());
        let key: (usize, Kind) = (Arc::as_ptr(&disk).addr(), kind);
        let Some(queue) = self.queues.get_mut(&key) else { return false };
        if let Some(next) = queue.waiting.pop_front() {
            self.inner.start(next);
            return true;
        }
        queue.running -= 1;
        if queue.running == 0 {
            self.queues.remove(&key);
        }
        false
    }
}

impl Disks for Shares {
    fn start(&mut self, task: Task) {
        let Some(disk) = task.store.disk(&task.request).cloned() else {
            return self.inner.start(task);
        };
        let kind: Kind = Kind::of(&task);
        let queue: &mut Queue = self.queues.entry((Arc::as_ptr(&disk).addr(), kind)).or_default();
        disk.add_load(kind.load());
        self.tasks.insert(id_of(&task), (disk, kind));
        if queue.running < kind.most_running() {
            queue.running += 1;
            self.inner.start(task);
        } else {
            queue.waiting.push_back(task);
        }
    }

    fn poll(&mut self, finished: &mut Vec<Finished>) {
        loop {
            let known: usize = finished.len();
            self.inner.poll(finished);
            let mut has_started: bool = false;
            for (task, _) in &finished[known..] {
                has_started |= self.release(id_of(task));
            }
            if !has_started {
                return;
            }
        }
    }

    fn fds(&self) -> [Option<BorrowedFd<'_>>; 2] {
        self.inner.fds()
    }
}
