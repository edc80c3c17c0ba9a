//! What a server learns of the others by pinging them, and what it may then do for a pool that has no client.
//!
//! Of two legs, neither is a majority. So the first may go on alone when the other has been silent for [`SILENT`], and
//! either may when it saw the other die before that one could have done so.

use super::history::Revision;
use super::record::{Epoch, Header};
use super::{LEASE, Leg, LegSetup, OpenTerm};
use crate::words::{Reader, Writer};
use nd_base::Errno;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

const SILENT: Duration = Duration::from_secs(4);
/// A server is up if it answered a ping that was sent within this long.
const FRESH: Duration = Duration::from_millis(1500);
/// A client that has left a pool open gets this long to come back.
const ABANDONED: Duration = Duration::from_secs(2);
const REPORT_SIZE: usize = 8 * 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fate {
    Alive,
    /// Its server's port was closed.
    Refused,
    /// Its server no longer has it.
    Removed,
    /// Likewise, but that was seen too late to count.
    Vanished,
}

/// Another server's leg, as it last reported it.
#[derive(Clone, Copy, Debug)]
pub struct Sighting {
    pub leg: u64,
    pub pool: u64,
    pub epoch: Epoch,
    /// Bytes, or 0 while its disk is offline.
    pub capacity: u64,
    is_attached: bool,
    is_leased: bool,
    asked_at: Instant,
    fate: Fate,
    revisions: Revisions,
}

/// The second report on a leg. It is all zeros from the first release, and where the answer had no room for it.
#[derive(Clone, Copy, Debug, Default)]
struct Revisions {
    latest: Revision,
    /// Where the run before ended.
    previous: Revision,
    predecessor: u64,
    /// The asking server's leg, and what has been seen of it.
    asker: u64,
    seen: Revision,
}

impl Revisions {
    fn of(header: &Header, peer: SocketAddr) -> Self {
        let asker =
            header.view.seats().find(|seat| seat.address == peer).map_or(0, |seat| seat.leg);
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

/// What the other servers remember of a leg, beside its own history.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Comparison {
    Agrees,
    /// Those that answer agree, and some do not answer.
    Incomplete,
    /// It had gone back in time, and is now a new leg.
    Renewed,
}

impl Sighting {
    /// Whether it may be what [`super::rules::stand_in`] finds for `seat`.
    fn stands_in(&self, seat: super::Seat, pool: u64) -> bool {
        self.leg != seat.leg && (self.pool == pool || self.revisions.predecessor != 0)
    }

    /// Whether it has a later view, in which another leg has the seat of `header`, the asking server's. That one must
    /// not heal under its old id: what a backup of any server remembers of that id would then count against it.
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

#[derive(Debug)]
struct Watch {
    /// When it last pinged us, or answered.
    heard_at: Instant,
    pinged_at: Option<Instant>,
    /// By the unit's identity and the leg.
    sightings: BTreeMap<(u64, u64), Sighting>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Duty {
    /// Call [`Leg::go_alone`] before anything else is told to the watches.
    GoAlone(Epoch),
    /// Coordinate the pool until it is at rest.
    Attend,
}

#[derive(Debug, Default)]
pub struct Watches {
    peers: BTreeMap<SocketAddr, Watch>,
    /// When a unit's leg last came back into this server's table, by the unit's identity.
    returned_at: BTreeMap<u64, Instant>,
    /// What this server's coordinators have left open, by the unit's identity.
    open_terms: BTreeMap<u64, OpenTerm>,
}

impl Watches {
    /// The most legs that one answer can report.
    pub const MOST_LEGS: usize = crate::Command::LONGEST / REPORT_SIZE - 1;
    /// A death counts only if it is seen within this long of the last ping that was answered.
    pub const EVIDENCE: Duration = Duration::from_secs(3);

    fn of(&mut self, peer: SocketAddr, now: Instant) -> &mut Watch {
        self.peers.entry(peer).or_insert(Watch {
            heard_at: now,
            pinged_at: None,
            sightings: BTreeMap::new(),
        })
    }

    /// For a server that is no longer pinged, whose silence then means nothing.
    pub fn forget(&mut self, peer: SocketAddr) {
        self.peers.remove(&peer);
    }

    /// Says that this server has a unit's leg again. Another that saw it go may be about to go on alone, so what is
    /// seen of that one in the next moments is no ground for doing the same.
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
        let mut others = header.view.current().filter(|seat| seat.leg != header.leg);
        self.open_terms.get(&identity).is_some_and(|term| term.is_valid_on(header))
            && others.any(|seat| self.sight(now, seat.address, identity).is_none())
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
        if let Some(watch) = self.peers.get_mut(&peer) {
            (watch.heard_at, watch.pinged_at) = (now, Some(now));
            watch.sightings.retain(|_, sighting| sighting.fate != Fate::Refused);
        }
        let least = (legs.len() + 1) * REPORT_SIZE;
        let whole = least + legs.len() * REPORT_SIZE;
        if reply.len() < whole.min(crate::Command::LONGEST).max(least) {
            return Err(Errno::EMSGSIZE);
        }
        let mut revisions: Vec<Revisions> = Vec::with_capacity(legs.len());
        let mut fields = Writer::new(reply);
        for (leg, setup) in legs {
            let is_leased =
                wants_leases && setup.listed.contains(&Some(peer)) && leg.lease().is_ok();
            let header = leg.header(setup);
            revisions.push(Revisions::of(&header, peer));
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
        revisions.iter().for_each(|revisions| revisions.emit(&mut fields));
        Ok(())
    }

