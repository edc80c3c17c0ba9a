//! What a coordinator does beside the traffic: it heals, unmarks what all the legs have, and renews a reader's lease.

use super::history::Revision;
use super::map::Map;
use super::record::Header;
use super::{Chore, LEASE, Mirror, Phase};
use crate::legs::{LegSet, Slot};
use crate::words::Reader;
use crate::{Command, Context};
use nd_base::{Errno, Request, Role};
use std::time::{Duration, Instant};

/// A region stays marked for one or two of these after its last write, so that the next costs nothing.
const COOLING: Duration = Duration::from_secs(10);
/// Between the stores that record how far healing has got.
const PROGRESS: Duration = Duration::from_secs(1);
/// A close waits this long for healing to end.
const CLOSING: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(50);

/// A record on its way to the legs. The current ones get it first, so that no other holds a view that they lack.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Storing {
    now: LegSet,
    then: LegSet,
    /// A reader's lease is in the way.
    retry_at: Option<Instant>,
}

pub(super) struct Timers {
    cool_at: Instant,
    settle_at: Instant,
    close_by: Option<Instant>,
    /// What the flush that is under way was begun for.
    was_finished: bool,
    is_last: bool,
    /// What the legs may have lacked when it began.
    unfinished: Box<Map>,
}

impl Timers {
    pub fn new(now: Instant) -> Self {
        Self {
            cool_at: now,
            settle_at: now,
            close_by: None,
            was_finished: false,
            is_last: false,
            unfinished: Box::default(),
        }
    }

