//! The rules that decide, from the records of the legs that answer, whether a pool may be opened and which legs are
//! current.

use super::record::Header;
use super::view::{Epoch, View, ViewEntry};
use crate::round::{LegSet, MAX_LEGS};
use std::{fmt, net::SocketAddr};

/// Each leg's header, or None for a leg that has not answered.
pub type Headers = [Option<Header>; MAX_LEGS];
/// The server of each leg in [`Headers`].
pub type Addresses = [Option<SocketAddr>; MAX_LEGS];

/// What a coordinator remembers of its term.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Leadership {
    /// It is set once the takeover's view is on every current leg, until the coordinator closes or finds that another
    /// has taken over.
    pub term: Option<u64>,
    pub step: u64,
    /// The epoch of the last view that it installed. A pool at an earlier epoch has been restored.
    pub stored: Epoch,
    /// The ids of the legs that are current in every view that it has sent since one last reached them all. Nobody can
    /// take over without each of them, so any one is enough to go on with.
    pub stable_legs: [u64; MAX_LEGS],
}

impl Leadership {
    pub fn is_stable(&self, leg: u64) -> bool {
        leg != 0 && self.stable_legs.contains(&leg)
    }
}

/// A term that a server's coordinator could not close, usually because a client took its legs.
///
/// That client needs every current leg to take the pool over. If one has just failed, only this term can go on
/// without it.
#[derive(Debug)]
pub struct OpenTerm {
    pub(super) leadership: Leadership,
    /// The last that the coordinator sent.
    pub(super) header: Header,
}

impl OpenTerm {
    /// Whether the leg that has `header` shows that nobody has taken the pool over since.
    pub(super) fn is_valid_on(&self, header: &Header) -> bool {
        header.is_attached
            && self.leadership.term == Some(header.promised)
            && self.leadership.is_stable(header.leg)
    }
}

