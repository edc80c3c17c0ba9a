//! Which connects get a session, and how much memory.

use super::{Sessions, send};
use crate::doors::nd::connection::{Connection, Keyed, Pause};
use crate::io::group::Units;
use crate::model::refused::CLOSE_SOME;
use nd_proto::extended::Key;
use nd_proto::extended::packet::{Body, Envelope, Packet};
use nd_proto::extended::seal::{Offer, Proven, SEAL_OVERHEAD, Terms};
use nd_proto::extended::server::Session;
use nd_sys::datagram::{Outlet, Route};
use std::net::IpAddr;
use std::time::{Duration, Instant};

/// Bytes each way that a session may have under way. Pages are taken only as they are used.
const WIDE_STREAM: usize = 4 << 20;
const NARROW_STREAM: usize = 320 << 10;
/// An address's later sessions are narrow, so that all of them together take under 200 MiB.
const WIDE_PER_ADDRESS: usize = 4;
/// A session for every unit that a machine can have, twice over.
const SESSIONS_PER_ADDRESS: usize = 256;
/// The sessions without a key that an address which has one may make. They serve only to say why they are refused.
const UNPROVEN_PER_ADDRESS: usize = 8;
const MAX_SESSIONS: usize = 16_384;
/// Machines that are in no table are refused beyond this many sessions, so that they cannot crowd out the others.
const MAX_FOR_STRANGERS: usize = MAX_SESSIONS / 4;
/// The most from one address in a second. Each costs the group some 150 µs.
const KEYED_HANDSHAKES: u32 = 64;

impl Sessions {
    /// Answers a connect whose cookie is good.
    pub(super) fn connect(
        &mut self,
        now: Instant,
        route: Route,
        packet: Packet<'_>,
        max_packet: u16,
        units: &mut Units,
        outlet: &mut dyn Outlet,
    ) {
        let Packet { envelope, body } = packet;
        let known: Option<usize> = self.by_channel.get(&(route.peer, envelope.channel)).copied();
        if let Some(earlier) = known.map(|slot| &self.connections[slot]) {
            if envelope.session == earlier.attempt {
                return send(outlet, route, envelope.answer(), acceptance(earlier, max_packet));
            }
            let is_late: bool = envelope.session < earlier.attempt;
            let would_drop_key: bool =
                earlier.keyed.is_some() && matches!(body, Body::Connect { .. });
            if is_late || would_drop_key {
                return;
            }
        }
        let mut proven: Option<(Key, Proven)> = None;
        if let Body::KeyedConnect { cookie, max_packet, proof } = body {
            proven =
                self.check_proof(now, route, Offer { envelope, cookie, max_packet }, proof, units);
            if proven.is_none() {
                return;
            }
        }
        if let Some(slot) = known {
            self.remove(slot, false, units);
        }

        let own = Envelope { session: (self.random)(), ..envelope.answer() };
        let session: Option<Session> =
            self.new_session(now, route, own, max_packet, proven.is_some(), units);
        let mut keyed: Option<Box<Keyed>> = None;
        if let Some((key, proven)) = proven {
            // A packet size of 0 is how a keyed client is refused.
            let max_packet: u16 = if session.is_some() { max_packet } else { 0 };
            let terms = Terms { session: own.session, max_packet, state: units.state() };
            let Some((proof, seal)) = proven.answer(terms) else { return };
            keyed = Some(Box::new(Keyed { key, seal, proof }));
        }
        match (session, keyed) {
            (None, None) => send(outlet, route, envelope.answer(), Body::Reset),
            (None, Some(keyed)) => {
                send(outlet, route, envelope.answer(), Body::KeyedAccept { proof: &keyed.proof })
            }
            (Some(mut session), keyed) => {
                session.announce(units.state());
                let connection = self.add_connection(now, route, envelope, session, keyed);
                send(outlet, route, envelope.answer(), acceptance(connection, max_packet));
            }
        }
    }

