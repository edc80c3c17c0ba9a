//! Which legs may be believed, given those that answer.

use super::record::{Epoch, Header, Seat, View};
use crate::legs::{LegSet, MAX_LEGS};
use std::{fmt, net::SocketAddr};

pub type Heard = [Option<Header>; MAX_LEGS];

/// What a coordinator remembers of being in charge.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tenure {
    /// Some from when every leg that it took over from had its view, until it closes or finds that another has come.
    pub term: Option<u64>,
    pub step: u64,
    /// Of the last view that it installed. No pool that has kept its writes is at an earlier one.
    pub stored: Epoch,
    /// The legs that are current in every view that it has sent since one last reached them all. Nobody can take over
    /// without each of them, so any one is enough to go on with.
    pub anchors: [u64; MAX_LEGS],
}

impl Tenure {
    pub fn is_anchor(&self, leg: u64) -> bool {
        leg != 0 && self.anchors.contains(&leg)
    }
}

/// A term that a server's coordinator could not close, usually because a client took its legs.
///
/// That client needs every current leg to take the pool over. If one has just failed, only this term can go on without it.
#[derive(Debug)]
pub struct OpenTerm {
    pub(super) tenure: Tenure,
    /// The last that the coordinator sent.
    pub(super) header: Header,
}

impl OpenTerm {
    /// Whether the leg that has `header` shows that nobody has taken the pool over since.
    pub(super) fn is_valid_on(&self, header: &Header) -> bool {
        header.is_attached
            && self.tenure.term == Some(header.promised)
            && self.tenure.is_anchor(header.leg)
    }
}

/// Why a pool cannot be opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    NoAnswer,
    Needs(SocketAddr),
    NotMade(SocketAddr),
    NoCopy,
    TablesDiffer,
    TwoPools,
    /// It is needed, and answers without its disk.
    Offline(SocketAddr),
    /// It is needed, and a new leg has taken its place.
    Replaced(SocketAddr),
    Diverged(SocketAddr),
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoAnswer => f.write_str("waiting for any of its legs"),
            Self::Needs(leg) => write!(f, "waiting for the leg on {leg}, which may have writes that the others lack: bring back its server and its line in the table. Only if its data is lost for good, run `ndctl pool force` on another"),
            Self::Offline(leg) => write!(f, "waiting for the leg on {leg}, whose disk is offline or too small: see `ndctl status` there. Only if that disk is lost for good, run `ndctl pool force` on another"),
            Self::Replaced(leg) => write!(f, "waiting for the leg on {leg}, which has been replaced or restored, and may have had writes that the others lack: start every server, and if it still waits, run `ndctl pool force` on the one with the best data"),
            Self::Diverged(leg) => write!(f, "the leg on {leg} was written while it was not mirrored: on that server, run `ndctl pool force` to keep what it holds, or `ndctl pool replace` to keep what the others hold"),
            Self::NotMade(leg) => write!(f, "waiting for the leg on {leg}, since a new pool needs all of its legs"),
            Self::NoCopy => f.write_str("every leg has been replaced: run `ndctl pool force` on the one that has the data"),
            Self::TablesDiffer => f.write_str("the servers' tables name different first legs: give all the same mirror="),
            Self::TwoPools => f.write_str("its legs belong to different pools: run `ndctl pool replace` on those that are to be overwritten"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Wait(Obstacle),
    Create {
        source: usize,
    },
    /// `base` has the newest view, and `keepers` are current in it.
    TakeOver {
        base: usize,
        keepers: LegSet,
    },
    GoOn {
        base: usize,
        keepers: LegSet,
    },
}

/// The leg with the newest view, among those of a pool that `is_meant`.
pub(super) fn newest(heard: &Heard, is_meant: impl Fn(&View) -> bool) -> Option<(usize, View)> {
    let views = heard
        .iter()
        .enumerate()
        .filter_map(|(leg, header)| Some((leg, header.filter(|header| !header.is_blank())?.view)));
    views.filter(|(_, view)| is_meant(view)).max_by_key(|(_, view)| view.epoch)
}

/// None if the pool has passed to another coordinator.
pub(super) fn judge_own(heard: &Heard, tenure: &Tenure, own: &View) -> Option<Verdict> {
    let term = tenure.term?;
    let those = |test: &dyn Fn(&Header) -> bool| {
        LegSet::of(|leg| {
            heard[leg].is_some_and(|header| tenure.is_anchor(header.leg) && test(&header))
        })
    };
    let base = newest(heard, |view| view.pool == own.pool);
    if base.is_some_and(|(_, view)| view.epoch.term > term)
        || !those(&|header| header.promised != term).is_empty()
    {
        return None;
    }
    let keepers = those(&|header| header.suits(own));
    Some(match base.filter(|_| !keepers.is_empty()) {
        Some((base, _)) => Verdict::GoOn { base, keepers },
        None => Verdict::Wait(
            own.seats()
                .find(|seat| tenure.is_anchor(seat.leg))
                .map_or(Obstacle::NoAnswer, |seat| Obstacle::Needs(seat.address)),
        ),
    })
}

