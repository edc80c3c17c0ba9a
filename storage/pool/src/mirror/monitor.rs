//! What a server learns of the others by pinging them, and what it may then do for a pool that has no client.
//!
//! Of two legs, neither is a majority. So the first may go on alone when the other has been silent for [`SILENT`], and
//! either may go on alone if it saw the other die too soon for that one to have done so.

use super::history::Revision;
use super::record::Header;
use super::view::{Epoch, View, ViewEntry};
use super::{LEASE, Leg, LegSetup, OpenTerm};
use crate::words::{Reader, Writer};
use nd_base::Errno;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

/// A server that has not been heard from for this long is taken to be down.
const SILENT: Duration = Duration::from_secs(4);
/// A server is up if it answered a ping that was sent within this long.
const FRESH: Duration = Duration::from_millis(1500);
/// A client that has left a pool open gets this long to come back.
const ABANDONED: Duration = Duration::from_secs(2);
const REPORT_SIZE: usize = 8 * 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Liveness {
    Alive,
    /// Its server's port was closed.
    Refused,
    /// Its server no longer has it.
    Removed,
    /// Its server no longer has it, but that was seen after [`PeerMonitor::FAILURE_WINDOW`].
    Vanished,
}

/// Another server's leg, as it last reported it.
#[derive(Clone, Copy, Debug)]
pub struct PeerLeg {
    /// The leg's id.
    pub leg: u64,
    /// The id of its pool, or 0 if it is blank.
    pub pool: u64,
    /// The epoch of its view.
    pub epoch: Epoch,
    /// Its size in bytes, or 0 while its disk is offline.
    pub capacity: u64,
    is_attached: bool,
    is_leased: bool,
    asked_at: Instant,
    liveness: Liveness,
    revisions: HistoryReport,
}

/// The second report on a leg. It is all zeros from the first release, and where the answer had no room for it.
#[derive(Clone, Copy, Debug, Default)]
struct HistoryReport {
    latest: Revision,
    /// Where the run before ended.
    previous: Revision,
    predecessor: u64,
    /// The asking server's leg, and what has been seen of it.
    asker: u64,
    seen: Revision,
}

impl HistoryReport {
    fn of(header: &Header, peer: SocketAddr) -> Self {
        let asker =
            header.view.entries().find(|entry| entry.address == peer).map_or(0, |entry| entry.leg);
        Self {
            latest: header.history.latest(),
            previous: header.history.previous(),
            predecessor: header.predecessor.leg,
            asker,
            seen: header.seen.of(asker),
        }
    }

    fn read(fields: &mut Reader<'_>) -> Self {
        Self {
            latest: Revision::read(fields),
            previous: Revision::read(fields),
            predecessor: fields.word(),
            asker: fields.word(),
            seen: Revision::read(fields),
        }
    }

    fn emit(&self, fields: &mut Writer<'_>) {
        self.latest.emit(fields);
        self.previous.emit(fields);
        self.seen.emit(fields.word(self.predecessor).word(self.asker));
    }
}

/// How a leg's history compares with what the other servers remember of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Comparison {
    /// No server has seen a revision that the leg lacks.
    Agrees,
    /// Those that answer agree, and some do not answer.
    Incomplete,
    /// It had gone back in time, and is now a new leg.
    Renewed,
}

impl PeerLeg {
    /// Whether it may be what [`super::rules::replacement_of`] finds for `entry`.
    fn replaces(&self, entry: ViewEntry, pool: u64) -> bool {
        self.leg != entry.leg && (self.pool == pool || self.revisions.predecessor != 0)
    }

    /// Whether it has a later view, in which another leg has replaced this server's leg, that of `header`. That leg
    /// must not heal under its old id, since what a backup of any server remembers of that id would then count against
    /// it.
    fn has_replaced(&self, header: &Header) -> bool {
        header.view.is_current(header.leg)
            && self.pool == header.view.pool
            && self.epoch > header.view.epoch
            && ![0, header.leg].contains(&self.revisions.asker)
    }

    /// What it remembers of `leg`, which is the asking server's.
    fn seen_of(&self, leg: u64) -> Revision {
        if self.revisions.asker == leg { self.revisions.seen } else { Revision::default() }
    }
}

/// What is known of another server.
#[derive(Debug)]
struct Peer {
    /// When it last pinged us, or answered.
    heard_at: Instant,
    pinged_at: Option<Instant>,
    /// By the unit's identity and the leg.
    legs: BTreeMap<(u64, u64), PeerLeg>,
}

