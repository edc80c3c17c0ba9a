//! Mirrored units. docs/design/mirrors.md gives the rules, and why they are safe.
//!
//! A [`Leg`] only keeps a record and marks what is written. The pool has one coordinator at a time, a [`Mirror`], which
//! is its client, or one of its servers while it has none.

mod history;
mod leg;
mod maintenance;
mod map;
mod monitor;
mod record;
mod resync;
mod rollback;
mod rules;
mod traffic;
mod view;
mod view_change;

pub use crate::command::{DIGESTS_SIZE, RECORD_SIZE};
pub use history::{History, Seen};
pub use leg::{Leg, LegSetup, LegStore};
pub use monitor::{Action, Comparison, PeerLeg, PeerMonitor};
pub use record::{Digest, Header, Location, Predecessor, Record, UNREADABLE, digests};
pub use rules::{Obstacle, OpenTerm, obstacle};
pub use view::{CHUNK, Epoch, View, ViewEntry};
#[doc(hidden)]
pub use {
    monitor::{Action as Duty, PeerLeg as Sighting, PeerMonitor as Watches},
    view::ViewEntry as Seat,
};

use crate::member::{Answer, Change, Member, OpenMode};
use crate::round::{LegSet, MAX_LEGS, Members, Round};
use crate::{Context, Description, Scheme};
use map::Map;
use nd_base::{Access, Geometry, LinkEvent, Refusal, Request, RequestId, Role};
use resync::Resync;
use rules::Leadership;
use std::time::{Duration, Instant};
use traffic::Traffic;

/// For this long after a reader's lease was asked for, no leg changes which are current.
const LEASE: Duration = Duration::from_secs(1);
/// A leg whose disk has failed is left out for this long.
const EXCLUSION: Duration = Duration::from_secs(5);
/// The time between polls while something is under way that no packet will finish.
const TICK: Duration = Duration::from_millis(20);

/// The chunks that a resync copies at once. Each copy has a request id of its own.
const COPIES: usize = 7;
/// The caller's requests that can be in flight. The other request ids are the resync's and the round's.
const MAX_IN_FLIGHT: usize = RequestId::COUNT - COPIES - 1;

/// The steps of a view change, in their order, and what follows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    /// Waits until all requests have ended, and every leg that is going to answer has done so.
    Gathering {
        not_before: Instant,
    },
    /// Reads each leg's record.
    Inspecting,
    /// Tells the legs that have gone back in time to become new legs.
    CheckingHistory,
    /// Claims a new term on the current legs.
    Promising,
    /// Stores the new view on the legs. A takeover may need a second view straight after, and this is then not the
    /// last.
    Installing {
        is_last: bool,
    },
    Serving(Job),
    Closed,
}

/// The maintenance that is under way beside the caller's requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Job {
    None,
    Digesting,
    Flushing,
    Checkpointing,
    /// Stores a record that unmarks regions, makes a healed leg current, or closes the pool.
    Committing,
    Leasing {
        asked_at: Instant,
    },
}

/// The coordinator of a mirrored unit. It changes the view, sends each request to the legs, and heals them.
pub struct Mirror {
    access: Access,
    role: Role,
    members: Members,
    round: Round,
    phase: Phase,
    gathering_since: Instant,
    /// Each leg's record, as it was last inspected.
    records: Vec<Record>,
    /// The legs that the present phase has taken into account.
    considered: LegSet,
    /// The legs that the present phase cannot do without.
    needed: LegSet,
    /// The legs that take writes.
    active: LegSet,
    /// The active legs that have every acknowledged write.
    current: LegSet,
    leadership: Leadership,
    /// It has been given an [`OpenTerm`], and has yet to install a view.
    is_resuming_term: bool,
    /// What the legs have been or are being sent. Its `recent` is what they are to unmark.
    record: Box<Record>,
    storing: maintenance::Storing,
    /// The regions that are marked on some leg.
    recent: Box<Map>,
    /// The regions that have been written since regions were last unmarked.
    hot: Box<Map>,
    traffic: Traffic,
    resync: Resync,
    /// The current legs may differ after a crash, so nothing is served yet.
    must_reconcile: bool,
    timers: maintenance::Timers,
    /// The legs that the user was last told are out of step.
    reported_out: LegSet,
    /// What the user was last told that the pool waits for.
    reported_obstacle: Option<Obstacle>,
}