/// For one who knows nothing. `addresses` are those of the legs in `heard`.
pub(super) fn judge(heard: &Heard, addresses: &[Option<SocketAddr>; MAX_LEGS]) -> Verdict {
    let headers = || heard.iter().flatten();
    let Some((base, view)) = newest(heard, |_| true) else { return judge_new(heard, addresses) };
    let is_diverged = |leg: &usize| heard[*leg].is_some_and(|header| header.is_diverged());
    if let Some(address) = (0..MAX_LEGS).find(is_diverged).and_then(|leg| addresses[leg]) {
        return Verdict::Wait(Obstacle::Diverged(address));
    } else if headers().any(|header| !header.is_blank() && header.view.pool != view.pool) {
        return Verdict::Wait(Obstacle::TwoPools);
    }
    let keepers = LegSet::of(|leg| heard[leg].is_some_and(|header| view.is_current(header.leg)));
    // A leg that was closed cannot have been left behind by that coordinator, and any later one needed most of them.
    let voters = headers().filter(|header| {
        view.is_current(header.leg) && header.view.epoch == view.epoch && !header.is_attached
    });
    let absent = view.current().find(|seat| {
        headers().all(|header| header.leg != seat.leg) && !is_excused(seat, &view, heard, addresses)
    });
    let obstacle_at = |seat: Seat| {
        if headers().any(|header| header.leg == seat.leg) {
            Obstacle::Offline(seat.address)
        } else if stand_in(&seat, &view, heard, addresses).is_some() {
            Obstacle::Replaced(seat.address)
        } else {
            Obstacle::Needs(seat.address)
        }
    };
    let has_a_disk = headers().any(|header| view.is_current(header.leg) && header.suits(&view));
    match (absent, view.current().next()) {
        (Some(seat), _) if voters.count() * 2 <= view.current().count() || !has_a_disk => {
            Verdict::Wait(obstacle_at(seat))
        }
        (_, Some(seat)) if !has_a_disk => Verdict::Wait(obstacle_at(seat)),
        (_, None) => Verdict::Wait(Obstacle::NoCopy),
        _ => Verdict::TakeOver { base, keepers },
    }
}

/// Whether the pool need not wait for a leg, since its server has another in its place and knew of no later view than
/// `view`. That server's record may have been an old one, so every other must answer too: one would have the later view.
fn is_excused(
    seat: &Seat,
    view: &View,
    heard: &Heard,
    addresses: &[Option<SocketAddr>; MAX_LEGS],
) -> bool {
    let answers = |address: SocketAddr| header_at(address, heard, addresses).is_some();
    let is_no_later = |other: Header| other.predecessor.epoch <= view.epoch;
    stand_in(seat, view, heard, addresses).is_some_and(is_no_later)
        && view.seats().all(|seat| answers(seat.address))
        && heard.iter().flatten().flat_map(|header| header.listed).flatten().all(answers)
}

fn header_at(
    address: SocketAddr,
    heard: &Heard,
    addresses: &[Option<SocketAddr>; MAX_LEGS],
) -> Option<Header> {
    heard[addresses.iter().position(|known| *known == Some(address))?]
}

/// What answers in the place of a leg: a new one, or an earlier one from a backup. A leg that knows nothing of the pool
/// does not count, since its server may only lack its state folder.
pub(super) fn stand_in(
    seat: &Seat,
    view: &View,
    heard: &Heard,
    addresses: &[Option<SocketAddr>; MAX_LEGS],
) -> Option<Header> {
    header_at(seat.address, heard, addresses).filter(|header| {
        [header.view.pool, header.predecessor.pool].contains(&view.pool)
            && view.seats().all(|seat| seat.leg != header.leg)
    })
}

fn judge_new(heard: &Heard, addresses: &[Option<SocketAddr>; MAX_LEGS]) -> Verdict {
    let headers = || heard.iter().flatten();
    let leg_at = |address: SocketAddr| {
        (0..MAX_LEGS).find(|leg| {
            addresses[*leg] == Some(address)
                && heard[*leg].is_some_and(|header| header.capacity > 0)
        })
    };
    let Some(first) = headers().next().and_then(|header| header.listed[0]) else {
        return Verdict::Wait(Obstacle::NoAnswer);
    };
    let absent = headers()
        .flat_map(|header| header.listed)
        .flatten()
        .find(|address| leg_at(*address).is_none());
    let is_replaced = headers().any(|header| header.is_replacement);
    Verdict::Wait(match (absent, leg_at(first)) {
        (Some(address), _) if is_replaced => Obstacle::Needs(address),
        (Some(address), _) => Obstacle::NotMade(address),
        _ if is_replaced => Obstacle::NoCopy,
        (_, Some(source)) if headers().all(|header| header.listed[0] == Some(first)) => {
            return Verdict::Create { source };
        }
        _ => Obstacle::TablesDiffer,
    })
}

/// What a client would wait for, if it came now and reached these legs.
pub fn obstacle(heard: &Heard, addresses: &[Option<SocketAddr>; MAX_LEGS]) -> Option<Obstacle> {
    if let Verdict::Wait(obstacle) = judge(heard, addresses) { Some(obstacle) } else { None }
}