    pub fn on_answer(&mut self, now: Instant, peer: SocketAddr, asked_at: Instant, reply: &[u8]) {
        let (watch, mut fields) = (self.of(peer, now), Reader::new(reply));
        watch.heard_at = now;
        let is_report = |report: &&[u8]| Reader::new(report).word() != 0;
        let count = reply.chunks(REPORT_SIZE).take_while(is_report).count();
        let mut second = Reader::new(reply.get((count + 1) * REPORT_SIZE..).unwrap_or_default());
        while let leg @ 1.. = fields.word() {
            let (identity, pool, epoch) =
                (fields.word(), fields.word(), Epoch { term: fields.word(), step: fields.word() });
            let sighting = Sighting {
                leg,
                pool,
                epoch,
                capacity: fields.word(),
                is_attached: fields.flag(),
                is_leased: fields.flag(),
                asked_at,
                fate: Fate::Alive,
                revisions: Revisions::read(&mut second),
            };
            watch.sightings.insert((identity, leg), sighting);
        }
        for sighting in watch
            .sightings
            .values_mut()
            .filter(|sighting| sighting.asked_at != asked_at && sighting.fate == Fate::Alive)
        {
            sighting.fate = if now < sighting.asked_at + Self::EVIDENCE {
                Fate::Removed
            } else {
                Fate::Vanished
            };
        }
        watch.sightings.retain(|_, sighting| {
            sighting.fate != Fate::Vanished && now < sighting.asked_at + SILENT * 4
        });
    }

    /// A packet that was sent at `asked_at` found no server at its port.
    pub fn on_refused(&mut self, now: Instant, peer: SocketAddr, asked_at: Instant) {
        let watch = self.of(peer, now);
        // It may have started again since.
        if watch.pinged_at.is_none_or(|pinged_at| pinged_at < asked_at) {
            let in_time = watch.sightings.values_mut().filter(|sighting| {
                sighting.fate == Fate::Alive
                    && (sighting.asked_at..sighting.asked_at + Self::EVIDENCE).contains(&now)
            });
            in_time.for_each(|sighting| sighting.fate = Fate::Refused);
        }
    }

    /// The leg that `peer` has for a unit, if that server is up.
    pub fn sight(&self, now: Instant, peer: SocketAddr, identity: u64) -> Option<Sighting> {
        let sightings =
            self.peers.get(&peer)?.sightings.range((identity, 0)..=(identity, u64::MAX));
        sightings
            .map(|(_, sighting)| *sighting)
            .find(|sighting| sighting.fate == Fate::Alive && now < sighting.asked_at + FRESH)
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
            let Some(sighting) = self.sight(now, peer, setup.identity) else {
                comparison = Comparison::Incomplete;
                continue;
            };
            let Revisions { latest, previous, .. } = sighting.revisions;
            if leg.remind(header.leg, sighting.seen_of(header.leg))? {
                return Ok(Comparison::Renewed);
            }
            if sighting.has_replaced(&header) && leg.renew_if_at(header.leg, header.view.epoch)? {
                return Ok(Comparison::Renewed);
            }
            // Only a new run is recorded, or two legs would record each other's recording for ever.
            let known = header.seen.of(sighting.leg);
            let is_new_run =
                latest.run != known.run && (known.run == 0 || previous.continues(known));
            if is_new_run && header.view.seats().any(|seat| seat.leg == sighting.leg) {
                // If it fails it is due again at the next comparison.
                _ = leg.remember(sighting.leg, latest);
            }
        }
        Ok(comparison)
    }

    /// Takes `leg` from a client that waits for a leg which has become a new one, so that a server can take the pool over.
    /// A client of the first release would wait for ever, and keep the servers out meanwhile. The same goes for a client
    /// that waits for a leg which this server's [`OpenTerm`] can do without.
    pub fn make_way(&self, now: Instant, me: SocketAddr, leg: &Leg, setup: &LegSetup) {
        let header = leg.header(setup);
        if self.needs_open_term(now, &header, setup.identity) {
            leg.evict_if_waiting();
            return;
        }
        let peers = header.listed.into_iter().flatten().filter(|peer| *peer != me);
        let mut has_stand_in = false;
        for peer in peers {
            let Some(sighting) = self.sight(now, peer, setup.identity) else { return };
            let mut seats = header.view.current().filter(|seat| seat.address == peer);
            has_stand_in |= seats.any(|seat| sighting.stands_in(seat, header.view.pool));
            has_stand_in |= ![0, header.leg].contains(&sighting.revisions.asker);
        }
        if has_stand_in {
            leg.evict_if_waiting();
        }
    }

