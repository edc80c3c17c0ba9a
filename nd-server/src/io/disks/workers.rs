//! Blocking calls on threads, which are made when needed and end when idle.
//!
//! Writes that would wait for each other anyway go to one thread in batches, which cost one wake-up each way.

use super::{Disks, Finished, Task};
use nd_base::{Errno, Op};
use nd_sys::Waker;
use std::collections::VecDeque;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::{io, thread, time::Duration};

const MAX_THREADS: usize = 512;
/// So that a stuck disk cannot take every thread.
const THREADS_PER_STORE: usize = 8;
const IDLE_LIMIT: Duration = Duration::from_secs(10);
/// A batch ends at either of these, so that its client can send more while the next one runs.
const BATCH_TASKS: usize = 16;
const BATCH_BYTES: u32 = 512 << 10;

/// Which tasks compete for threads: those of one store that are batched, or its others.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Lane {
    /// Its address.
    store: usize,
    is_batched: bool,
}

#[derive(Default)]
struct Queues {
    waiting: VecDeque<(Lane, Task)>,
    /// One for each thread that is at work.
    running: Vec<Lane>,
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
    /// Started since the last `poll`, which hands them to the threads.
    started: Vec<(Lane, Task)>,
    /// The lanes that `poll` has found a thread for.
    woken: Vec<Lane>,
    /// Started and not yet returned. While it is 0, `poll` takes no lock.
    outstanding: usize,
}

impl Lane {
    fn of(task: &Task, is_batched: bool) -> Self {
        Self { store: Arc::as_ptr(&task.store).addr(), is_batched }
    }

    /// Whether it may have another thread, beside those in `others`.
    fn has_room<'a>(self, others: impl IntoIterator<Item = &'a Self>) -> bool {
        let most: usize = if self.is_batched { 1 } else { THREADS_PER_STORE };
        others.into_iter().filter(|other| **other == self).count() < most
    }
}

impl Queues {
    /// Moves the next task, or batch of tasks, to `tasks`.
    fn take_next(&mut self, tasks: &mut Vec<Finished>) -> Option<Lane> {
        let mut index: usize =
            self.waiting.iter().position(|(lane, _)| lane.has_room(&self.running))?;
        let lane: Lane = self.waiting[index].0;
        let most: usize = if lane.is_batched { BATCH_TASKS } else { 1 };
        let mut bytes: u32 = 0;
        while index < self.waiting.len() && tasks.len() < most && bytes < BATCH_BYTES {
            if self.waiting[index].0 != lane {
                index += 1;
            } else if let Some((_, task)) = self.waiting.remove(index) {
                bytes = bytes.saturating_add(task.request.length);
                tasks.push((task, Ok(())));
            }
        }
        self.running.push(lane);
        Some(lane)
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Queues> {
        nd_sys::lock(&self.queues)
    }

    fn finish(&self, queues: &mut Queues, finished: impl IntoIterator<Item = Finished>) {
        if queues.finished.is_empty() {
            self.waker.wake();
        }
        queues.finished.extend(finished);
    }

    fn work(&self) {
        let mut tasks: Vec<Finished> = Vec::with_capacity(BATCH_TASKS);
        let mut queues = self.lock();
        let mut has_idled = false;
        loop {
            if let Some(lane) = queues.take_next(&mut tasks) {
                drop(queues);
                for (task, result) in &mut tasks {
                    *result = task.perform();
                }
                queues = self.lock();
                if let Some(index) = queues.running.iter().position(|other| *other == lane) {
                    queues.running.swap_remove(index);
                }
                self.finish(&mut queues, tasks.drain(..));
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
            started: Vec::new(),
            woken: Vec::new(),
            outstanding: 0,
        })
    }

    /// As `start`, for a write that would wait for its store's other writes.
    pub(super) fn start_in_batch(&mut self, task: Task) {
        self.outstanding += 1;
        self.started.push((Lane::of(&task, true), task));
    }

    /// Queues what has been started, and makes sure that there are threads for it. Returns how many are to be woken.
    fn hand_over(&mut self) -> usize {
        let mut queues = self.shared.lock();
        self.woken.clear();
        for (lane, task) in self.started.drain(..) {
            if lane.has_room(queues.running.iter().chain(&self.woken)) {
                self.woken.push(lane);
                let runnable =
                    queues.waiting.iter().filter(|(other, _)| *other != lane || !lane.is_batched);
                let runnable = runnable.filter(|(other, _)| other.has_room(&queues.running));
                let all_have_work: bool = queues.running.len() + runnable.count() >= queues.threads;
                if all_have_work && queues.threads < MAX_THREADS {
                    let shared: Arc<Shared> = self.shared.clone();
                    let builder = thread::Builder::new().name("disk".into()).stack_size(256 << 10);
                    queues.threads += usize::from(builder.spawn(move || shared.work()).is_ok());
                }
            }
            if queues.threads == 0 {
                self.shared.finish(&mut queues, [(task, Err(Errno::ENOMEM))]);
            } else {
                queues.waiting.push_back((lane, task));
            }
        }
        self.woken.len()
    }
}

impl Disks for Workers {
    fn start(&mut self, mut task: Task) {
        if task.request.op == Op::Write && task.store.serialises_writes() {
            return self.start_in_batch(task);
        }
        self.outstanding += 1;
        if task.inquiry.is_none() && task.store.is_asynchronous(&task.request) {
            let store = task.store.clone();
            let request = task.request;
            let buffer = task.buffer.take();
            let shared: Arc<Shared> = self.shared.clone();
            let done = move |buffer, result| {
                shared.finish(&mut shared.lock(), [(Task { buffer, ..task }, result)])
            };
            return store.begin(&request, buffer, Box::new(done));
        }
        self.started.push((Lane::of(&task, false), task));
    }

    fn poll(&mut self, finished: &mut Vec<Finished>) {
        if !self.started.is_empty() {
            for _ in 0..self.hand_over() {
                self.shared.has_work.notify_one();
            }
        }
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