/// What a server should do for a pool that has no client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Call [`Leg::go_alone`] with this epoch, before the monitor is told anything else.
    GoAlone(Epoch),
    /// Coordinate the pool until it is at rest.
    Coordinate,
}

/// A server's failure detector. It is told of pings and their answers, and owns no socket or clock.
#[derive(Debug, Default)]
pub struct PeerMonitor {
    peers: BTreeMap<SocketAddr, Peer>,
    /// When a unit's leg last came back into this server's table, by the unit's identity.
    returned_at: BTreeMap<u64, Instant>,
    /// What this server's coordinators have left open, by the unit's identity.
    open_terms: BTreeMap<u64, OpenTerm>,
}

impl PeerMonitor {
    /// The most legs that one answer can report.
    pub const MAX_REPORTED_LEGS: usize = crate::Command::LONGEST / REPORT_SIZE - 1;
    /// A death counts only if it is seen within this long of the last ping that was answered.
    pub const FAILURE_WINDOW: Duration = Duration::from_secs(3);

    fn of(&mut self, peer: SocketAddr, now: Instant) -> &mut Peer {
        self.peers.entry(peer).or_insert(Peer {
            heard_at: now,
            pinged_at: None,
            legs: BTreeMap::new(),
        })
    }

    /// Drops what is known of a server that is no longer pinged, whose silence then means nothing.
    pub fn forget(&mut self, peer: SocketAddr) {
        self.peers.remove(&peer);
    }

    /// Notes that this server has a unit's leg again. Another server that saw it go may be about to go on alone, so
    /// this one must not do the same on the strength of the next few reports.
    pub fn on_returned(&mut self, now: Instant, identity: u64) {
        self.returned_at.insert(identity, now);
    }

    /// Keeps a term that this server's coordinator of a unit has left open.
    pub fn keep_open_term(&mut self, identity: u64, term: OpenTerm) {
        self.open_terms.insert(identity, term);
    }

    /// The term that a new coordinator of `leg`'s pool must resume, if any. Each is given out once.
    pub fn take_open_term(
        &mut self,
        now: Instant,
        leg: &Leg,
        setup: &LegSetup,
    ) -> Option<OpenTerm> {
        let is_needed = self.needs_open_term(now, &leg.header(setup), setup.identity);
        self.open_terms.remove(&setup.identity).filter(|_| is_needed)
    }

    /// Whether a current leg is down, and this server has left open a term that can go on without it.
    fn needs_open_term(&self, now: Instant, header: &Header, identity: u64) -> bool {
        let mut others = header.view.current().filter(|entry| entry.leg != header.leg);
        self.open_terms.get(&identity).is_some_and(|term| term.is_valid_on(header))
            && others.any(|entry| self.peer_leg(now, entry.address, identity).is_none())
    }

