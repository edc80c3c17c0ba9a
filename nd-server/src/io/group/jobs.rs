//! A request's way through a group: an optional flush, its own work, and another optional flush.

use super::Units;
use super::backlog::Backing;
use crate::io::disks::{Disks, Inquiry, Task};
use crate::io::event::Event;
use crate::model::message::{Grant, HandleId, Owner};
use nd_base::{Errno, Op, Refusal, Request};
use nd_proto::extended::MAX_TRANSFER;
use nd_sys::Buffer;
use std::time::Instant;
use store::Direct;

#[derive(Debug)]
pub(super) struct Job {
    slot: usize,
    tag: u64,
    began_at: Instant,
    /// As the door gave it.
    request: Request,
    /// What is still to do. Each step takes itself off.
    rest: Request,
    inquiry: Option<Inquiry>,
    buffer: Option<Buffer>,
    /// What its buffer is counted against.
    backing: Option<Backing>,
}

/// Whether the next step of `rest` is a flush, which is then taken off it.
fn take_flush(rest: &mut Request) -> bool {
    if rest.preflush {
        rest.preflush = false;
        return true;
    }
    if rest.length == 0 && rest.fua {
        rest.fua = false;
        return true;
    }
    false
}

impl Units {
    /// Carries out a read at once into `parts`, which have its length, if it is allowed and needs no wait.
    /// Otherwise `submit` it, which also says what is wrong with it.
    pub fn read_at_once(&mut self, id: HandleId, request: &Request, parts: [&mut [u8]; 2]) -> bool {
        let room: usize = parts[0].len() + parts[1].len();
        self.try_cached_read(id, request, room, |direct, now| {
            direct.read_without_waiting(now, parts)
        })
    }

    /// Whether `request` is a read that is allowed, and that [`Units::try_cached_read`] may give to a call that can wait.
    pub(crate) fn is_in_memory(&self, id: HandleId, request: &Request) -> bool {
        let direct = self.direct_read(id, request, MAX_TRANSFER as usize);
        direct.is_some_and(|direct| direct.is_in_memory(self.now, request.length))
    }

