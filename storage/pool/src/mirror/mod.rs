//! Mirrored units. docs/design/mirrors.md gives the rules, and why they are safe.
//!
//! A [`Leg`] only keeps a record and marks what is written. The pool has one coordinator at a time, a [`Mirror`], which
//! is its client, or one of its servers while it has none.

mod history;
mod leg;
mod map;
mod record;
mod regroup;
mod rollback;
mod rules;
mod sweep;
mod traffic;
mod upkeep;
mod watch;

pub use history::{History, Seen};
pub use leg::{Leg, LegSetup, LegStore};
pub use record::{
    CHUNK, DIGESTS_SIZE, Digest, Epoch, Header, Location, Predecessor, RECORD_SIZE, Record, Seat,
    UNREADABLE, View, digests,
};
pub use rules::{Obstacle, OpenTerm, obstacle};
pub use watch::{Comparison, Duty, Sighting, Watches};

use crate::legs::{LegSet, MAX_LEGS, Members, Round};
use crate::member::{Answer, Change, Member, Wish};
use crate::{Context, Description, Scheme};
use map::Map;
use nd_base::{Access, Geometry, LinkEvent, Refusal, Request, RequestId, Role};
use rules::Tenure;
use std::time::{Duration, Instant};
use sweep::Sweep;
use traffic::Traffic;

/// For this long after a reader's lease was asked for, no leg changes which are current.
const LEASE: Duration = Duration::from_secs(1);
/// A leg whose disk has failed is left out for this long.
const SHUN: Duration = Duration::from_secs(5);
/// While anything is under way that no packet will finish.
const TICK: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    /// Until all requests have ended, and the legs that will answer have.
    Gathering {
        not_before: Instant,
    },
    Inspecting,
    /// Legs that have gone back in time are being told so.
    Reminding,
    Promising,
    /// The new view goes to the legs. A takeover may need another straight after.
    Installing {
        is_last: bool,
    },
    Serving(Chore),
    Closed,
}

/// What the round is being used for, beside the traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Chore {
    None,
    Digesting,
    Flushing,
    Checkpointing,
    Settling,
    Leasing { asked_at: Instant },
}

pub struct Mirror {
    access: Access,
    role: Role,
    members: Members,
    round: Round,
    phase: Phase,
    gathering_since: Instant,
    /// What each leg last said.
    heard: Vec<Record>,
    /// The legs that the present phase has taken into account, and those that it cannot do without.
    considered: LegSet,
    needed: LegSet,
    /// The legs that take writes, and those of them that have everything.
    active: LegSet,
    current: LegSet,
    tenure: Tenure,
    /// It has been given an [`OpenTerm`], and has yet to install a view.
    is_resuming_term: bool,
    /// What the legs have been or are being sent. Its `recent` is what they are to unmark.
    record: Box<Record>,
    storing: upkeep::Storing,
    /// The regions that are marked on some leg, and those written since the last were unmarked.
    recent: Box<Map>,
    hot: Box<Map>,
    traffic: Traffic,
    sweep: Sweep,
    /// The current legs may differ after a crash, so nothing is served yet.
    must_reconcile: bool,
    timers: upkeep::Timers,
    /// What the user was last told.
    told: (LegSet, Option<Obstacle>),
}

impl Mirror {
    /// `role` is a client's, or a peer's.
    pub fn new(
        context: &mut Context,
        description: &Description,
        access: Access,
        role: Role,
    ) -> Self {
        let now = context.now;
        Self {
            access,
            role,
            members: std::array::from_fn(|leg| {
                Some(Member::new(context, description.servers[leg]?))
            }),
            round: Round::new(RECORD_SIZE),
            phase: Phase::Gathering { not_before: now },
            gathering_since: now,
            heard: vec![Record::default(); MAX_LEGS],
            considered: LegSet::NONE,
            needed: LegSet::NONE,
            active: LegSet::NONE,
            current: LegSet::NONE,
            tenure: Tenure::default(),
            is_resuming_term: false,
            record: Box::default(),
            storing: upkeep::Storing::default(),
            recent: Box::default(),
            hot: Box::default(),
            traffic: Traffic::new(),
            sweep: Sweep::new(access.writes()),
            must_reconcile: false,
            timers: upkeep::Timers::new(now),
            told: (LegSet::NONE, None),
        }
    }

    /// Makes a server's new coordinator go on where its last one stopped. Call it before the link is opened.
    pub fn resume_term(&mut self, term: OpenTerm) {
        self.tenure = term.tenure;
        self.record.header = term.header;
        self.is_resuming_term = true;
        self.must_reconcile = true;
    }

    /// Gives up its term, if it has not closed it. It must not be polled afterwards.
    pub fn take_open_term(&mut self) -> Option<OpenTerm> {
        let tenure = std::mem::take(&mut self.tenure);
        tenure.term.is_some().then_some(OpenTerm { tenure, header: self.record.header })
    }

    /// Whether it is in charge, and has legs to bring into step.
    pub fn is_healing(&self) -> bool {
        self.is_serving()
            && (self.must_reconcile
                || self.sweep.has_work()
                || self.active != self.current && self.sweep.is_finished())
    }

    /// Whether it is in charge, with nothing that it could improve.
    pub fn is_at_rest(&self, now: Instant) -> bool {
        let is_coming = |member: &Member| !member.is_open() && member.is_promising(now);
        self.is_serving() && !self.is_healing() && !self.members.iter().flatten().any(is_coming)
    }

    fn is_serving(&self) -> bool {
        matches!(self.phase, Phase::Serving(_))
    }