    /// Answers `peer`'s ping with every leg of this server. EMSGSIZE if `reply` is too short.
    pub fn on_ping<'a>(
        &mut self,
        now: Instant,
        peer: SocketAddr,
        legs: impl ExactSizeIterator<Item = (&'a Leg, &'a LegSetup)>,
        wants_leases: bool,
        reply: &mut [u8],
    ) -> Result<(), Errno> {
        if let Some(state) = self.peers.get_mut(&peer) {
            state.heard_at = now;
            state.pinged_at = Some(now);
            state.legs.retain(|_, peer_leg| peer_leg.liveness != Liveness::Refused);
        }
        let least = (legs.len() + 1) * REPORT_SIZE;
        let whole = least + legs.len() * REPORT_SIZE;
        if reply.len() < whole.min(crate::Command::LONGEST).max(least) {
            return Err(Errno::EMSGSIZE);
        }
        let mut revisions: Vec<HistoryReport> = Vec::with_capacity(legs.len());
        let mut fields = Writer::new(reply);
        for (leg, setup) in legs {
            let is_leased =
                wants_leases && setup.listed.contains(&Some(peer)) && leg.lease().is_ok();
            let header = leg.header(setup);
            revisions.push(HistoryReport::of(&header, peer));
            let Header { leg, view, capacity, is_attached, .. } = header;
            fields
                .word(leg)
                .word(setup.identity)
                .word(view.pool)
                .word(view.epoch.term)
                .word(view.epoch.step)
                .word(capacity)
                .word(is_attached)
                .word(is_leased);
        }
        // The first release reads no further than this.
        for _ in 0..REPORT_SIZE / 8 {
            fields.word(0u64);
        }
        for report in revisions {
            report.emit(&mut fields);
        }
        Ok(())
    }

    /// Takes in `peer`'s reply to a ping that was sent at `asked_at`.
    pub fn on_answer(&mut self, now: Instant, peer: SocketAddr, asked_at: Instant, reply: &[u8]) {
        let state: &mut Peer = self.of(peer, now);
        let mut fields = Reader::new(reply);
        state.heard_at = now;
        let is_report = |report: &&[u8]| Reader::new(report).word() != 0;
        let count = reply.chunks(REPORT_SIZE).take_while(is_report).count();
        let mut second = Reader::new(reply.get((count + 1) * REPORT_SIZE..).unwrap_or_default());
        while let leg @ 1.. = fields.word() {
            let identity: u64 = fields.word();
            let peer_leg = PeerLeg {
                leg,
                pool: fields.word(),
                epoch: Epoch { term: fields.word(), step: fields.word() },
                capacity: fields.word(),
                is_attached: fields.flag(),
                is_leased: fields.flag(),
                asked_at,
                liveness: Liveness::Alive,
                revisions: HistoryReport::read(&mut second),
            };
            state.legs.insert((identity, leg), peer_leg);
        }
        for peer_leg in state.legs.values_mut() {
            let is_missing = peer_leg.asked_at != asked_at && peer_leg.liveness == Liveness::Alive;
            if is_missing {
                let is_in_time = now < peer_leg.asked_at + Self::FAILURE_WINDOW;
                peer_leg.liveness = if is_in_time { Liveness::Removed } else { Liveness::Vanished };
            }
        }
        state.legs.retain(|_, peer_leg| {
            peer_leg.liveness != Liveness::Vanished && now < peer_leg.asked_at + SILENT * 4
        });
    }

    /// Notes that a packet which was sent at `asked_at` found `peer`'s port closed.
    pub fn on_refused(&mut self, now: Instant, peer: SocketAddr, asked_at: Instant) {
        let state = self.of(peer, now);
        let has_restarted = state.pinged_at.is_some_and(|pinged_at| pinged_at >= asked_at);
        if has_restarted {
            return;
        }
        for peer_leg in state.legs.values_mut() {
            let window = peer_leg.asked_at..peer_leg.asked_at + Self::FAILURE_WINDOW;
            if peer_leg.liveness == Liveness::Alive && window.contains(&now) {
                peer_leg.liveness = Liveness::Refused;
            }
        }
    }

    /// The leg that `peer` has for a unit, if that server is up.
    pub fn peer_leg(&self, now: Instant, peer: SocketAddr, identity: u64) -> Option<PeerLeg> {
        let legs = self.peers.get(&peer)?.legs.range((identity, 0)..=(identity, u64::MAX));
        legs.map(|(_, peer_leg)| *peer_leg).find(|peer_leg| {
            peer_leg.liveness == Liveness::Alive && now < peer_leg.asked_at + FRESH
        })
    }

    /// Makes `leg` a new one if another server has seen more of it than it has, and has it remember the others' runs.
    /// After an error it must not be served. `me` is this server's address among the listed.
    pub fn compare(
        &self,
        now: Instant,
        me: SocketAddr,
        leg: &Leg,
        setup: &LegSetup,
    ) -> Result<Comparison, Errno> {
        let header = leg.header(setup);
        let mut comparison = Comparison::Agrees;
        for peer in header.listed.into_iter().flatten().filter(|peer| *peer != me) {
            let Some(peer_leg) = self.peer_leg(now, peer, setup.identity) else {
                comparison = Comparison::Incomplete;
                continue;
            };
            let HistoryReport { latest, previous, .. } = peer_leg.revisions;
            if leg.renew_if_behind(header.leg, peer_leg.seen_of(header.leg))? {
                return Ok(Comparison::Renewed);
            }
            if peer_leg.has_replaced(&header) && leg.renew_if_at(header.leg, header.view.epoch)? {
                return Ok(Comparison::Renewed);
            }
            // Only a new run is recorded, or two legs would record each other's recording for ever.
            let known = header.seen.of(peer_leg.leg);
            let is_new_run =
                latest.run != known.run && (known.run == 0 || previous.continues(known));
            if is_new_run && header.view.entries().any(|entry| entry.leg == peer_leg.leg) {
                // If it fails it is due again at the next comparison.
                _ = leg.remember(peer_leg.leg, latest);
            }
        }
        Ok(comparison)
    }

    /// Takes `leg` from a client that waits for a leg which has become a new one, so that a server can take the pool over.
    /// A client of the first release would wait for ever, and keep the servers out meanwhile. The same goes for a client
    /// that waits for a leg which this server's [`OpenTerm`] can do without.
    pub fn evict_waiting_client(&self, now: Instant, me: SocketAddr, leg: &Leg, setup: &LegSetup) {
        let header = leg.header(setup);
        if self.needs_open_term(now, &header, setup.identity) {
            leg.evict_if_waiting();
            return;
        }
        let peers = header.listed.into_iter().flatten().filter(|peer| *peer != me);
        let mut has_replacement = false;
        for peer in peers {
            let Some(peer_leg) = self.peer_leg(now, peer, setup.identity) else { return };
            let mut entries = header.view.current().filter(|entry| entry.address == peer);
            has_replacement |= entries.any(|entry| peer_leg.replaces(entry, header.view.pool));
            has_replacement |= ![0, header.leg].contains(&peer_leg.revisions.asker);
        }
        if has_replacement {
            leg.evict_if_waiting();
        }
    }

    /// Whether a read that starts now gets the newest data from this leg, by the others' leases.
    pub fn may_read(&self, now: Instant, header: &Header, identity: u64) -> bool {
        let mut others = header.view.current().filter(|entry| entry.leg != header.leg);
        header.view.is_current(header.leg)
            && others.all(|entry| {
                let peer_leg = self
                    .peer_leg(now, entry.address, identity)
                    .filter(|peer_leg| peer_leg.leg == entry.leg);
                peer_leg.is_some_and(|peer_leg| {
                    peer_leg.is_leased
                        && !header.history.lacks(peer_leg.seen_of(header.leg))
                        && peer_leg.epoch <= header.view.epoch
                        && now < peer_leg.asked_at + LEASE
                })
            })
    }

    /// What this server should do for the pool of `leg` now. `me` is its address in `mirror=`.
    pub fn next_action(
        &self,
        now: Instant,
        me: SocketAddr,
        leg: &Leg,
        setup: &LegSetup,
    ) -> Option<Action> {
        let header: Header = leg.header(setup);
        let identity: u64 = setup.identity;
        let pool = PoolState { monitor: self, now, me, identity, header: &header };
        if header.is_blank() {
            let should_create = leg.idle_since().is_some() && pool.may_be_created();
            return should_create.then_some(Action::Coordinate);
        }
        if !header.view.is_current(header.leg) || !header.suits(&header.view) {
            return None;
        }
        if self.may_go_alone(now, &header, identity) {
            return Some(Action::GoAlone(header.view.epoch));
        }
        let idle_since: Instant = leg.idle_since()?;
        if header.is_attached && now < idle_since + ABANDONED {
            return None;
        }
        let has_work =
            header.is_attached || leg.has_recent_regions() || pool.needs_new_view(idle_since);
        let should_take_over = has_work && !pool.has_better_coordinator() && pool.has_quorum();
        (should_take_over || self.needs_open_term(now, &header, identity))
            .then_some(Action::Coordinate)
    }

    fn may_go_alone(&self, now: Instant, header: &Header, identity: u64) -> bool {
        let mut current = header.view.current();
        let (Some(first), Some(second), None) = (current.next(), current.next(), current.next())
        else {
            return false;
        };
        let is_first = first.leg == header.leg;
        let other: ViewEntry = if is_first { second } else { first };
        let Some(state) = self.peers.get(&other.address) else { return false };
        let Some(last_report) = state.legs.get(&(identity, other.leg)) else { return false };
        let has_just_returned = self
            .returned_at
            .get(&identity)
            .is_some_and(|returned_at| last_report.asked_at < *returned_at + SILENT);
        let is_behind = last_report.epoch > header.view.epoch
            || header.history.lacks(last_report.seen_of(header.leg));
        if header.is_attached || has_just_returned || is_behind {
            return false;
        }
        let is_silent = now >= state.heard_at + SILENT;
        last_report.liveness != Liveness::Alive || (is_first && is_silent)
    }
}

