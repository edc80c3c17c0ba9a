//! From whichever legs answer to a view that they all hold.

use super::map::Map;
use super::record::{Epoch, Header, Seat, View};
use super::rules::{self, Heard, Obstacle, Verdict};
use super::{Chore, Mirror, Phase};
use crate::legs::{LegSet, MAX_LEGS};
use crate::member::Member;
use crate::words::Writer;
use crate::{Command, Context};
use nd_base::{Refusal, Role};
use std::net::SocketAddr;
use std::time::Duration;

/// How long the others get to answer before the pool goes on without them, and how long if their servers have.
const GRACE: Duration = Duration::from_millis(300);
const LONG_GRACE: Duration = Duration::from_millis(1500);
/// Between looks at a pool that cannot be opened.
const RETRY: Duration = Duration::from_millis(200);
/// A shorter wait passes without a word.
const PATIENCE: Duration = Duration::from_millis(700);

impl Mirror {
    pub(super) fn take_next_step(&mut self, context: &mut Context) {
        let (now, is_answered) = (context.now, self.round.outcome().is_some());
        match self.phase {
            Phase::Gathering { not_before } if now >= not_before && self.has_gathered(context) => {
                self.considered = LegSet::open_among(&self.members);
                self.needed = self.considered;
                self.round.start(Command::Inspect.request(), self.considered);
                self.phase = Phase::Inspecting;
            }
            Phase::Inspecting if is_answered => {
                let mut failed = LegSet::NONE;
                for leg in self.considered.iter() {
                    if !self.round.reply(leg).is_some_and(|reply| self.heard[leg].read(reply)) {
                        failed = failed.with(LegSet::only(leg));
                    }
                }
                if failed.is_empty() { self.decide(context) } else { self.shun(context, failed) }
            }
            Phase::Reminding if is_answered => {
                self.shun(context, self.round.failed());
                self.regroup(now);
            }
            Phase::Promising if is_answered && self.round.failed().is_empty() => {
                self.install(false)
            }
            Phase::Promising if is_answered => self.shun(context, self.round.failed()),
            Phase::Installing { is_last } => {
                if !self.has_stored(context) {
                    return;
                }
                self.tenure.term = Some(self.view().epoch.term);
                self.tenure.stored = self.view().epoch;
                self.tenure.anchors = self.ids_of(self.current);
                if is_last { self.begin_serving(context) } else { self.regroup(now) }
            }
            _ => {}
        }
    }

    fn has_gathered(&self, context: &Context) -> bool {
        let (members, waited) = (
            || self.members.iter().flatten(),
            context.now - self.gathering_since.max(context.awake_since),
        );
        let is_worth_waiting_for = |member: &Member| {
            !member.is_open()
                && waited < if member.is_promising(context.now) { LONG_GRACE } else { GRACE }
        };
        // A leg that is out already is not waited for, or each one that joins would pause the I/O.
        let is_expected = |leg: &usize| {
            self.tenure.term.is_none()
                || self.is_resuming_term
                || self.tenure.is_anchor(self.heard[*leg].header.leg)
        };
        members().any(Member::is_open)
            && members().all(|member| member.in_flight() == 0)
            && self.traffic.is_empty()
            && !(0..MAX_LEGS)
                .filter(is_expected)
                .filter_map(|leg| self.members[leg].as_ref())
                .any(is_worth_waiting_for)
    }

    pub(super) fn ids_of(&self, legs: LegSet) -> [u64; MAX_LEGS] {
        std::array::from_fn(|leg| if legs.has(leg) { self.heard[leg].header.leg } else { 0 })
    }

    pub(super) fn headers(&self) -> Heard {
        std::array::from_fn(|leg| self.considered.has(leg).then(|| self.heard[leg].header))
    }

    pub(super) fn addresses(&self) -> [Option<SocketAddr>; MAX_LEGS] {
        self.members.each_ref().map(|member| member.as_ref().map(|member| member.address))
    }