/// Why a pool cannot be opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// No leg answers.
    NoAnswer,
    /// This leg may have writes that the others lack, and does not answer.
    Needs(SocketAddr),
    /// The pool is new, and this leg does not answer.
    NotMade(SocketAddr),
    /// Every leg has been replaced.
    NoCopy,
    /// The pool is new, and the servers disagree about which leg is the first.
    TablesDiffer,
    /// The legs belong to different pools.
    TwoPools,
    /// This leg is needed, and its server answers, but its disk is offline.
    Offline(SocketAddr),
    /// This leg is needed, and a new leg has taken its place.
    Replaced(SocketAddr),
    /// This leg was written while it was not mirrored.
    Diverged(SocketAddr),
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoAnswer => f.write_str("waiting for any of its legs: start the servers that mirror= lists"),
            Self::Needs(leg) => write!(f, "waiting for the leg on {leg}, which may have writes that the others lack: bring back its server and its line in the table. Only if its data is lost for good, run `ndctl pool force` on another"),
            Self::Offline(leg) => write!(f, "waiting for the leg on {leg}, whose disk is offline or too small: see `ndctl status` there. Only if that disk is lost for good, run `ndctl pool force` on another"),
            Self::Replaced(leg) => write!(f, "waiting for the leg on {leg}, which has been replaced or restored, and may have had writes that the others lack: start every server, and if it still waits, run `ndctl pool force` on the one with the best data"),
            Self::Diverged(leg) => write!(f, "the leg on {leg} was written while it was not mirrored: on that server, run `ndctl pool force` to keep what it holds, or `ndctl pool replace` to keep what the others hold"),
            Self::NotMade(leg) => write!(f, "waiting for the leg on {leg}, since a new pool needs all of its legs: start that server, with the same line in its table"),
            Self::NoCopy => f.write_str("every leg has been replaced: run `ndctl pool force` on the one that has the data"),
            Self::TablesDiffer => f.write_str("the servers' tables name different first legs: give all the same mirror="),
            Self::TwoPools => f.write_str("its legs belong to different pools: run `ndctl pool replace` on those that are to be overwritten"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Decision {
    Wait(Obstacle),
    Create {
        source: usize,
    },
    /// `base` has the newest view, and `up_to_date` are current in it.
    TakeOver {
        base: usize,
        up_to_date: LegSet,
    },
    Continue {
        base: usize,
        up_to_date: LegSet,
    },
}

/// The leg with the newest view, among those of a pool that `is_meant`.
pub(super) fn newest(known: &Headers, is_meant: impl Fn(&View) -> bool) -> Option<(usize, View)> {
    let views = known
        .iter()
        .enumerate()
        .filter_map(|(leg, header)| Some((leg, header.filter(|header| !header.is_blank())?.view)));
    views.filter(|(_, view)| is_meant(view)).max_by_key(|(_, view)| view.epoch)
}

/// Decides for a coordinator that has a term. None if it has none, or another coordinator has taken over.
pub(super) fn decide_own_term(
    known: &Headers,
    leadership: &Leadership,
    own: &View,
) -> Option<Decision> {
    let term = leadership.term?;
    let stable_legs_that = |test: &dyn Fn(&Header) -> bool| {
        LegSet::of(|leg| {
            known[leg].is_some_and(|header| leadership.is_stable(header.leg) && test(&header))
        })
    };
    let base = newest(known, |view| view.pool == own.pool);
    if base.is_some_and(|(_, view)| view.epoch.term > term)
        || !stable_legs_that(&|header| header.promised != term).is_empty()
    {
        return None;
    }
    let up_to_date = stable_legs_that(&|header| header.suits(own));
    if let Some((base, _)) = base
        && !up_to_date.is_empty()
    {
        return Some(Decision::Continue { base, up_to_date });
    }
    let needed = own.entries().find(|entry| leadership.is_stable(entry.leg));
    Some(Decision::Wait(needed.map_or(Obstacle::NoAnswer, |entry| Obstacle::Needs(entry.address))))
}

/// Decides for a coordinator that has no term.
pub(super) fn decide_takeover(known: &Headers, addresses: &Addresses) -> Decision {
    let headers = || known.iter().flatten();
    let Some((base, view)) = newest(known, |_| true) else {
        return decide_creation(known, addresses);
    };
    let is_diverged = |leg: &usize| known[*leg].is_some_and(|header| header.is_diverged());
    if let Some(address) = (0..MAX_LEGS).find(is_diverged).and_then(|leg| addresses[leg]) {
        return Decision::Wait(Obstacle::Diverged(address));
    }
    if headers().any(|header| !header.is_blank() && header.view.pool != view.pool) {
        return Decision::Wait(Obstacle::TwoPools);
    }
    let up_to_date = LegSet::of(|leg| known[leg].is_some_and(|header| view.is_current(header.leg)));
    // The coordinator of this view cannot have gone on without a leg that it closed. Any later coordinator needed a
    // majority of the current legs, so a closed majority shows that there was none.
    let voters = headers().filter(|header| {
        view.is_current(header.leg) && header.view.epoch == view.epoch && !header.is_attached
    });
    let absent = view.current().find(|entry| {
        headers().all(|header| header.leg != entry.leg) && !may_skip(entry, &view, known, addresses)
    });
    let obstacle_at = |entry: ViewEntry| {
        if headers().any(|header| header.leg == entry.leg) {
            Obstacle::Offline(entry.address)
        } else if replacement_of(&entry, &view, known, addresses).is_some() {
            Obstacle::Replaced(entry.address)
        } else {
            Obstacle::Needs(entry.address)
        }
    };
    let has_a_disk = headers().any(|header| view.is_current(header.leg) && header.suits(&view));
    match (absent, view.current().next()) {
        (Some(entry), _) if voters.count() * 2 <= view.current().count() || !has_a_disk => {
            Decision::Wait(obstacle_at(entry))
        }
        (_, Some(entry)) if !has_a_disk => Decision::Wait(obstacle_at(entry)),
        (_, None) => Decision::Wait(Obstacle::NoCopy),
        _ => Decision::TakeOver { base, up_to_date },
    }
}

/// Whether the pool need not wait for a leg, because its server has replaced it and knew of no later view than `view`.
/// That server's record may have been an old one, so every other server must answer too: one of them would have the
/// later view.
fn may_skip(entry: &ViewEntry, view: &View, known: &Headers, addresses: &Addresses) -> bool {
    let answers = |address: SocketAddr| header_at(address, known, addresses).is_some();
    let is_no_later = |other: Header| other.predecessor.epoch <= view.epoch;
    replacement_of(entry, view, known, addresses).is_some_and(is_no_later)
        && view.entries().all(|entry| answers(entry.address))
        && known.iter().flatten().flat_map(|header| header.listed).flatten().all(answers)
}

fn header_at(address: SocketAddr, known: &Headers, addresses: &Addresses) -> Option<Header> {
    known[addresses.iter().position(|known| *known == Some(address))?]
}

/// What answers in the place of a leg: a new one, or an earlier one from a backup. A leg that knows nothing of the pool
/// does not count, since its server may only lack its state folder.
pub(super) fn replacement_of(
    entry: &ViewEntry,
    view: &View,
    known: &Headers,
    addresses: &Addresses,
) -> Option<Header> {
    header_at(entry.address, known, addresses).filter(|header| {
        [header.view.pool, header.predecessor.pool].contains(&view.pool)
            && view.entries().all(|entry| entry.leg != header.leg)
    })
}

/// Decides for a pool whose legs are all blank.
fn decide_creation(known: &Headers, addresses: &Addresses) -> Decision {
    let headers = || known.iter().flatten();
    let leg_at = |address: SocketAddr| {
        (0..MAX_LEGS).find(|leg| {
            addresses[*leg] == Some(address)
                && known[*leg].is_some_and(|header| header.capacity > 0)
        })
    };
    let Some(first) = headers().next().and_then(|header| header.listed[0]) else {
        return Decision::Wait(Obstacle::NoAnswer);
    };
    let absent = headers()
        .flat_map(|header| header.listed)
        .flatten()
        .find(|address| leg_at(*address).is_none());
    let is_replaced = headers().any(|header| header.is_replacement);
    match (absent, leg_at(first)) {
        (Some(address), _) if is_replaced => Decision::Wait(Obstacle::Needs(address)),
        (Some(address), _) => Decision::Wait(Obstacle::NotMade(address)),
        _ if is_replaced => Decision::Wait(Obstacle::NoCopy),
        (_, Some(source)) if headers().all(|header| header.listed[0] == Some(first)) => {
            Decision::Create { source }
        }
        _ => Decision::Wait(Obstacle::TablesDiffer),
    }
}

/// What a client would wait for, if it came now and reached these legs.
pub fn obstacle(known: &Headers, addresses: &Addresses) -> Option<Obstacle> {
    if let Decision::Wait(obstacle) = decide_takeover(known, addresses) {
        Some(obstacle)
    } else {
        None
    }
}