/// One pool at one moment, as the server of one of its legs sees it.
struct PoolState<'a> {
    monitor: &'a PeerMonitor,
    now: Instant,
    me: SocketAddr,
    identity: u64,
    /// The header of this server's leg.
    header: &'a Header,
}

impl PoolState<'_> {
    fn view(&self) -> &View {
        &self.header.view
    }

    fn leg_on(&self, server: SocketAddr) -> Option<PeerLeg> {
        self.monitor.peer_leg(self.now, server, self.identity)
    }

    /// The other servers in `mirror=`.
    fn peers(&self) -> impl Iterator<Item = SocketAddr> {
        self.header.listed.into_iter().flatten().filter(|peer| *peer != self.me)
    }

    /// The legs of those that are up.
    fn peer_legs(&self) -> impl Iterator<Item = PeerLeg> {
        self.peers().filter_map(|peer| self.leg_on(peer))
    }

    fn other_current(&self) -> impl Iterator<Item = ViewEntry> {
        self.view().current().filter(|entry| entry.leg != self.header.leg)
    }

    fn is_up(&self, entry: ViewEntry) -> bool {
        self.leg_on(entry.address).is_some_and(|found| found.leg == entry.leg)
    }

    /// Whether the leg could hold this pool.
    fn is_fit(&self, found: &PeerLeg) -> bool {
        found.capacity >= self.view().size && [0, self.view().pool].contains(&found.pool)
    }

    /// Whether the leg's server has another in its place, or has been silent for long.
    fn is_gone(&self, entry: ViewEntry) -> bool {
        let state: Option<&Peer> = self.monitor.peers.get(&entry.address);
        let is_silent = state.is_none_or(|state| self.now >= state.heard_at + SILENT);
        !self.is_up(entry) && (is_silent || self.leg_on(entry.address).is_some())
    }

    /// The first leg makes a new pool, once all the others are online and blank too.
    fn may_be_created(&self) -> bool {
        let is_ready = |peer: SocketAddr| {
            self.leg_on(peer).is_some_and(|found| found.pool == 0 && found.capacity > 0)
        };
        self.header.listed[0] == Some(self.me)
            && !self.header.is_replacement
            && self.peers().all(is_ready)
    }

    /// Whether a leg must join, leave, or be sent the last view. No coordinator has had this leg since `idle_since`.
    fn needs_new_view(&self, idle_since: Instant) -> bool {
        let view: &View = self.view();
        let has_wrong_state = |found: PeerLeg| self.is_fit(&found) != view.is_current(found.leg);
        let is_unlisted = |entry: ViewEntry| !entry.is_current && !self.header.lists(entry.address);
        // An earlier report may be from before the last coordinator's last store.
        let missed_a_store = |found: PeerLeg| {
            let has_old_view = found.epoch < view.epoch && found.asked_at > idle_since;
            let is_left_open = found.is_attached && found.asked_at >= idle_since + ABANDONED;
            has_old_view || is_left_open
        };
        self.peer_legs().any(has_wrong_state)
            || view.entries().any(is_unlisted)
            || self.other_current().any(|entry| self.is_gone(entry))
            || self
                .other_current()
                .filter_map(|entry| self.leg_on(entry.address))
                .any(missed_a_store)
    }

    /// The server of the first leg that has the newest view is the one that coordinates.
    fn has_better_coordinator(&self) -> bool {
        let epoch: Epoch = self.view().epoch;
        let has_same_view = |entry: ViewEntry| {
            self.leg_on(entry.address).is_some_and(|found| {
                found.leg == entry.leg && self.is_fit(&found) && found.epoch == epoch
            })
        };
        let mut earlier = self.view().current().take_while(|entry| entry.leg != self.header.leg);
        earlier.any(has_same_view)
            || self.peer_legs().any(|found| self.is_fit(&found) && found.epoch > epoch)
    }

    /// Whether enough legs answer for a takeover: most of a closed pool's current legs, or all of an open one's.
    fn has_quorum(&self) -> bool {
        let up: usize = 1 + self.other_current().filter(|entry| self.is_up(*entry)).count();
        let has_majority = !self.header.is_attached && up * 2 > self.view().current().count();
        let is_accounted_for = |entry: ViewEntry| {
            let found: Option<PeerLeg> = self.leg_on(entry.address);
            self.is_up(entry) || found.is_some_and(|found| found.replaces(entry, self.view().pool))
        };
        has_majority || self.other_current().all(is_accounted_for)
    }
}
