//! The names that the first release had for methods, constants and variants which have since been renamed.
#![allow(non_upper_case_globals)]

use crate::mirror::{Action, Header, Leg, LegSetup, PeerLeg, PeerMonitor, View, ViewEntry};
use crate::span::{Audit, MapIo, MapServer, Piece, SpanMap};
use crate::{Command, Kind};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

#[doc(hidden)]
impl Command {
    pub const Ask: Self = Self::GroupRequest;
    pub const Answer: Self = Self::GroupReply;
}

#[doc(hidden)]
impl Kind {
    pub const Fronted: Self = Self::Gateway;
}

#[doc(hidden)]
impl Action {
    pub const Attend: Self = Self::Coordinate;
}

#[doc(hidden)]
impl View {
    pub fn seats(&self) -> impl Iterator<Item = ViewEntry> + use<> {
        self.entries()
    }
}

#[doc(hidden)]
impl PeerMonitor {
    pub const MOST_LEGS: usize = Self::MAX_REPORTED_LEGS;
    pub const EVIDENCE: Duration = Self::FAILURE_WINDOW;

    pub fn sight(&self, now: Instant, peer: SocketAddr, identity: u64) -> Option<PeerLeg> {
        self.peer_leg(now, peer, identity)
    }

    pub fn vouch_for(&self, now: Instant, header: &Header, identity: u64) -> bool {
        self.may_read(now, header, identity)
    }

    pub fn duty(
        &self,
        now: Instant,
        me: SocketAddr,
        leg: &Leg,
        setup: &LegSetup,
    ) -> Option<Action> {
        self.next_action(now, me, leg, setup)
    }
}

#[doc(hidden)]
impl SpanMap {
    pub fn has_debts(&self) -> bool {
        self.has_pending_frees()
    }
}

#[doc(hidden)]
impl<E: MapIo> MapServer<E> {
    pub fn survey(&mut self) -> Result<Audit, String> {
        self.audit()
    }

    pub fn settle(&mut self) -> Result<(), String> {
        self.reclaim()
    }

    pub fn confirms(&mut self, unit: u64, piece: &Piece) -> bool {
        self.has_piece(unit, piece)
    }
}
