//! The view change: a coordinator inspects the legs that answer, decides on a new view, and installs it on them.

use super::map::Map;
use super::record::Header;
use super::rules::{self, Addresses, Decision, Headers, Obstacle};
use super::view::{Epoch, View, ViewEntry};
use super::{Job, Mirror, Phase};
use crate::member::Member;
use crate::round::{LegSet, MAX_LEGS};
use crate::words::Writer;
use crate::{Command, Context};
use nd_base::{Claim, Refusal, Role};
use std::net::SocketAddr;
use std::time::Duration;

/// How long a leg gets to open before the pool goes on without it.
const GRACE: Duration = Duration::from_millis(300);
/// The same, for a leg whose server has answered.
const LONG_GRACE: Duration = Duration::from_millis(1500);
/// The time between inspections of a pool that cannot be opened.
const RETRY: Duration = Duration::from_millis(200);
/// The user is not told of a wait that is shorter than this.
const QUIET_WAIT: Duration = Duration::from_millis(700);

impl Mirror {
    pub(super) fn take_next_step(&mut self, context: &mut Context) {
        let now = context.now;
        let is_answered = self.round.outcome().is_some();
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
                    if !self.round.reply(leg).is_some_and(|reply| self.records[leg].read(reply)) {
                        failed = failed.with(LegSet::only(leg));
                    }
                }
                if failed.is_empty() { self.decide(context) } else { self.exclude(context, failed) }
            }
            Phase::CheckingHistory if is_answered => {
                self.exclude(context, self.round.failed());
                self.begin_view_change(now);
            }
            Phase::Promising if is_answered && self.round.failed().is_empty() => {
                self.install(false)
            }
            Phase::Promising if is_answered => self.exclude(context, self.round.failed()),
            Phase::Installing { is_last } => {
                if !self.has_stored(context) {
                    return;
                }
                self.leadership.term = Some(self.view().epoch.term);
                self.leadership.stored = self.view().epoch;
                self.leadership.stable_legs = self.ids_of(self.current);
                if is_last { self.begin_serving(context) } else { self.begin_view_change(now) }
            }
            _ => {}
        }
    }

    fn has_gathered(&self, context: &Context) -> bool {
        let members = || self.members.iter().flatten();
        let waited: Duration = context.now - self.gathering_since.max(context.awake_since);
        let is_worth_waiting_for = |member: &Member| {
            let grace = if member.is_expected_to_open(context.now) { LONG_GRACE } else { GRACE };
            !member.is_open() && waited < grace
        };
        // A leg that is out already is not waited for, or each one that joins would pause the I/O.
        let is_expected = |leg: &usize| {
            self.leadership.term.is_none()
                || self.is_resuming_term
                || self.leadership.is_stable(self.records[*leg].header.leg)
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
        std::array::from_fn(|leg| if legs.has(leg) { self.records[leg].header.leg } else { 0 })
    }

    pub(super) fn headers(&self) -> Headers {
        std::array::from_fn(|leg| self.considered.has(leg).then(|| self.records[leg].header))
    }

    pub(super) fn addresses(&self) -> Addresses {
        self.members.each_ref().map(|member| member.as_ref().map(|member| member.address))
    }

    fn decide(&mut self, context: &mut Context) {
        if !self.check_histories(context) {
            return;
        }
        self.follow_tables(context);
        let Some(claim) = context.claim() else { return };
        let known: Headers = self.headers();
        let decision = match rules::decide_own_term(&known, &self.leadership, self.view()) {
            Some(decision) => decision,
            None => {
                self.leadership.term = None;
                self.is_resuming_term = false;
                rules::decide_takeover(&known, &self.addresses())
            }
        };
        let is_running_client = self.role == Role::Pooled && claim.resume;
        match decision {
            Decision::Wait(obstacle) => self.wait(context, Some(obstacle)),
            Decision::Create { .. } if !self.access.writes() => self.wait(context, None),
            Decision::Create { .. } if is_running_client => {
                context.refusal = Some(Refusal::Superseded)
            }
            Decision::Create { source } => self.create(source, &claim),
            Decision::TakeOver { base, up_to_date } => {
                let view: View = self.records[base].header.view;
                if !self.access.writes() {
                    self.open_for_reading(context, view, up_to_date);
                } else if is_running_client && view.epoch < self.leadership.stored {
                    context.refusal = Some(Refusal::Restored);
                } else if is_running_client && view.writer != claim.lineage {
                    context.refusal = Some(Refusal::Superseded);
                } else {
                    self.take_over(view, up_to_date, &claim);
                }
            }
            Decision::Continue { base, up_to_date } => {
                self.continue_term(self.records[base].header.view, up_to_date, &claim);
            }
        }
    }

    /// Makes a new pool, whose contents are those of the leg `source`.
    fn create(&mut self, source: usize, claim: &Claim) {
        let Header { capacity, leg, view, .. } = self.records[source].header;
        let writer: u64 = if self.role == Role::Pooled { claim.lineage } else { 0 };
        let epoch = Epoch { term: 1, step: 0 };
        self.plan(View { pool: leg, epoch, writer, size: capacity, ..view }, LegSet::only(source));
        self.install(true);
    }

    /// Uses the view as it is, since a reader stores nothing.
    fn open_for_reading(&mut self, context: &mut Context, view: View, up_to_date: LegSet) {
        self.plan(view, up_to_date);
        self.needed = up_to_date;
        self.active = LegSet::NONE;
        let fit = LegSet::of(|leg| up_to_date.has(leg) && self.records[leg].header.suits(&view));
        self.current = self.trusted(fit);
        self.leadership.stable_legs = self.ids_of(up_to_date);
        self.begin_serving(context);
    }

    /// Claims a term that is higher than any that a leg has seen.
    fn take_over(&mut self, view: View, up_to_date: LegSet, claim: &Claim) {
        let headers = self.headers().into_iter().flatten();
        let terms = headers.map(|header| header.promised.max(header.view.epoch.term));
        let term: u64 = terms.max().unwrap_or(0) + 1;
        let writer: u64 = if self.role == Role::Pooled { claim.lineage } else { view.writer };
        self.plan(View { epoch: Epoch { term, step: 0 }, writer, ..view }, up_to_date);
        self.must_reconcile = true;
        Writer::new(self.round.payload()).word(term);
        self.round.start(Command::Promise.request(), up_to_date);
        self.phase = Phase::Promising;
    }

    /// Installs the next view of its own term, which may drop legs, add legs, or grow the unit.
    fn continue_term(&mut self, mut view: View, up_to_date: LegSet, claim: &Claim) {
        let mut current: LegSet = self.trusted(up_to_date);
        view.epoch.step = view.epoch.step.max(self.leadership.step) + 1;
        let room: u64 =
            current.iter().map(|leg| self.records[leg].header.capacity).min().unwrap_or(0);
        if !claim.resume && room > view.size && current.count() == view.entries().count() {
            view.size = room;
            // The legs differ in the new part, so all but one heal.
            current = current.first_alone();
        }
        self.plan(view, current);
        self.leadership.stable_legs = self.ids_of(current);
        self.install(true);
    }

    /// Keeps members for the current legs, and then for those that their tables name.
    fn follow_tables(&mut self, context: &mut Context) {
        let known: Headers = self.headers();
        let addresses: Addresses = self.addresses();
        let is_ours = |view: &View| self.leadership.term.is_none() || view.pool == self.view().pool;
        let view = rules::newest(&known, is_ours).map_or(*self.view(), |(_, view)| view);
        let address_of = |entry: ViewEntry| {
            known
                .iter()
                .position(|header| header.is_some_and(|header| header.leg == entry.leg))
                .and_then(|leg| addresses[leg])
                .unwrap_or(entry.address)
        };
        let has_current = known.iter().flatten().any(|header| view.is_current(header.leg));
        let tables =
            known.iter().flatten().filter(|header| !has_current || view.is_current(header.leg));
        let stable_legs = self
            .view()
            .entries()
            .filter(|entry| self.leadership.term.is_some() && self.leadership.is_stable(entry.leg));
        let in_views = stable_legs.chain(view.current()).map(address_of);
        let in_tables = tables.flat_map(|header| header.listed).flatten();
        let mut wanted: Addresses = [None; _];
        for address in in_views.chain(in_tables) {
            if let Some(place) =
                wanted.iter_mut().find(|place| place.is_none_or(|known| known == address))
            {
                *place = Some(address);
            }
        }
        for (leg, address) in addresses.iter().enumerate() {
            if address.is_some() && !wanted.contains(address) {
                self.members[leg] = None;
                self.records[leg].header = Header::default();
                self.considered = self.considered.without(LegSet::only(leg));
            }
        }
        for address in wanted.into_iter().flatten() {
            if !addresses.contains(&Some(address))
                && let Some(free) = self.members.iter_mut().find(|member| member.is_none())
            {
                *free = Some(Member::new(context, address));
            }
        }
    }

    /// Stops serving, and inspects the legs again a little later.
    pub(super) fn wait(&mut self, context: &mut Context, obstacle: Option<Obstacle>) {
        // Whatever is acknowledged from here on would rest on a view that may not be the newest.
        context.must_replay = true;
        self.needed = LegSet::NONE;
        self.active = LegSet::NONE;
        self.phase = Phase::Gathering { not_before: context.now + RETRY };
        if let Some(obstacle) = obstacle
            && context.now >= self.gathering_since + QUIET_WAIT
            && self.reported_obstacle != Some(obstacle)
        {
            context.say(format_args!("{obstacle}"));
            self.reported_obstacle = Some(obstacle);
        }
    }

    /// Makes the record in which `up_to_date` are current, and every other leg that could be heals.
    fn plan(&mut self, view: View, up_to_date: LegSet) {
        let known: Headers = self.headers();
        let addresses: Addresses = self.addresses();
        let tables = || up_to_date.iter().flat_map(|leg| self.records[leg].header.listed).flatten();
        let place_of = |address: SocketAddr| tables().position(|listed| listed == address);
        let is_fit = |leg: usize| {
            known[leg].is_some_and(|header| header.suits(&view))
                && addresses[leg].and_then(place_of).is_some()
        };
        let active = up_to_date.with(LegSet::of(is_fit));
        let mut seats: [Option<ViewEntry>; MAX_LEGS] = std::array::from_fn(|leg| {
            let address = addresses[leg]?;
            if active.has(leg) {
                return Some(ViewEntry {
                    address,
                    leg: known[leg]?.leg,
                    is_current: up_to_date.has(leg),
                });
            }
            let entry = view
                .entries()
                .find(|entry| entry.address == address && place_of(address).is_some())?;
            Some(ViewEntry { is_current: false, ..entry })
        });
        seats.sort_unstable_by_key(|entry| {
            entry.and_then(|entry| place_of(entry.address)).unwrap_or(usize::MAX)
        });

        self.record.missed.clear();
        for leg in active.iter() {
            let theirs = &self.records[leg];
            self.record.missed.add(&theirs.missed);
            // A leg that was left behind may have writes that nobody else got.
            let map: &mut Map =
                if up_to_date.has(leg) { &mut self.recent } else { &mut self.record.missed };
            map.add(&theirs.recent);
            let is_known = view.entries().any(|entry| entry.leg == theirs.header.leg);
            if !is_known || theirs.header.view.size != view.size {
                self.record.missed.mark(view.all_regions());
            }
        }
        self.record.recent.clear();
        let view = View { seats, ..view };
        let mut seen = self.record.header.seen;
        for header in known.iter().flatten() {
            seen.merge(&view, &header.seen);
            seen.note(&view, header.leg, header.history.latest());
        }
        self.record.header = Header { is_attached: true, view, seen, ..Header::default() };
        self.active = active;
        self.current = up_to_date;
        self.needed = active;
        self.leadership.step = view.epoch.step;
    }

    fn install(&mut self, is_final: bool) {
        let view: View = *self.view();
        let current = || self.current.iter().map(|leg| self.records[leg].header);
        // A takeover must reach every leg that it counted on, so only the view after it can drop one, or grow the unit.
        let drops_no_leg = current().all(|header| header.suits(&view))
            && self.trusted(self.current) == self.current;
        let cannot_grow = current().any(|header| header.capacity == view.size);
        let is_last = is_final || (drops_no_leg && cannot_grow);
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
        self.phase = Phase::Serving(Job::None);
        self.is_resuming_term = false;
        self.must_reconcile &= self.current.count() > 1 && !self.recent.is_empty();
        self.traffic.lease_until = None;
        self.timers.restart(context.now);
        self.plan_resync();
        self.report_changes(context);
        // The caller's requests may be too long for a leg that has joined.
        let max_transfer: u32 = self.max_transfer();
        context.must_replay |= self.traffic.max_transfer > max_transfer;
        self.traffic.max_transfer = max_transfer;
    }

    /// Tells the user which legs have fallen out of step, or have come back into step.
    pub(super) fn report_changes(&mut self, context: &Context) {
        let out = LegSet::of(|leg| self.members[leg].is_some()).without(self.current);
        let was_out: LegSet = std::mem::replace(&mut self.reported_out, out);
        self.reported_obstacle = None;
        if !self.access.writes() {
            return;
        }
        for (leg, member) in self.members.iter().enumerate() {
            if let Some(member) = member
                && was_out.has(leg) != out.has(leg)
            {
                let state = if out.has(leg) { "out of step" } else { "in step" };
                context.say(format_args!("the leg on {} is {state}", member.address));
            }
        }
    }
}