    pub fn restart(&mut self, now: Instant) {
        (self.cool_at, self.settle_at) = (now + COOLING, now);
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

    /// Whether every active leg has the record. A leg that fails starts a regrouping instead.
    pub(super) fn has_stored(&mut self, context: &mut Context) -> bool {
        let slots = self.round.slots();
        let delayed = LegSet::of(|leg| slots[leg] == Slot::Error(Errno::EAGAIN));
        if self.round.outcome().is_none() {
            return false;
        } else if self.round.failed() != delayed {
            self.shun(context, self.round.failed().without(delayed));
            return false;
        } else if !delayed.is_empty()
            && context.now < *self.storing.retry_at.get_or_insert(context.now + RETRY)
        {
            return false;
        }
        (self.storing.now, self.storing.retry_at) = (
            if delayed.is_empty() { std::mem::take(&mut self.storing.then) } else { delayed },
            None,
        );
        self.round.start(Command::Store.request(), self.storing.now);
        self.storing.now.is_empty()
    }

    pub(super) fn plan_sweep(&mut self) {
        if self.active.count() > 1 {
            self.sweep.add(|todo| todo.add(&self.recent));
            if self.active != self.current && !self.must_reconcile {
                self.sweep.add(|todo| todo.add(&self.record.missed));
            }
        }
    }

    pub(super) fn keep_up(&mut self, context: &mut Context, chore: Chore) {
        let (view, failed) = (*self.view(), self.round.failed());
        for request in self.traffic.doubtful.drain(..).filter(|_| self.active.count() > 1) {
            self.sweep.add(|todo| todo.mark(view.regions(&request)));
        }
        match chore {
            Chore::None if self.access.writes() => self.begin_chore(context.now),
            Chore::None => {
                let is_due =
                    self.traffic.lease_until.is_none_or(|until| context.now + LEASE / 2 >= until);
                if is_due
                    && context.now >= self.timers.settle_at
                    && std::mem::take(&mut self.traffic.wants_lease)
                {
                    self.round.start(Command::Lease.request(), self.needed);
                    self.phase = Phase::Serving(Chore::Leasing { asked_at: context.now });
                }
            }
            Chore::Settling if self.has_stored(context) => self.on_settled(context),
            Chore::Settling => {}
            _ if self.round.outcome().is_none() => {}
            Chore::Leasing { asked_at } => self.on_leased(context.now, asked_at),
            // With no good leg to go on with, a client hears of it from its own requests. A server opens the leg
            // anew instead, since an open whose flush has failed fails every later one.
            Chore::Flushing
                if self.role == Role::Pooled
                    && self.current.without(failed).is_empty()
                    && !self.must_reconcile =>
            {
                (self.phase, self.timers.settle_at) =
                    (Phase::Serving(Chore::None), context.now + COOLING);
                self.tenure
                    .term
                    .take_if(|_| self.timers.is_last)
                    .inspect(|_| self.phase = Phase::Closed);
            }
            _ if !failed.is_empty() => self.shun(context, failed),
            Chore::Digesting => {
                self.sweep.on_digests(&view, &self.round, self.active, self.current);
                // A healing leg may have it marked, from before it failed or by a copy, until we unmark it.
                if let Some(region) = self.sweep.region() {
                    self.recent.mark(region..=region);
                }
                self.phase = Phase::Serving(Chore::None);
            }
            Chore::Flushing if self.must_reconcile => {
                (self.must_reconcile, self.phase) = (false, Phase::Serving(Chore::None));
                if self.active != self.current {
                    self.sweep.add(|todo| todo.add(&self.record.missed));
                }
            }
            Chore::Flushing => {
                let legs = LegSet::of(|leg| {
                    self.active.has(leg) && self.heard[leg].header.history.is_kept()
                });
                self.round.start(Command::Checkpoint.request(), legs);
                self.phase = Phase::Serving(Chore::Checkpointing);
            }
            Chore::Checkpointing => {
                self.note_checkpoints();
                self.begin_settling();
            }
        }
        self.sweep.advance(context.now, &mut self.members, &self.traffic);
    }

    fn on_leased(&mut self, now: Instant, asked_at: Instant) {
        let has_moved_on = |leg: usize| {
            let epoch = self.heard[leg].header.view.epoch;
            self.round.reply(leg).map(Reader::new).is_some_and(|mut fields| {
                [fields.word(), fields.word()] != [epoch.term, epoch.step]
            })
        };
        if self.needed.iter().any(has_moved_on) {
            return self.regroup(now);
        } else if self.round.failed().is_empty() {
            self.traffic.lease_until = Some(asked_at + LEASE);
        } else {
            self.timers.settle_at = now + RETRY;
        }
        self.phase = Phase::Serving(Chore::None);
    }

    fn begin_chore(&mut self, now: Instant) {
        if !self.sweep.is_between_windows() {
            return;
        }
        let window = if self.sweep.has_work() {
            self.sweep.next_window(&self.record.header.view)
        } else {
            None
        };
        let (timers, is_healing) = (&mut self.timers, self.active != self.current);
        let is_last = !self.must_reconcile
            && timers.close_by.is_some_and(|by| window.is_none() || now >= by)
            && self.traffic.is_empty();
        let cools = now >= timers.cool_at && !self.must_reconcile;
        let is_due = match window {
            _ if self.must_reconcile => window.is_none(),
            None if is_healing && self.sweep.is_finished() => now + PROGRESS >= timers.settle_at,
            _ => now >= timers.settle_at && (cools || is_healing && window.is_some()),
        };
        if is_last || is_due {
            (timers.is_last, timers.was_finished, timers.settle_at) =
                (is_last, self.sweep.is_finished(), now + PROGRESS);
            timers.unfinished.clear();
            self.sweep.unfinished(&mut timers.unfinished);
            // Writes to regions that stay marked need a checkpoint too.
            let was_written = cools && !self.hot.is_empty();
            self.choose_cooled(now, is_last, cools);
            let has_news = was_written || !self.record.recent.is_empty();
            if is_last || is_healing || self.must_reconcile || has_news {
                self.round.start(Request::FLUSH, self.active);
                return self.phase = Phase::Serving(Chore::Flushing);
            }
        }
        if let Some(window) = window {
            self.round.start(Command::Digest { window }.request(), self.active);
            self.phase = Phase::Serving(Chore::Digesting);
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
            self.traffic.changes().for_each(|change| self.hot.mark(view.regions(change)));
            self.timers.cool_at = now + COOLING;
            self.sweep.retry_stuck();
        }
    }

    /// The store that unmarks a region thus names, for each leg, a revision that came after the region's last write.
    fn note_checkpoints(&mut self) {
        let Header { view, seen, .. } = &mut self.record.header;
        for leg in self.active.iter() {
            if let Some(reply) = self.round.reply(leg) {
                let revision = Revision::read(&mut Reader::new(reply));
                seen.note(view, self.heard[leg].header.leg, revision);
            }
        }
    }

    /// Every active leg has flushed.
    fn begin_settling(&mut self) {
        let (ids, record, unfinished) =
            (self.ids_of(self.active), &mut *self.record, &mut *self.timers.unfinished);
        self.sweep.unfinished(unfinished);
        record.recent.remove(unfinished);
        record.recent.remove(&self.hot);
        let (header, is_healing) = (&mut record.header, self.active != self.current);
        if header.view.seats().all(|seat| ids.contains(&seat.leg)) {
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
            header
                .view
                .seats
                .iter_mut()
                .flatten()
                .for_each(|seat| seat.is_current = ids.contains(&seat.leg));
            self.tenure.step += 1;
            header.view.epoch.step = self.tenure.step;
        }
        // Any leg that hears of the close may be opened by another.
        header.is_attached = !self.timers.is_last;
        self.tenure.term.take_if(|_| self.timers.is_last);
        self.begin_storing();
        self.phase = Phase::Serving(Chore::Settling);
    }

    fn on_settled(&mut self, context: &Context) {
        self.recent.remove(&self.record.recent);
        self.current = LegSet::of(|leg| {
            self.active.has(leg) && self.view().is_current(self.heard[leg].header.leg)
        });
        self.tenure.anchors = self.ids_of(self.current);
        self.tell_of_changes(context);
        self.phase = if self.timers.is_last { Phase::Closed } else { Phase::Serving(Chore::None) };
    }
}
