//! A coordinator's maintenance: it heals legs, unmarks the regions that all of them have, and renews a reader's lease.

use super::history::Revision;
use super::map::Map;
use super::record::Header;
use super::{Job, LEASE, Mirror, Phase};
use crate::round::{LegSet, Slot};
use crate::words::Reader;
use crate::{Command, Context};
use nd_base::{Errno, Request, Role};
use std::time::{Duration, Instant};

/// A region stays marked for one or two of these after its last write, so that further writes need not mark it again.
const COOLING: Duration = Duration::from_secs(10);
/// The time between the stores that record how far healing has got.
const PROGRESS: Duration = Duration::from_secs(1);
/// A close waits this long for healing to end.
const CLOSING: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(50);

/// A record on its way to the legs. The current ones get it first, so that no other holds a view that they lack.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Storing {
    /// The legs that it is being sent to.
    now: LegSet,
    /// The legs that get it next.
    then: LegSet,
    /// When to send it again to a leg on which a reader's lease was in the way.
    retry_at: Option<Instant>,
}

/// When the next maintenance is due, and what the flush that is under way was begun for.
pub(super) struct Timers {
    /// When regions are next unmarked.
    cool_at: Instant,
    next_job_at: Instant,
    close_by: Option<Instant>,
    /// Whether the resync had finished when the flush began.
    was_finished: bool,
    /// Whether the flush is the one that closes the pool.
    is_last: bool,
    /// The regions in which the legs may have differed when the flush began.
    unfinished: Box<Map>,
}

impl Timers {
    pub fn new(now: Instant) -> Self {
        Self {
            cool_at: now,
            next_job_at: now,
            close_by: None,
            was_finished: false,
            is_last: false,
            unfinished: Box::default(),
        }
    }

    pub fn restart(&mut self, now: Instant) {
        self.cool_at = now + COOLING;
        self.next_job_at = now;
    }

    pub fn begin_closing(&mut self, now: Instant) {
        self.close_by.get_or_insert(now + CLOSING);
    }

    pub fn is_closing(&self) -> bool {
        self.close_by.is_some()
    }
}

impl Mirror {
    pub(super) fn begin_storing(&mut self) {
        self.record.emit(self.round.payload());
        self.storing =
            Storing { now: self.current, then: self.active.without(self.current), retry_at: None };
        self.round.start(Command::Store.request(), self.current);
    }

    /// Whether every active leg has the record. A leg that fails starts a view change instead.
    pub(super) fn has_stored(&mut self, context: &mut Context) -> bool {
        let slots = self.round.slots();
        let delayed = LegSet::of(|leg| slots[leg] == Slot::Error(Errno::EAGAIN));
        if self.round.outcome().is_none() {
            return false;
        }
        if self.round.failed() != delayed {
            self.exclude(context, self.round.failed().without(delayed));
            return false;
        }
        if delayed.is_empty() {
            self.storing.now = std::mem::take(&mut self.storing.then);
        } else {
            let retry_at: Instant = *self.storing.retry_at.get_or_insert(context.now + RETRY);
            if context.now < retry_at {
                return false;
            }
            self.storing.now = delayed;
        }
        self.storing.retry_at = None;
        self.round.start(Command::Store.request(), self.storing.now);
        self.storing.now.is_empty()
    }

    pub(super) fn plan_resync(&mut self) {
        if self.active.count() > 1 {
            self.resync.add(|todo| todo.add(&self.recent));
            if self.active != self.current && !self.must_reconcile {
                self.resync.add(|todo| todo.add(&self.record.missed));
            }
        }
    }

    pub(super) fn maintain(&mut self, context: &mut Context, job: Job) {
        let view = *self.view();
        let failed: LegSet = self.round.failed();
        for request in self.traffic.suspect.drain(..) {
            if self.active.count() > 1 {
                self.resync.add(|todo| todo.mark(view.regions(&request)));
            }
        }
        match job {
            Job::None if self.access.writes() => self.begin_job(context.now),
            Job::None => self.renew_lease_if_due(context.now),
            Job::Committing if self.has_stored(context) => self.on_committed(context),
            Job::Committing => {}
            _ if self.round.outcome().is_none() => {}
            Job::Leasing { asked_at } => self.on_leased(context.now, asked_at),
            // With no good leg to go on with, a client hears of it from its own requests. A server opens the leg
            // anew instead, since an open whose flush has failed fails every later one.
            Job::Flushing
                if self.role == Role::Pooled
                    && self.current.without(failed).is_empty()
                    && !self.must_reconcile =>
            {
                self.timers.next_job_at = context.now + COOLING;
                self.phase = Phase::Serving(Job::None);
                if self.timers.is_last && self.leadership.term.is_some() {
                    self.leadership.term = None;
                    self.phase = Phase::Closed;
                }
            }
            _ if !failed.is_empty() => self.exclude(context, failed),
            Job::Digesting => {
                self.resync.on_digests(&view, &self.round, self.active, self.current);
                // A healing leg may have it marked, from before it failed or by a copy, until we unmark it.
                if let Some(region) = self.resync.region() {
                    self.recent.mark(region..=region);
                }
                self.phase = Phase::Serving(Job::None);
            }
            Job::Flushing if self.must_reconcile => {
                self.must_reconcile = false;
                self.phase = Phase::Serving(Job::None);
                if self.active != self.current {
                    self.resync.add(|todo| todo.add(&self.record.missed));
                }
            }
            Job::Flushing => {
                let legs = LegSet::of(|leg| {
                    self.active.has(leg) && self.records[leg].header.history.is_kept()
                });
                self.round.start(Command::Checkpoint.request(), legs);
                self.phase = Phase::Serving(Job::Checkpointing);
            }
            Job::Checkpointing => {
                self.note_checkpoints();
                self.begin_commit();
            }
        }
        self.resync.advance(context.now, &mut self.members, &self.traffic);
    }