    /// Whether a read that starts now gets the newest data from this leg, by the others' leases.
    pub fn vouch_for(&self, now: Instant, header: &Header, identity: u64) -> bool {
        let mut others = header.view.current().filter(|seat| seat.leg != header.leg);
        header.view.is_current(header.leg)
            && others.all(|seat| {
                let sighting = self
                    .sight(now, seat.address, identity)
                    .filter(|sighting| sighting.leg == seat.leg);
                sighting.is_some_and(|sighting| {
                    sighting.is_leased
                        && !header.history.lacks(sighting.seen_of(header.leg))
                        && sighting.epoch <= header.view.epoch
                        && now < sighting.asked_at + LEASE
                })
            })
    }

    /// `me` is this server's address among the listed.
    pub fn duty(&self, now: Instant, me: SocketAddr, leg: &Leg, setup: &LegSetup) -> Option<Duty> {
        let (header, identity) = (leg.header(setup), setup.identity);
        let (view, sight) = (header.view, |peer: SocketAddr| self.sight(now, peer, identity));
        let mut peers = header.listed.into_iter().flatten().filter(|peer| *peer != me);
        if header.is_blank() {
            let is_ready = |peer: SocketAddr| {
                sight(peer).is_some_and(|sighting| sighting.pool == 0 && sighting.capacity > 0)
            };
            let may_create = header.listed[0] == Some(me)
                && !header.is_replacement
                && leg.idle_since().is_some();
            return (may_create && peers.all(is_ready)).then_some(Duty::Attend);
        } else if !view.is_current(header.leg) || !header.suits(&view) {
            return None;
        } else if self.may_go_alone(now, &header, identity) {
            return Some(Duty::GoAlone(view.epoch));
        }
        let others = || view.current().filter(|seat| seat.leg != header.leg);
        let is_fit = |sighting: &Sighting| {
            sighting.capacity >= view.size && [0, view.pool].contains(&sighting.pool)
        };
        let is_up = |seat: super::Seat| {
            sight(seat.address).is_some_and(|sighting| sighting.leg == seat.leg)
        };
        // The first leg with the newest view does it.
        let mut earlier = view.current().take_while(|seat| seat.leg != header.leg);
        let defers = earlier.any(|seat| {
            is_up(seat)
                && sight(seat.address)
                    .filter(is_fit)
                    .is_some_and(|sighting| sighting.epoch == view.epoch)
        }) || peers
            .clone()
            .filter_map(sight)
            .filter(is_fit)
            .any(|sighting| sighting.epoch > view.epoch);
        let has_majority = !header.is_attached
            && (others().filter(|seat| is_up(*seat)).count() + 1) * 2 > view.current().count();
        let is_long_gone = |seat: super::Seat| {
            !is_up(seat)
                && self.peers.get(&seat.address).is_none_or(|watch| {
                    now >= watch.heard_at + SILENT || sight(seat.address).is_some()
                })
        };
        let idle_since = leg.idle_since()?;
        let has_work = header.is_attached
            || leg.has_recent_regions()
            || peers.any(|peer| {
                sight(peer)
                    .is_some_and(|sighting| is_fit(&sighting) != view.is_current(sighting.leg))
            })
            || view.seats().any(|seat| !seat.is_current && !header.lists(seat.address))
            || others().any(is_long_gone)
            || others().filter_map(|seat| sight(seat.address)).any(|sighting| {
                // An earlier report may be from before the last coordinator's last store.
                sighting.epoch < view.epoch && sighting.asked_at > idle_since
                    || sighting.is_attached && sighting.asked_at >= idle_since + ABANDONED
            });
        let is_free = !header.is_attached || now >= idle_since + ABANDONED;
        if is_free && self.needs_open_term(now, &header, identity) {
            return Some(Duty::Attend);
        }
        let is_accounted_for = |seat: super::Seat| {
            is_up(seat)
                || sight(seat.address).is_some_and(|sighting| sighting.stands_in(seat, view.pool))
        };
        (has_work && is_free && !defers && (has_majority || others().all(is_accounted_for)))
            .then_some(Duty::Attend)
    }

    fn may_go_alone(&self, now: Instant, header: &Header, identity: u64) -> bool {
        let mut current = header.view.current();
        let (Some(first), Some(second), None) = (current.next(), current.next(), current.next())
        else {
            return false;
        };
        let other = if first.leg == header.leg { second } else { first };
        let Some(watch) = self.peers.get(&other.address).filter(|_| !header.is_attached) else {
            return false;
        };
        let sighting = watch
            .sightings
            .get(&(identity, other.leg))
            .filter(|sighting| sighting.epoch <= header.view.epoch)
            .filter(|sighting| {
                let returned_at = self.returned_at.get(&identity);
                returned_at.is_none_or(|returned_at| sighting.asked_at >= *returned_at + SILENT)
            })
            .filter(|sighting| !header.history.lacks(sighting.seen_of(header.leg)));
        sighting.is_some_and(|sighting| {
            sighting.fate != Fate::Alive
                || first.leg == header.leg && now >= watch.heard_at + SILENT
        })
    }
}