    fn decide(&mut self, context: &mut Context) {
        if !self.check_histories(context) {
            return;
        }
        self.follow_tables(context);
        let (heard, Some(claim)) = (self.headers(), context.claim()) else { return };
        let verdict = rules::judge_own(&heard, &self.tenure, self.view()).unwrap_or_else(|| {
            self.tenure.term = None;
            self.is_resuming_term = false;
            rules::judge(&heard, &self.addresses())
        });
        let is_client = self.role == Role::Pooled;
        match verdict {
            Verdict::Wait(obstacle) => self.wait(context, Some(obstacle)),
            Verdict::Create { .. } if !self.access.writes() => self.wait(context, None),
            Verdict::Create { .. } if claim.resume && is_client => {
                context.refusal = Some(Refusal::Superseded)
            }
            Verdict::Create { source } => {
                let Header { capacity, leg, view, .. } = self.heard[source].header;
                let writer = if is_client { claim.lineage } else { 0 };
                self.plan(
                    View {
                        pool: leg,
                        epoch: Epoch { term: 1, step: 0 },
                        writer,
                        size: capacity,
                        ..view
                    },
                    LegSet::only(source),
                );
                self.install(true);
            }
            Verdict::TakeOver { base, keepers } if !self.access.writes() => {
                let view = self.heard[base].header.view;
                self.plan(view, keepers);
                (self.needed, self.active) = (keepers, LegSet::NONE);
                let fit = LegSet::of(|leg| keepers.has(leg) && self.heard[leg].header.suits(&view));
                self.current = self.trusted(fit);
                self.tenure.anchors = self.ids_of(keepers);
                self.begin_serving(context);
            }
            Verdict::TakeOver { base, .. }
                if is_client
                    && claim.resume
                    && self.heard[base].header.view.epoch < self.tenure.stored =>
            {
                context.refusal = Some(Refusal::Restored);
            }
            Verdict::TakeOver { base, .. }
                if is_client
                    && claim.resume
                    && self.heard[base].header.view.writer != claim.lineage =>
            {
                context.refusal = Some(Refusal::Superseded);
            }
            Verdict::TakeOver { base, keepers } => {
                let view = self.heard[base].header.view;
                let term = heard
                    .iter()
                    .flatten()
                    .map(|header| header.promised.max(header.view.epoch.term))
                    .max()
                    .unwrap_or(0)
                    + 1;
                self.plan(
                    View {
                        epoch: Epoch { term, step: 0 },
                        writer: if is_client { claim.lineage } else { view.writer },
                        ..view
                    },
                    keepers,
                );
                self.must_reconcile = true;
                Writer::new(self.round.payload()).word(term);
                self.round.start(Command::Promise.request(), keepers);
                self.phase = Phase::Promising;
            }
            Verdict::GoOn { base, keepers } => {
                let mut keepers = self.trusted(keepers);
                let mut view = self.heard[base].header.view;
                view.epoch.step = view.epoch.step.max(self.tenure.step) + 1;
                // The legs differ in the new part, so all but one heal.
                let room =
                    keepers.iter().map(|leg| self.heard[leg].header.capacity).min().unwrap_or(0);
                if !claim.resume && room > view.size && keepers.count() == view.seats().count() {
                    (view.size, keepers) =
                        (room, keepers.iter().next().map_or(keepers, LegSet::only));
                }
                self.plan(view, keepers);
                self.tenure.anchors = self.ids_of(keepers);
                self.install(true);
            }
        }
    }

    /// Keeps members for the current legs, and then for those that their tables name.
    fn follow_tables(&mut self, context: &mut Context) {
        let (heard, addresses) = (self.headers(), self.addresses());
        let is_ours = |view: &View| self.tenure.term.is_none() || view.pool == self.view().pool;
        let view = rules::newest(&heard, is_ours).map_or(*self.view(), |(_, view)| view);
        let address_of = |seat: Seat| {
            heard
                .iter()
                .position(|header| header.is_some_and(|header| header.leg == seat.leg))
                .and_then(|leg| addresses[leg])
                .unwrap_or(seat.address)
        };
        let has_current = heard.iter().flatten().any(|header| view.is_current(header.leg));
        let tables =
            heard.iter().flatten().filter(|header| !has_current || view.is_current(header.leg));
        let anchors = self
            .view()
            .seats()
            .filter(|seat| self.tenure.term.is_some() && self.tenure.is_anchor(seat.leg));
        let mut wanted: [Option<SocketAddr>; MAX_LEGS] = [None; _];
        for address in anchors
            .chain(view.current())
            .map(address_of)
            .chain(tables.flat_map(|header| header.listed).flatten())
        {
            if let Some(place) =
                wanted.iter_mut().find(|place| place.is_none_or(|known| known == address))
            {
                *place = Some(address);
            }
        }
        for leg in (0..MAX_LEGS)
            .filter(|leg| addresses[*leg].is_some() && !wanted.contains(&addresses[*leg]))
        {
            (self.members[leg], self.heard[leg].header) = (None, Header::default());
            self.considered = self.considered.without(LegSet::only(leg));
        }
        for address in
            wanted.into_iter().flatten().filter(|address| !addresses.contains(&Some(*address)))
        {
            if let Some(free) = self.members.iter_mut().find(|member| member.is_none()) {
                *free = Some(Member::new(context, address));
            }
        }
    }

