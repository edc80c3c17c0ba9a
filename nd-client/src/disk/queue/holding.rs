//! Waiting for room on the server: changes that it has none for are held and tried again, while all else goes on.

use super::{Job, Queue};
use crate::disk::journal::{Replay, Serial};
use nd_base::{Errno, Op, Request};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Room {
    /// Nothing has shown that the server lacks room for the job.
    Available,
    /// The job is held, and not among those to be sent.
    Held,
    /// It was held, and is being tried again.
    Retrying,
}

#[derive(Debug, Default)]
pub struct Holding {
    /// Otherwise a lack of room is an error like any other.
    pub is_enabled: bool,
    /// A flush has failed, so the server may have dropped what it had acknowledged. It takes a new session, and the
    /// replay that comes with it, before another flush can cover those writes.
    pub needs_new_session: bool,
    /// A replay has found no room. Nothing may be read until another has succeeded.
    pub(super) is_replay_held: bool,
    /// From the first hold until nothing is held or being tried again.
    is_waiting: bool,
}

impl Holding {
    fn holds(&self, result: Result<(), Errno>) -> bool {
        self.is_enabled && matches!(result, Err(Errno::ENOSPC | Errno::EDQUOT))
    }

    /// Whether a replayed change with this result is to be tried again.
    pub(super) fn holds_replay(&mut self, result: Result<(), Errno>) -> bool {
        let is_held: bool = self.holds(result);
        self.is_replay_held |= is_held;
        self.is_waiting |= is_held;
        is_held
    }

    pub(super) fn on_new_session(&mut self) {
        self.needs_new_session = false;
        self.is_replay_held = false;
    }
}

impl Queue {
    pub fn waits_for_room(&mut self) -> bool {
        if self.holding.is_waiting && self.replay.is_none() {
            self.holding.is_waiting = self.jobs.iter().any(|(_, job)| job.room != Room::Available);
        }
        self.holding.is_waiting
    }

    /// Tries the oldest of what is held. The rest follows if that succeeds.
    pub fn try_for_room(&mut self) {
        if self.holding.is_replay_held {
            if self.pieces.is_empty() {
                self.holding.is_replay_held = false;
                self.replay = Some(Replay::default());
            }
            return;
        }
        let held = self.jobs.iter().filter(|(_, job)| job.room == Room::Held);
        let Some(oldest) = held.map(|(_, job)| job.number).min() else { return };
        // A write also fails when the server's own flush of it does, which only a flush of ours shows.
        if self.flushes == 0 {
            self.add(None, Request::FLUSH, Serial::default());
        }
        self.release(|job| job.number == oldest || job.request.op == Op::Flush);
    }

    /// Whether a change must wait because it would pass an earlier one to the same bytes.
    pub(super) fn follows_held_change(&self, key: usize) -> bool {
        let job: &Job = &self.jobs[key];
        if !self.holding.is_waiting || job.sent != 0 || !job.request.op.changes_data() {
            return false;
        }
        self.jobs.iter().any(|(_, held)| {
            held.room == Room::Held
                && held.number < job.number
                && held.request.overlaps(&job.request)
        })
    }

    pub(super) fn hold(&mut self, key: usize) {
        self.jobs[key].restart();
        self.jobs[key].room = Room::Held;
        self.holding.is_waiting = true;
    }

    /// For a job that has all of its answers. Returns whether it is held, and so not finished.
    pub(super) fn hold_for_room(&mut self, key: usize) -> bool {
        let Job { request, result, room, .. } = self.jobs[key];
        let is_held: bool = match request.op {
            Op::Read => false,
            Op::Flush => {
                self.holding.needs_new_session |= self.holding.holds(result);
                self.holding.needs_new_session
            }
            _ => self.holding.holds(result),
        };
        if is_held {
            self.hold(key);
        } else if room == Room::Retrying && request.op.changes_data() {
            self.release(|job| job.request.op.changes_data());
        }
        is_held
    }

    fn release(&mut self, is_chosen: impl Fn(&Job) -> bool) {
        for (key, job) in &mut self.jobs {
            if job.room == Room::Held && is_chosen(job) {
                job.room = Room::Retrying;
                self.unsent.push_back(key);
            }
        }
        self.sort_unsent();
    }
}