    /// Returns the key that a keyed connect has proven. None if it has been refused, which is logged.
    fn check_proof(
        &mut self,
        now: Instant,
        route: Route,
        offer: Offer,
        proof: &[u8],
        units: &Units,
    ) -> Option<(Key, Proven)> {
        let Some(key) = units.layout().key_of(route.peer.ip()) else {
            let what: &str = "has a key, and this server has none for it";
            self.refuse(route, what, "leave out --key, or make one here with `ndctl key`", units);
            return None;
        };
        let Some(proven) = Proven::check(&key, offer, proof) else {
            let what: &str = "its key is not the one that this server has for it";
            let remedy: &str =
                "make a new one with `ndctl key CLIENT --replace`, and give it to the machine";
            self.refuse(route, what, remedy, units);
            return None;
        };
        if !self.allows_handshake(now, route.peer.ip()) {
            self.refuse(route, "makes too many handshakes", CLOSE_SOME, units);
            return None;
        }
        Some((key, proven))
    }

    /// None if its packets would be too small, or there is no room for it.
    fn new_session(
        &self,
        now: Instant,
        route: Route,
        envelope: Envelope,
        max_packet: u16,
        is_proven: bool,
        units: &Units,
    ) -> Option<Session> {
        let overhead: u16 = if is_proven { SEAL_OVERHEAD as u16 } else { 0 };
        let max_packet: u16 = max_packet.checked_sub(overhead)?;
        let size: Option<usize> = self.stream_size(route.peer.ip(), is_proven, units);
        let session = size.and_then(|size| Session::new(now, envelope, max_packet, size).ok());
        if session.is_none() {
            self.refuse(route, "got no session, since there are too many", CLOSE_SOME, units);
        }
        session
    }

    fn allows_handshake(&mut self, now: Instant, address: IpAddr) -> bool {
        if now >= self.counted_from + Duration::from_secs(1) {
            self.handshakes.clear();
            self.counted_from = now;
        }
        let count = self.handshakes.entry(address).or_default();
        *count += 1;
        *count <= KEYED_HANDSHAKES
    }

    /// The size of the streams of a new session. None if the address may have no more sessions.
    fn stream_size(&self, address: IpAddr, is_proven: bool, units: &Units) -> Option<usize> {
        let most = if units.layout().client_at(address).is_some() {
            MAX_SESSIONS
        } else {
            MAX_FOR_STRANGERS
        };
        let is_unproven = !is_proven && units.layout().key_of(address).is_some();
        let its_own = self.by_channel.iter().filter(|((peer, _), slot)| {
            peer.ip() == address && self.connections[**slot].keyed.is_some() == is_proven
        });
        let count = its_own.count();
        let most_its_own: usize =
            if is_unproven { UNPROVEN_PER_ADDRESS } else { SESSIONS_PER_ADDRESS };
        if self.connections.len() >= most || count >= most_its_own {
            None
        } else if count < WIDE_PER_ADDRESS && !is_unproven {
            Some(WIDE_STREAM)
        } else {
            Some(NARROW_STREAM)
        }
    }

    fn add_connection(
        &mut self,
        now: Instant,
        route: Route,
        envelope: Envelope,
        session: Session,
        keyed: Option<Box<Keyed>>,
    ) -> &Connection {
        self.made = self.made.wrapping_add(1);
        let slot = self.connections.vacant_key();
        self.connections.insert(Connection {
            session,
            route,
            token: u64::from(self.made) << 32 | slot as u64,
            attempt: envelope.session,
            connected_at: now,
            handle: None,
            in_flight: 0,
            is_scheduled: false,
            pause: Pause::Idle,
            keyed,
        });
        self.by_channel.insert((route.peer, envelope.channel), slot);
        self.deadlines.resize(self.deadlines.len().max(slot + 1), None);
        self.schedule(slot)
    }
}

fn acceptance(connection: &Connection, max_packet: u16) -> Body<'_> {
    match &connection.keyed {
        Some(keyed) => Body::KeyedAccept { proof: &keyed.proof },
        None => Body::Accept { session: connection.session.envelope().session, max_packet },
    }
}