    pub(super) fn wait(&mut self, context: &mut Context, obstacle: Option<Obstacle>) {
        // Whatever is acknowledged from here on would rest on a view that may not be the newest.
        (context.must_replay, self.needed, self.active) = (true, LegSet::NONE, LegSet::NONE);
        self.phase = Phase::Gathering { not_before: context.now + RETRY };
        if let Some(obstacle) = obstacle
            .filter(|_| context.now >= self.gathering_since + PATIENCE && self.told.1 != obstacle)
        {
            context.say(format_args!("{obstacle}"));
            self.told.1 = Some(obstacle);
        }
    }

    /// Makes the record in which `keepers` are current, and every other leg that could be heals.
    fn plan(&mut self, view: View, keepers: LegSet) {
        let (heard, addresses) = (self.headers(), self.addresses());
        let tables = || keepers.iter().flat_map(|leg| self.heard[leg].header.listed).flatten();
        let place_of = |address: SocketAddr| tables().position(|listed| listed == address);
        let is_fit = |leg: usize| {
            heard[leg].is_some_and(|header| header.suits(&view))
                && addresses[leg].and_then(place_of).is_some()
        };
        let active = keepers.with(LegSet::of(is_fit));
        let mut seats: [Option<Seat>; MAX_LEGS] = std::array::from_fn(|leg| {
            let address = addresses[leg]?;
            if active.has(leg) {
                return Some(Seat { address, leg: heard[leg]?.leg, is_current: keepers.has(leg) });
            }
            let seat =
                view.seats().find(|seat| seat.address == address && place_of(address).is_some())?;
            Some(Seat { is_current: false, ..seat })
        });
        seats.sort_unstable_by_key(|seat| {
            seat.and_then(|seat| place_of(seat.address)).unwrap_or(usize::MAX)
        });

        self.record.missed.clear();
        for leg in active.iter() {
            let theirs = &self.heard[leg];
            self.record.missed.add(&theirs.missed);
            // A leg that was left behind may have writes that nobody else got.
            let map: &mut Map =
                if keepers.has(leg) { &mut self.recent } else { &mut self.record.missed };
            map.add(&theirs.recent);
            let is_known = view.seats().any(|seat| seat.leg == theirs.header.leg);
            if !is_known || theirs.header.view.size != view.size {
                self.record.missed.mark(view.all_regions());
            }
        }
        self.record.recent.clear();
        let view = View { seats, ..view };
        let mut seen = self.record.header.seen;
        for header in heard.iter().flatten() {
            seen.merge(&view, &header.seen);
            seen.note(&view, header.leg, header.history.latest());
        }
        self.record.header = Header { is_attached: true, view, seen, ..Header::default() };
        (self.active, self.current, self.needed) = (active, keepers, active);
        self.tenure.step = view.epoch.step;
    }

    fn install(&mut self, is_settled: bool) {
        let (view, keepers) =
            (*self.view(), || self.current.iter().map(|leg| self.heard[leg].header));
        // A takeover must reach every leg that it counted on, so only the view after it can drop one, or grow the unit.
        let is_last = is_settled
            || keepers().all(|header| header.suits(&view))
                && keepers().any(|header| header.capacity == view.size)
                && self.trusted(self.current) == self.current;
        self.record.header.has_restarted = !is_last;
        self.record.header.left = if self.active == self.current {
            0
        } else {
            (self.record.missed.count() * view.region_size()).min(view.size)
        };
        self.begin_storing();
        self.phase = Phase::Installing { is_last };
    }

    fn begin_serving(&mut self, context: &mut Context) {
        self.phase = Phase::Serving(Chore::None);
        self.is_resuming_term = false;
        self.must_reconcile &= self.current.count() > 1 && !self.recent.is_empty();
        self.traffic.lease_until = None;
        self.timers.restart(context.now);
        self.plan_sweep();
        self.tell_of_changes(context);
        // Its requests may be too long for a leg that has joined.
        let most = self
            .members
            .iter()
            .flatten()
            .filter_map(Member::limits)
            .map(|limits| limits.max_transfer)
            .min()
            .unwrap_or(0);
        context.must_replay |= std::mem::replace(&mut self.traffic.max_transfer, most) > most;
    }

    pub(super) fn tell_of_changes(&mut self, context: &Context) {
        let out = LegSet::of(|leg| self.members[leg].is_some()).without(self.current);
        let before = std::mem::replace(&mut self.told, (out, None)).0;
        for (leg, member) in self.members.iter().enumerate().filter(|_| self.access.writes()) {
            match (member, before.has(leg), out.has(leg)) {
                (Some(member), false, true) => {
                    context.say(format_args!("the leg on {} is out of step", member.address))
                }
                (Some(member), true, false) => {
                    context.say(format_args!("the leg on {} is in step", member.address))
                }
                _ => {}
            }
        }
    }
}
