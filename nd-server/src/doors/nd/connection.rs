//! One session's requests, passed to the units, and their answers.

use crate::io::door::Event;
use crate::io::group::Units;
use crate::model::message::{HandleId, Identity, OpenRequest, Target};
use crate::model::refused::{CHECK_CLIENT, Machine};
use nd_base::{Op, Refusal, RequestId, Transport};
use nd_proto::WireError;
use nd_proto::extended::server::{Ask, Session};
use nd_proto::extended::{Key, seal::Seal};
use nd_sys::Buffer;
use nd_sys::datagram::Route;
use std::time::Instant;

/// A connection takes no request while this much waits to be sent. So its answers are still in the processor's cache
/// when they go, and the other connections get their turn in between.
const MOST_BACKLOG: usize = 96 << 10;

/// Why a connection has stopped taking requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pause {
    Idle,
    NoBuffer,
    Backlog,
}

#[derive(Debug)]
pub(super) struct Keyed {
    pub key: Key,
    pub seal: Seal,
    /// The proof that went in the accept, kept in case that packet is lost.
    pub proof: Vec<u8>,
}

#[derive(Debug)]
pub(super) struct Connection {
    pub session: Session,
    pub route: Route,
    /// Comes back in each event for this connection, and is never used for another.
    pub token: u64,
    /// The client's count in the handshake that made it.
    pub attempt: u64,
    pub connected_at: Instant,
    pub handle: Option<HandleId>,
    pub in_flight: usize,
    pub is_scheduled: bool,
    pub pause: Pause,
    pub keyed: Option<Box<Keyed>>,
}

impl Connection {
    /// Starts the requests that have come.
    pub fn take_requests(
        &mut self,
        now: Instant,
        transport: Transport,
        units: &mut Units,
    ) -> Result<Pause, WireError> {
        while self.in_flight < RequestId::COUNT
            && let Some(ask) = self.session.peek()?
        {
            if self.has_backlog() {
                return Ok(Pause::Backlog);
            }
            let peer = self.route.peer.ip();
            match (ask, self.handle) {
                (Ask::List, _) => {
                    self.session.take(&mut []);
                    units.list(self.token, peer, self.key());
                }
                (Ask::Open { unit, access, claim }, None) => {
                    self.session.take(&mut []);
                    let request = OpenRequest {
                        peer,
                        target: Target::Unit(unit),
                        access,
                        identity: Identity::Claim(claim),
                        transport,
                        connected_at: self.connected_at,
                        key: self.key(),
                    };
                    let handle: HandleId = units.open(self.token, request);
                    units.set_can_wait_for_room(handle, self.session.can_wait_for_room());
                    self.handle = Some(handle);
                }
                (Ask::Open { .. }, Some(_)) => {
                    self.session.take(&mut []);
                    self.session.opened(Err(Refusal::Invalid));
                    let what: &str = "asked for a second unit in one session";
                    Machine::at(peer, units.layout()).refused(transport, what, CHECK_CLIENT);
                }
                (Ask::Io { id, request }, None) => {
                    self.session.take(&mut []);
                    self.session.done(now, id, &request, Err(Refusal::REVOKED));
                    let what: &str = "sent a request with no unit open";
                    Machine::at(peer, units.layout()).refused(transport, what, CHECK_CLIENT);
                }
                (Ask::Io { id, request }, Some(handle))
                    if request.op == Op::Read
                        && self.session.answer_at_once(id, request.length, |parts| {
                            units.read_at_once(handle, &request, parts)
                        }) => {}
                (Ask::Io { request, .. }, Some(handle))
                    if request.op.carries_data() && !units.has_room_for(handle, &request, 0) =>
                {
                    return Ok(Pause::NoBuffer);
                }
                (Ask::Io { id, request }, Some(handle)) => {
                    let mut buffer: Option<Buffer> = None;
                    if request.op.carries_data() {
                        buffer = units.take_buffer(self.in_flight);
                        if buffer.is_none() {
                            return Ok(Pause::NoBuffer);
                        }
                    }
                    self.session.take(buffer.as_mut().map_or(&mut [], |buffer| buffer.bytes_mut()));
                    self.in_flight += 1;
                    units.submit(handle, id.0.into(), request, buffer);
                }
            }
        }
        Ok(Pause::Idle)
    }

    fn key(&self) -> Option<Key> {
        self.keyed.as_ref().map(|keyed| keyed.key)
    }

    /// As [`Session::emit`]. A keyed session's packet is first written to `room`.
    pub fn emit(&mut self, now: Instant, room: &mut [u8], buffer: &mut [u8]) -> Option<usize> {
        let Some(keyed) = &mut self.keyed else { return self.session.emit(now, buffer) };
        let length = self.session.emit(now, room)?;
        keyed.seal.close(self.session.envelope(), &room[..length], buffer)
    }

    pub fn has_backlog(&self) -> bool {
        self.session.backlog() >= MOST_BACKLOG
    }

    /// A buffer stays in `event`, for the caller to give back.
    pub fn on_event(&mut self, now: Instant, event: &mut Event, units: &Units) {
        self.session.set_flush_count(self.handle.and_then(|handle| units.flush_count(handle)));
        match event {
            Event::Opened { result, .. } => {
                if result.is_err() {
                    self.handle = None;
                }
                self.session.set_takes_commands(
                    self.handle.is_some_and(|handle| units.takes_commands(handle)),
                );
                self.session.opened(*result);
            }
            Event::Listed { units, .. } => self.session.listing(std::mem::take(units)),
            Event::Done { tag, request, buffer, result, .. } => {
                self.in_flight -= 1;
                let data =
                    result.map(|()| buffer.as_ref().map_or(&[][..], |buffer| buffer.bytes()));
                self.session.done(now, RequestId(*tag as u16), request, data);
            }
            Event::Revoked { .. } => self.session.revoke(),
            Event::StateChanged | Event::Denied { .. } => {}
        }
    }
}
