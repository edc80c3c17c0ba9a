//! Blocking calls on threads, which are made when needed and end when idle.

use super::{Disks, Finished, Task};
use nd_base::Errno;
use nd_sys::Waker;
use std::collections::VecDeque;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::{io, thread, time::Duration};

const MAX_THREADS: usize = 512;
/// So that a stuck disk cannot take every thread.
const THREADS_PER_STORE: usize = 8;
const IDLE_LIMIT: Duration = Duration::from_secs(10);

#[derive(Default)]
struct Queues {
    waiting: VecDeque<Task>,
    /// The address of each running task's store.
    running: Vec<usize>,
    finished: Vec<Finished>,
    threads: usize,
}

struct Shared {
    queues: Mutex<Queues>,
    has_work: Condvar,
    waker: Waker,
}

/// [`Disks`] on threads, which are made when needed and end when idle.
pub struct Workers {
    shared: Arc<Shared>,
    /// Started and not yet returned. While it is 0, `poll` takes no lock.
    outstanding: usize,
}

fn store_of(task: &Task) -> usize {
    Arc::as_ptr(&task.store).addr()
}

impl Queues {
    fn may_run(&self, task: &Task) -> bool {
        self.running.iter().filter(|store| **store == store_of(task)).count() < THREADS_PER_STORE
    }

    fn take_next(&mut self) -> Option<Task> {
        let task = self.waiting.remove(self.waiting.iter().position(|task| self.may_run(task))?)?;
        self.running.push(store_of(&task));
        Some(task)
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Queues> {
        nd_sys::lock(&self.queues)
    }

    fn finish(&self, queues: &mut Queues, finished: Finished) {
        if queues.finished.is_empty() {
            self.waker.wake();
        }
        queues.finished.push(finished);
    }

    fn work(&self) {
        let mut queues = self.lock();
        let mut has_idled = false;
        loop {
            if let Some(mut task) = queues.take_next() {
                drop(queues);
                let result = task.perform();
                queues = self.lock();
                if let Some(index) =
                    queues.running.iter().position(|store| *store == store_of(&task))
                {
                    queues.running.swap_remove(index);
                }
                self.finish(&mut queues, (task, result));
                has_idled = false;
            } else if has_idled {
                queues.threads -= 1;
                return;
            } else {
                let (guard, wait) = self
                    .has_work
                    .wait_timeout(queues, IDLE_LIMIT)
                    .unwrap_or_else(PoisonError::into_inner);
                queues = guard;
                has_idled = wait.timed_out();
            }
        }
    }
}

impl Workers {
    /// Starts with no thread.
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            shared: Arc::new(Shared {
                queues: Mutex::default(),
                has_work: Condvar::new(),
                waker: Waker::new()?,
            }),
            outstanding: 0,
        })
    }
}

impl Disks for Workers {
    fn start(&mut self, mut task: Task) {
        self.outstanding += 1;
        if task.inquiry.is_none() && task.store.is_asynchronous(&task.request) {
            let store = task.store.clone();
            let request = task.request;
            let buffer = task.buffer.take();
            let shared: Arc<Shared> = self.shared.clone();
            let done = move |buffer, result| {
                shared.finish(&mut shared.lock(), (Task { buffer, ..task }, result))
            };
            return store.begin(&request, buffer, Box::new(done));
        }
        let mut queues = self.shared.lock();
        let all_have_work = queues.running.len() + queues.waiting.len() >= queues.threads;
        if all_have_work && queues.threads < MAX_THREADS && queues.may_run(&task) {
            let shared = self.shared.clone();
            let spawned = thread::Builder::new()
                .name("disk".into())
                .stack_size(256 << 10)
                .spawn(move || shared.work());
            queues.threads += usize::from(spawned.is_ok());
        }
        if queues.threads == 0 {
            return self.shared.finish(&mut queues, (task, Err(Errno::ENOMEM)));
        }
        queues.waiting.push_back(task);
        self.shared.has_work.notify_one();
    }

    fn poll(&mut self, finished: &mut Vec<Finished>) {
        if self.outstanding > 0 {
            let mut queues = self.shared.lock();
            if !queues.finished.is_empty() {
                self.shared.waker.clear();
                self.outstanding -= queues.finished.len();
                finished.append(&mut queues.finished);
            }
        }
    }

    fn fds(&self) -> [Option<BorrowedFd<'_>>; 2] {
        [Some(self.shared.waker.as_fd()), None]
    }
}