    /// Some if `request` is a read that is allowed, fits `room` bytes and is one piece of a file.
    fn direct_read(&self, id: HandleId, request: &Request, room: usize) -> Option<Direct<'_>> {
        if !self.state.serving || request.op != Op::Read {
            return None;
        }
        let handle = self.peek(id)?;
        let checked: Request =
            handle.check(request, room).ok().filter(|checked| !checked.preflush)?;
        handle.grant.as_ref()?.store.direct(&checked)
    }

    /// Calls `read` if `request` is a read that is allowed, fits `room` bytes and is one piece of a file.
    /// Returns whether that has carried it out.
    pub(crate) fn try_cached_read(
        &mut self,
        id: HandleId,
        request: &Request,
        room: usize,
        read: impl FnOnce(Direct<'_>, Instant) -> bool,
    ) -> bool {
        let direct = self.direct_read(id, request, room);
        let is_done: bool = direct.is_some_and(|direct| read(direct, self.now));
        if is_done && let Some(handle) = self.handle(id) {
            handle.count(request, Ok(()));
        }
        is_done
    }

    /// Checks and starts a request. A read's or write's data is at the start of `buffer`. [`Event::Done`] follows.
    pub fn submit(&mut self, id: HandleId, tag: u64, request: Request, mut buffer: Option<Buffer>) {
        // An RDMA peer may be able to write the buffer, so it goes to the kernel whole, and never as a slice.
        let is_done: bool = buffer.as_mut().is_some_and(|buffer| {
            self.try_cached_read(id, &request, buffer.size(), |direct, now| {
                direct.fill_without_waiting(now, buffer, request.length)
            })
        });
        if is_done && let Some(handle) = self.handle(id) {
            let owner = handle.owner;
            return self.tell(
                owner,
                Event::Done { token: owner.token, tag, request, buffer, result: Ok(()) },
            );
        }
        self.begin(id, tag, request, None, buffer);
    }

    /// As `submit`, for a question about the range of a read. The range may be longer than the buffer.
    pub fn inquire(
        &mut self,
        id: HandleId,
        tag: u64,
        range: Request,
        inquiry: Inquiry,
        buffer: Buffer,
    ) {
        self.begin(
            id,
            tag,
            Request::new(Op::Read, range.offset, range.length),
            Some(inquiry),
            Some(buffer),
        );
    }

    fn begin(
        &mut self,
        id: HandleId,
        tag: u64,
        request: Request,
        inquiry: Option<Inquiry>,
        buffer: Option<Buffer>,
    ) {
        let Some(handle) = self.handle(id) else {
            let done = Event::Done {
                token: u64::MAX,
                tag,
                request,
                buffer,
                result: Err(Refusal::REVOKED),
            };
            return self.tell(Owner { door: self.door, token: u64::MAX }, done);
        };
        handle.jobs += 1;
        let room =
            if inquiry.is_some() { usize::MAX } else { buffer.as_ref().map_or(0, Buffer::size) };
        let checked = handle.check(&request, room);
        let backing: Option<Backing> = match (&handle.grant, &buffer) {
            (Some(grant), Some(_)) if checked.is_ok() => Some(Backing::of(&grant.store, &request)),
            _ => None,
        };
        if let Some(backing) = backing {
            self.backlogs.add(backing);
        }
        let key = self.jobs.insert(Job {
            slot: id.slot,
            tag,
            began_at: self.now,
            request,
            rest: checked.unwrap_or(request),
            inquiry,
            buffer,
            backing,
        });
        match checked {
            Err(errno) => self.finish(key, Err(errno)),
            Ok(_) if self.state.serving => self.advance(key),
            Ok(_) => self.parked.push_back(key),
        }
    }

    /// Fails the parked jobs whose handles have ended, and starts the others if the server is on.
    pub(super) fn review_parked(&mut self) {
        for _ in 0..self.parked.len() {
            let Some(key) = self.parked.pop_front() else { break };
            match self.jobs.get(key).and_then(|job| self.handles.get(job.slot)) {
                Some(handle) if handle.has_ended => self.finish(key, Err(Refusal::REVOKED)),
                _ if self.state.serving => self.advance(key),
                _ => self.parked.push_back(key),
            }
        }
        self.release_stopping();
    }

    fn release_stopping(&mut self) {
        if self.state.serving || self.jobs.len() == self.parked.len() {
            self.stopping.clear();
        }
    }

    fn advance(&mut self, key: usize) {
        let Some(job) = self.jobs.get_mut(key) else { return };
        let slot: usize = job.slot;
        let rest: &mut Request = &mut job.rest;
        let Some(handle) = self.handles.get_mut(slot) else { return };
        if take_flush(rest) {
            handle.awaiting_flush.push(key);
            self.start_flush(slot);
        } else if let Some(grant) = handle.grant.as_ref().filter(|_| rest.length > 0) {
            let request = Request { fua: false, length: std::mem::take(&mut rest.length), ..*rest };
            self.disks.start(Task {
                key,
                store: grant.store.clone(),
                request,
                inquiry: job.inquiry,
                buffer: job.buffer.take(),
            });
            self.has_new_tasks = true;
        } else {
            self.finish(key, Ok(()));
        }
    }

    /// A handle has one flush running at a time: of two at once, Linux would tell only one of a failure.
    fn start_flush(&mut self, slot: usize) {
        let Some(handle) = self.handles.get_mut(slot).filter(|handle| handle.flushing.is_empty())
        else {
            return;
        };
        if let Some(store) =
            handle.flush_through.as_ref().filter(|_| !handle.awaiting_flush.is_empty())
        {
            std::mem::swap(&mut handle.flushing, &mut handle.awaiting_flush);
            self.disks.start(Task {
                key: slot,
                store: store.clone(),
                request: Request::FLUSH,
                inquiry: None,
                buffer: None,
            });
            self.has_new_tasks = true;
        }
    }

    /// Sets going what has been submitted, and moves on the jobs whose steps have ended.
    pub fn poll_disks(&mut self, now: Instant) {
        let mut finished = std::mem::take(&mut self.finished);
        self.has_new_tasks = false;
        self.disks.poll(&mut finished);

        for (task, result) in finished.drain(..) {
            let slot = match self.jobs.get(task.key) {
                Some(job) if task.request.op != Op::Flush => job.slot,
                _ => task.key,
            };
            if let Err(errno) = result
                && !task.request.is_command()
                && !matches!(errno, Errno::EREMOTE | Errno::ESTALE)
            {
                self.report_failure(now, slot, &task.request, errno);
            }
            // A disk's own ENOTCONN must not pass for a revocation, which clients retry.
            let result =
                result.map_err(|errno| if errno == Refusal::REVOKED { Errno::EIO } else { errno });
            if task.request.op == Op::Flush {
                self.on_flushed(slot, result);
            } else if let Some(job) = self.jobs.get_mut(task.key) {
                job.buffer = task.buffer;
                self.step_ended(task.key, result);
            }
        }
        self.finished = finished;
        self.release_stopping();
    }

    fn report_failure(&mut self, now: Instant, slot: usize, request: &Request, errno: Errno) {
        if let Some(grant) = self.handles.get(slot).and_then(|handle| handle.grant.as_ref()) {
            let Grant { client, target: unit, .. } = grant;
            let Request { op, offset, .. } = request;
            self.failures.warn(
                now,
                format_args!(
                    "the disk under {client}'s {unit} failed: {op:?} at byte {offset}: {}",
                    errno.desc()
                ),
            );
        }
    }

    fn on_flushed(&mut self, slot: usize, result: Result<(), Errno>) {
        let Some(handle) = self.handles.get_mut(slot) else { return };
        handle.flush_error = handle.flush_error.or(result.err());
        handle.flush_count = handle.flush_through.as_ref().and_then(|store| store.flush_count());
        let result = handle.flush_error.map_or(Ok(()), Err);
        while let Some(key) =
            self.handles.get(slot).and_then(|handle| handle.flushing.last().copied())
        {
            // It leaves the list only afterwards, so that its next step cannot start a flush that mixes with this one.
            self.step_ended(key, result);
            if let Some(handle) = self.handles.get_mut(slot) {
                handle.flushing.pop();
            }
        }
        self.start_flush(slot);
    }

    fn step_ended(&mut self, key: usize, result: Result<(), Errno>) {
        if result.is_ok() { self.advance(key) } else { self.finish(key, result) }
    }

    fn finish(&mut self, key: usize, result: Result<(), Errno>) {
        let Some(Job { slot, tag, began_at, request, inquiry, buffer, backing, .. }) =
            self.jobs.try_remove(key)
        else {
            return;
        };
        if let Some(backing) = backing {
            self.backlogs.remove(backing);
        }
        let Some(handle) = self.handles.get_mut(slot) else { return };
        handle.jobs -= 1;
        if inquiry.is_none() || result.is_err() {
            handle.count(&request, result);
            handle.counters.disk_us +=
                self.now.saturating_duration_since(began_at).as_micros() as u64;
        }
        let owner = handle.owner;
        let result = result.map_err(|errno| handle.error_for(errno));
        self.tell(owner, Event::Done { token: owner.token, tag, request, buffer, result });
        self.retire_if_drained(slot);
    }
}