impl Mirror {
    /// Connects to the legs that `description` lists. `role` is [`Role::Pooled`] for a client, and [`Role::Peer`] for a
    /// server.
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
            records: vec![Record::default(); MAX_LEGS],
            considered: LegSet::NONE,
            needed: LegSet::NONE,
            active: LegSet::NONE,
            current: LegSet::NONE,
            leadership: Leadership::default(),
            is_resuming_term: false,
            record: Box::default(),
            storing: maintenance::Storing::default(),
            recent: Box::default(),
            hot: Box::default(),
            traffic: Traffic::new(),
            resync: Resync::new(access.writes()),
            must_reconcile: false,
            timers: maintenance::Timers::new(now),
            reported_out: LegSet::NONE,
            reported_obstacle: None,
        }
    }

    /// Makes a server's new coordinator go on where its last one stopped. Call it before the link is opened.
    pub fn resume_term(&mut self, term: OpenTerm) {
        self.leadership = term.leadership;
        self.record.header = term.header;
        self.is_resuming_term = true;
        self.must_reconcile = true;
    }

    /// Gives up its term, if it has not closed it. It must not be polled afterwards.
    pub fn take_open_term(&mut self) -> Option<OpenTerm> {
        let leadership = std::mem::take(&mut self.leadership);
        leadership.term.is_some().then_some(OpenTerm { leadership, header: self.record.header })
    }

    /// Whether it is in charge, and has legs to bring into step.
    pub fn is_healing(&self) -> bool {
        let is_ready_to_rejoin = self.active != self.current && self.resync.is_finished();
        self.is_serving() && (self.must_reconcile || self.resync.has_work() || is_ready_to_rejoin)
    }

    /// Whether it is in charge, with nothing that it could improve.
    pub fn is_at_rest(&self, now: Instant) -> bool {
        let is_coming = |member: &Member| !member.is_open() && member.is_expected_to_open(now);
        self.is_serving() && !self.is_healing() && !self.members.iter().flatten().any(is_coming)
    }

    fn is_serving(&self) -> bool {
        matches!(self.phase, Phase::Serving(_))
    }

    fn view(&self) -> &View {
        &self.record.header.view
    }

    /// The longest request that every open leg takes.
    fn max_transfer(&self) -> u32 {
        let limits = self.members.iter().flatten().filter_map(Member::limits);
        limits.map(|limits| limits.max_transfer).min().unwrap_or(0)
    }

    /// Stops all maintenance, to inspect the legs again. The caller's requests go on unless they are forgotten too.
    fn begin_view_change(&mut self, now: Instant) {
        if !matches!(self.phase, Phase::Gathering { .. } | Phase::Closed) {
            if self.is_serving() {
                self.gathering_since = now;
            }
            self.phase = Phase::Gathering { not_before: now };
            self.round.start(Request::FLUSH, LegSet::NONE);
            self.storing = maintenance::Storing::default();
            self.resync.interrupt();
        }
    }

    fn on_lost(&mut self, context: &mut Context, leg: usize) {
        self.considered = self.considered.without(LegSet::only(leg));
        if self.needed.with(self.active).has(leg) {
            self.forget_requests(context);
            context.must_replay = true;
        }
    }

    /// Closes legs that have failed, and leaves them out for a while.
    fn exclude(&mut self, context: &mut Context, legs: LegSet) {
        for leg in legs.iter() {
            if let Some(member) = &mut self.members[leg] {
                member.close(context.now, context.now + EXCLUSION);
            }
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
                self.leadership.is_stable(self.records[leg].header.leg)
                    || self.members.iter().flatten().all(|member| member.refusal == Some(refusal))
            }
            _ => false,
        };
        if is_final {
            context.refusal.get_or_insert(refusal);
        }
    }
}

impl Scheme for Mirror {
    fn members(&mut self) -> &mut [Option<Member>] {
        &mut self.members
    }

    fn poll(&mut self, context: &mut Context, report: &mut dyn FnMut(LinkEvent<'_>)) {
        for leg in 0..MAX_LEGS {
            let is_serving = self.is_serving();
            let is_closed = self.phase == Phase::Closed;
            let Some(member) = &mut self.members[leg] else { continue };
            // While the current legs have this client for their writer, it may tell another leg so.
            let displaces = is_serving && member.refusal == Some(Refusal::Superseded);
            let mode = OpenMode {
                role: self.role,
                resume: self.role == Role::Pooled && context.resumes() && !displaces,
            };
            let mut failing = LegSet::NONE;
            let change = member.poll(context, (!is_closed).then_some(mode), &mut |answer| {
                let (Answer::Data { id, .. } | Answer::Done { id, .. }) = answer;
                if id == Round::ID {
                    self.round.on_answer(leg, &answer);
                } else if Resync::owns(id) {
                    failing = failing.with(self.resync.on_answer(leg, answer));
                } else {
                    failing =
                        failing.with(self.traffic.on_answer(leg, answer, self.current, report));
                }
            });
            match change {
                Some(Change::Lost) => self.on_lost(context, leg),
                Some(Change::Refused(refusal)) => self.on_refused(context, leg, refusal),
                Some(Change::Opened) | None => {}
            }
            self.exclude(context, failing);
        }
    }

    fn advance(&mut self, context: &mut Context) {
        if self.is_serving()
            && !LegSet::open_among(&self.members).without(self.considered).is_empty()
        {
            self.begin_view_change(context.now);
        }
        self.traffic.resend_reads(context.now, &mut self.members, self.current);
        // Each step that needs no answer leads straight to the next.
        loop {
            let before = self.phase;
            match before {
                Phase::Serving(job) => self.maintain(context, job),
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
            max_transfer: self.max_transfer(),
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
        self.begin_view_change(context.now);
        self.active = LegSet::NONE;
        self.needed = LegSet::NONE;
    }

    fn deadline(&self, now: Instant) -> Option<Instant> {
        let is_idle = match self.phase {
            Phase::Serving(Job::None) => !self.timers.is_closing() && !self.traffic.wants_lease,
            Phase::Closed => true,
            _ => false,
        };
        (!is_idle).then_some(now + TICK)
    }

    fn close(&mut self, now: Instant) -> bool {
        self.timers.begin_closing(now);
        let has_open_term = self.access.writes() && self.leadership.term.is_some();
        has_open_term || self.phase == Phase::Serving(Job::Committing)
    }
}