    fn view(&self) -> &View {
        &self.record.header.view
    }

    /// Stops all work, to look at the legs afresh. The callers' requests go on unless they are forgotten too.
    fn regroup(&mut self, now: Instant) {
        if !matches!(self.phase, Phase::Gathering { .. } | Phase::Closed) {
            self.gathering_since = if self.is_serving() { now } else { self.gathering_since };
            self.phase = Phase::Gathering { not_before: now };
            self.round.start(Request::FLUSH, LegSet::NONE);
            self.storing = upkeep::Storing::default();
            self.sweep.interrupt();
        }
    }

    fn on_lost(&mut self, context: &mut Context, leg: usize) {
        self.considered = self.considered.without(LegSet::only(leg));
        if self.needed.with(self.active).has(leg) {
            self.forget_requests(context);
            context.must_replay = true;
        }
    }

    fn shun(&mut self, context: &mut Context, legs: LegSet) {
        for leg in legs.iter() {
            self.members[leg]
                .iter_mut()
                .for_each(|member| member.close(context.now, context.now + SHUN));
            self.on_lost(context, leg);
        }
    }

    fn on_refused(&self, context: &mut Context, leg: usize, refusal: Refusal) {
        let is_final = match refusal {
            Refusal::VersionChanged => true,
            // The client that has this leg is waiting for the view that the resumed term will install.
            Refusal::Busy if self.is_resuming_term => false,
            Refusal::Busy => !context.resumes() || self.role != Role::Pooled,
            // Any other leg may only have missed this client's first open.
            Refusal::Superseded => {
                self.tenure.is_anchor(self.heard[leg].header.leg)
                    || self.members.iter().flatten().all(|member| member.refusal == Some(refusal))
            }
            _ => false,
        };
        context.refusal = context.refusal.or(is_final.then_some(refusal));
    }
}

impl Scheme for Mirror {
    fn members(&mut self) -> &mut [Option<Member>] {
        &mut self.members
    }

    fn poll(&mut self, context: &mut Context, report: &mut dyn FnMut(LinkEvent<'_>)) {
        for leg in 0..MAX_LEGS {
            let (is_serving, is_closed) = (self.is_serving(), self.phase == Phase::Closed);
            let Some(member) = &mut self.members[leg] else { continue };
            // While the current legs have this client for their writer, it may tell another leg so.
            let displaces = is_serving && member.refusal == Some(Refusal::Superseded);
            let wish = Wish {
                role: self.role,
                resume: self.role == Role::Pooled && context.resumes() && !displaces,
            };
            let mut failing = LegSet::NONE;
            let change = member.poll(context, (!is_closed).then_some(wish), &mut |answer| {
                let (Answer::Data { id, .. } | Answer::Done { id, .. }) = answer;
                failing = failing.with(if id == Round::ID {
                    self.round.on_answer(leg, &answer);
                    LegSet::NONE
                } else if Sweep::owns(id) {
                    self.sweep.on_answer(leg, answer)
                } else {
                    self.traffic.on_answer(leg, answer, self.current, report)
                });
            });
            match change {
                Some(Change::Lost) => self.on_lost(context, leg),
                Some(Change::Refused(refusal)) => self.on_refused(context, leg, refusal),
                Some(Change::Opened) | None => {}
            }
            self.shun(context, failing);
        }
    }

    fn advance(&mut self, context: &mut Context) {
        if self.is_serving()
            && !LegSet::open_among(&self.members).without(self.considered).is_empty()
        {
            self.regroup(context.now);
        }
        self.traffic.resend_reads(context.now, &mut self.members, self.current);
        // Each step that needs no answer leads straight to the next.
        loop {
            let before = self.phase;
            match before {
                Phase::Serving(chore) => self.keep_up(context, chore),
                Phase::Closed => {}
                _ => self.take_next_step(context),
            }
            if self.phase == before {
                break;
            }
        }
        self.round.send(context.now, &mut self.members);
    }

    fn geometry(&self, _: &Context) -> Option<Geometry> {
        let most_zeroed = 16 << 20;
        (self.is_serving() && !self.must_reconcile).then(|| Geometry {
            size: self.view().size,
            block_size: nd_base::SECTOR as u32,
            read_only: !self.access.writes(),
            // A leg that joins later must be able to take as much.
            max_transfer: self
                .members
                .iter()
                .flatten()
                .filter_map(Member::limits)
                .map(|limits| limits.max_transfer)
                .min()
                .unwrap_or(0),
            max_discard: most_zeroed,
            max_zero: most_zeroed,
        })
    }

    fn submit(
        &mut self,
        context: &mut Context,
        id: RequestId,
        request: Request,
        data: &[u8],
    ) -> bool {
        self.is_serving() && !self.must_reconcile && self.start_request(context, id, request, data)
    }

    fn forget_requests(&mut self, context: &mut Context) {
        self.traffic.forget();
        self.regroup(context.now);
        (self.active, self.needed) = (LegSet::NONE, LegSet::NONE);
    }

    fn deadline(&self, now: Instant) -> Option<Instant> {
        let is_idle = self.phase == Phase::Serving(Chore::None)
            && !self.timers.is_closing()
            && !self.traffic.wants_lease
            || self.phase == Phase::Closed;
        (!is_idle).then_some(now + TICK)
    }

    fn close(&mut self, now: Instant) -> bool {
        self.timers.begin_closing(now);
        self.access.writes() && self.tenure.term.is_some()
            || self.phase == Phase::Serving(Chore::Settling)
    }
}
