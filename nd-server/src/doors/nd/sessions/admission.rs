//! Which connects get a session, and how much memory.

use super::{Sessions, send};
use crate::doors::nd::connection::{Connection, Keyed, Pause};
use crate::io::group::Units;
use crate::model::refused::CLOSE_SOME;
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
/// Of an address that has a key, without it. They serve only to be told why they are refused.
const UNPROVEN_PER_ADDRESS: usize = 8;
const MAX_SESSIONS: usize = 16_384;
/// Machines that are in no table are refused beyond this many sessions, so that they cannot crowd out the others.
const MAX_FOR_STRANGERS: usize = MAX_SESSIONS / 4;
/// From one address in a second. Each costs the group some 150 µs.
const KEYED_HANDSHAKES: u32 = 64;

impl Sessions {
    /// For a connect whose cookie is good.
    pub(super) fn connect(
        &mut self,
        now: Instant,
        route: Route,
        packet: Packet<'_>,
        max_packet: u16,
        units: &mut Units,
        outlet: &mut dyn Outlet,
    ) {
        let (Packet { envelope, body }, address) = (packet, route.peer.ip());
        let known = self.by_channel.get(&(route.peer, envelope.channel)).copied();
        if let Some(earlier) = known.map(|slot| &self.connections[slot]) {
            if envelope.session == earlier.attempt {
                return send(outlet, route, envelope.answer(), acceptance(earlier, max_packet));
            } else if envelope.session < earlier.attempt
                || earlier.keyed.is_some() && matches!(body, Body::Connect { .. })
            {
                return;
            }
        }
        let proven = match (body, units.layout().key_of(address)) {
            (Body::KeyedConnect { cookie, max_packet, proof }, key) => {
                let proven = key.and_then(|key| {
                    Some((key, Proven::check(&key, Offer { envelope, cookie, max_packet }, proof)?))
                });
                match proven {
                    None if key.is_none() => {
                        let what: &str = "has a key, and this server has none for it";
                        return self.refuse(
                            route,
                            what,
                            "leave out --key, or make one here with `ndctl key`",
                            units,
                        );
                    }
                    None => {
                        let what: &str = "its key is not the one that this server has for it";
                        return self.refuse(route, what, "make a new one with `ndctl key CLIENT --replace`, and give it to the machine", units);
                    }
                    Some(_) if !self.allows_handshake(now, address) => {
                        return self.refuse(route, "makes too many handshakes", CLOSE_SOME, units);
                    }
                    proven => proven,
                }
            }
            _ => None,
        };
        known.into_iter().for_each(|slot| self.remove(slot, false, units));
        let (number, overhead) =
            ((self.random)(), if proven.is_some() { SEAL_OVERHEAD as u16 } else { 0 });
        let session = max_packet.checked_sub(overhead).and_then(|most| {
            let size = self.stream_size(address, proven.is_some(), units);
            let made = size.and_then(|size| {
                Session::new(now, Envelope { session: number, ..envelope.answer() }, most, size)
                    .ok()
            });
            if made.is_none() {
                self.refuse(route, "got no session, since there are too many", CLOSE_SOME, units);
            }
            made
        });
        let terms = Terms {
            session: number,
            max_packet: if session.is_some() { max_packet } else { 0 },
            state: units.state(),
        };
        let keyed = proven.map(|(key, proven)| {
            proven.answer(terms).map(|(proof, seal)| Box::new(Keyed { key, seal, proof }))
        });
        match (session, keyed) {
            (_, Some(None)) => {}
            (None, None) => send(outlet, route, envelope.answer(), Body::Reset),
            (None, Some(Some(keyed))) => {
                send(outlet, route, envelope.answer(), Body::KeyedAccept { proof: &keyed.proof })
            }
            (Some(mut session), keyed) => {
                session.announce(units.state());
                let connection = self.seat(now, route, envelope, session, keyed.flatten());
                send(outlet, route, envelope.answer(), acceptance(connection, max_packet));
            }
        }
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

    /// None if it may have no more sessions.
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
        let has_room = self.connections.len() < most
            && count < if is_unproven { UNPROVEN_PER_ADDRESS } else { SESSIONS_PER_ADDRESS };
        has_room.then_some(if count < WIDE_PER_ADDRESS && !is_unproven {
            WIDE_STREAM
        } else {
            NARROW_STREAM
        })
    }

    fn seat(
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
            needs_attention: false,
            pause: Pause::Idle,
            keyed,
        });
        self.by_channel.insert((route.peer, envelope.channel), slot);
        self.deadlines.resize(self.deadlines.len().max(slot + 1), None);
        self.attend_to(slot)
    }
}

fn acceptance(connection: &Connection, max_packet: u16) -> Body<'_> {
    match &connection.keyed {
        Some(keyed) => Body::KeyedAccept { proof: &keyed.proof },
        None => Body::Accept { session: connection.session.envelope().session, max_packet },
    }
}