    fn renew_lease_if_due(&mut self, now: Instant) {
        let is_due = self.traffic.lease_until.is_none_or(|until| now + LEASE / 2 >= until);
        if is_due && now >= self.timers.next_job_at && self.traffic.wants_lease {
            self.traffic.wants_lease = false;
            self.round.start(Command::Lease.request(), self.needed);
            self.phase = Phase::Serving(Job::Leasing { asked_at: now });
        }
    }

    fn on_leased(&mut self, now: Instant, asked_at: Instant) {
        let has_moved_on = |leg: usize| {
            let epoch = self.records[leg].header.view.epoch;
            self.round.reply(leg).map(Reader::new).is_some_and(|mut fields| {
                [fields.word(), fields.word()] != [epoch.term, epoch.step]
            })
        };
        if self.needed.iter().any(has_moved_on) {
            self.begin_view_change(now);
            return;
        }
        if self.round.failed().is_empty() {
            self.traffic.lease_until = Some(asked_at + LEASE);
        } else {
            self.timers.next_job_at = now + RETRY;
        }
        self.phase = Phase::Serving(Job::None);
    }

    fn begin_job(&mut self, now: Instant) {
        if !self.resync.is_between_windows() {
            return;
        }
        let window = if self.resync.has_work() {
            self.resync.next_window(&self.record.header.view)
        } else {
            None
        };
        let timers = &mut self.timers;
        let is_healing = self.active != self.current;
        let is_last = !self.must_reconcile
            && timers.close_by.is_some_and(|by| window.is_none() || now >= by)
            && self.traffic.is_empty();
        let cools = now >= timers.cool_at && !self.must_reconcile;
        let is_due = match window {
            _ if self.must_reconcile => window.is_none(),
            None if is_healing && self.resync.is_finished() => now + PROGRESS >= timers.next_job_at,
            _ => now >= timers.next_job_at && (cools || (is_healing && window.is_some())),
        };
        if is_last || is_due {
            timers.is_last = is_last;
            timers.was_finished = self.resync.is_finished();
            timers.next_job_at = now + PROGRESS;
            timers.unfinished.clear();
            self.resync.unfinished(&mut timers.unfinished);
            // Writes to regions that stay marked need a checkpoint too.
            let was_written = cools && !self.hot.is_empty();
            self.choose_cooled(now, is_last, cools);
            let has_news = was_written || !self.record.recent.is_empty();
            if is_last || is_healing || self.must_reconcile || has_news {
                self.round.start(Request::FLUSH, self.active);
                self.phase = Phase::Serving(Job::Flushing);
                return;
            }
        }
        if let Some(window) = window {
            self.round.start(Command::Digest { window }.request(), self.active);
            self.phase = Phase::Serving(Job::Digesting);
        }
    }

    /// Puts in the record the regions that the next flush may make the same on every active leg.
    fn choose_cooled(&mut self, now: Instant, is_last: bool, cools: bool) {
        self.record.recent.clear();
        if is_last {
            self.hot.clear();
        }
        if is_last || cools {
            self.record.recent.add(&self.recent);
            self.record.recent.remove(&self.hot);
            self.hot.clear();
            let view = self.record.header.view;
            for change in self.traffic.changes() {
                self.hot.mark(view.regions(change));
            }
            self.timers.cool_at = now + COOLING;
            self.resync.retry_stuck();
        }
    }

    /// Notes each leg's new revision, so that the store which unmarks a region names revisions that came after its last
    /// write.
    fn note_checkpoints(&mut self) {
        let Header { view, seen, .. } = &mut self.record.header;
        for leg in self.active.iter() {
            if let Some(reply) = self.round.reply(leg) {
                let revision = Revision::read(&mut Reader::new(reply));
                seen.note(view, self.records[leg].header.leg, revision);
            }
        }
    }

    /// Stores what the flush of every active leg has achieved.
    fn begin_commit(&mut self) {
        let ids = self.ids_of(self.active);
        let record = &mut *self.record;
        let unfinished = &mut *self.timers.unfinished;
        self.resync.unfinished(unfinished);
        record.recent.remove(unfinished);
        record.recent.remove(&self.hot);
        let header = &mut record.header;
        let is_healing = self.active != self.current;
        if header.view.entries().all(|entry| ids.contains(&entry.leg)) {
            record.missed.keep(unfinished);
        } else {
            record.missed.add(&record.recent);
        }
        header.left = if is_healing {
            (unfinished.count() * header.view.region_size()).min(header.view.size)
        } else {
            0
        };
        if is_healing && self.timers.was_finished && unfinished.is_empty() {
            for entry in header.view.seats.iter_mut().flatten() {
                entry.is_current = ids.contains(&entry.leg);
            }
            self.leadership.step += 1;
            header.view.epoch.step = self.leadership.step;
        }
        // Any leg that hears of the close may be opened by another.
        header.is_attached = !self.timers.is_last;
        if self.timers.is_last {
            self.leadership.term = None;
        }
        self.begin_storing();
        self.phase = Phase::Serving(Job::Committing);
    }

    fn on_committed(&mut self, context: &Context) {
        self.recent.remove(&self.record.recent);
        self.current = LegSet::of(|leg| {
            self.active.has(leg) && self.view().is_current(self.records[leg].header.leg)
        });
        self.leadership.stable_legs = self.ids_of(self.current);
        self.report_changes(context);
        self.phase = if self.timers.is_last { Phase::Closed } else { Phase::Serving(Job::None) };
    }
}
