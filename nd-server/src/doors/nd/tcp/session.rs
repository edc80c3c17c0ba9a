//! One connection's requests, passed to the units, and their answers.

use crate::doors::stream::{CloseReason, Wire};
use crate::io::group::Units;
use crate::model::message::{HandleId, Identity, OpenRequest, Target};
use crate::model::refused::{CHECK_CLIENT, Machine};
use nd_base::{Errno, Geometry, Op, Refusal, Request, RequestId, ServerState, Transport};
use nd_proto::extended::server::EXPIRY;
use nd_proto::extended::tcp::{self, FromClient, HEARTBEAT_INTERVAL};
use nd_sys::Buffer;
use std::time::Instant;

/// A write whose data is still coming.
struct Filling {
    id: RequestId,
    request: Request,
    buffer: Buffer,
    filled: usize,
}

#[derive(Default)]
pub(in crate::doors::nd) struct Session {
    has_greeted: bool,
    /// The client has said that it is leaving.
    is_leaving: bool,
    handle: Option<HandleId>,
    /// The opens and requests that the units have yet to answer.
    in_flight: usize,
    filling: Option<Filling>,
    /// It has stopped reading until the server has room, so the client's silence shows nothing.
    is_paused: bool,
}

impl Session {
    pub fn has_greeted(&self) -> bool {
        self.has_greeted
    }

    /// Starts the requests that have come. `token` names the connection in events.
    pub fn advance(
        &mut self,
        token: u64,
        born_at: Instant,
        wire: &mut Wire,
        units: &mut Units,
    ) -> Result<(), CloseReason> {
        if std::mem::take(&mut self.is_paused) {
            wire.excuse_silence();
        }
        while self.step(token, born_at, wire, units)? {}
        let is_gone: bool = wire.heard_at() + EXPIRY <= units.now;
        if is_gone || (self.is_paused && wire.has_hung_up()) {
            return Err(CloseReason::Lost);
        }
        Ok(())
    }

    /// Returns whether it got any further.
    fn step(
        &mut self,
        token: u64,
        born_at: Instant,
        wire: &mut Wire,
        units: &mut Units,
    ) -> Result<bool, CloseReason> {
        if let Some(filling) = self.filling.take() {
            return self.fill(filling, wire, units);
        }
        let parsed = tcp::parse_request(wire.input(), self.has_greeted);
        let Some((message, length)) = parsed.map_err(CloseReason::fault)? else {
            return Ok(wire.fill()?);
        };
        if wire.is_congested() {
            return Ok(false);
        }
        match message {
            FromClient::Hello => {
                self.has_greeted = true;
                wire.send(&tcp::welcome());
                wire.send(&tcp::PADDING);
                self.announce(units.state(), wire);
            }
            FromClient::Ping => wire.send(&tcp::heartbeat()),
            FromClient::Close => {
                self.is_leaving = true;
                return Err(CloseReason::Left);
            }
            FromClient::Open { .. } if self.handle.is_some() => {
                return Err(CloseReason::fault("it asked for a second unit in one session"));
            }
            FromClient::Open { unit, access, claim, can_wait_for_room } => {
                let request = OpenRequest {
                    peer: wire.peer.ip(),
                    target: Target::Unit(unit),
                    access,
                    identity: Identity::Claim(claim),
                    transport: Transport::Tcp,
                    connected_at: born_at,
                    key: None,
                };
                let handle: HandleId = units.open(token, request);
                units.set_can_wait_for_room(handle, can_wait_for_room);
                self.handle = Some(handle);
                self.in_flight += 1;
            }
            FromClient::Io { id, request } => {
                if !self.start(id, request, wire, units)? {
                    return Ok(false);
                }
                wire.requests += 1;
            }
            FromClient::Invalid { id, errno } => {
                wire.send(&tcp::done(id, Err(errno), None));
                let machine = Machine::at(wire.peer.ip(), units.layout());
                machine.refused(Transport::Tcp, "sent a request that is not valid", CHECK_CLIENT);
            }
            _ => return Err(CloseReason::fault("it sent a message that this door lacks")),
        }
        wire.consume(length);
        Ok(true)
    }

    /// False if the request must wait.
    fn start(
        &mut self,
        id: RequestId,
        request: Request,
        wire: &mut Wire,
        units: &mut Units,
    ) -> Result<bool, CloseReason> {
        let Some(handle) = self.handle else {
            return Err(CloseReason::fault("it sent a request with no unit open"));
        };
        if self.in_flight >= RequestId::COUNT {
            self.is_paused = true;
            return Ok(false);
        }
        if !request.op.carries_data() {
            self.submit(id, request, None, units);
            return Ok(true);
        }
        if wire.has_had_its_turn() || (wire.suits_zero_copy(&request) && !wire.drain(units)?) {
            return Ok(false);
        }
        let buffer: Option<Buffer> = if units.has_room_for(handle, &request, 0) {
            wire.take_buffer(units, false)
        } else {
            wire.awaits_disk = true;
            None
        };
        match buffer {
            None => self.is_paused = true,
            Some(buffer) if request.op == Op::Read => {
                self.read(id, request, buffer, wire, units)?
            }
            Some(buffer) => self.filling = Some(Filling { id, request, buffer, filled: 0 }),
        }
        Ok(!self.is_paused)
    }

    fn read(
        &mut self,
        id: RequestId,
        request: Request,
        mut buffer: Buffer,
        wire: &mut Wire,
        units: &mut Units,
    ) -> Result<(), CloseReason> {
        let Some(handle) = self.handle else { return Ok(()) };
        let header = tcp::done(id, Ok(request.length), units.flush_count(handle));
        let length: usize = request.length as usize;
        if wire.suits_zero_copy(&request) && units.is_in_memory(handle, &request) {
            return Ok(wire.send_from_cache(&header, handle, &request, buffer, units)?);
        }
        if units.read_at_once(handle, &request, [&mut buffer.bytes_mut()[..length], &mut []]) {
            wire.send(&header);
            wire.send_buffer(buffer, length);
        } else {
            self.submit(id, request, Some(buffer), units);
        }
        Ok(())
    }

    fn fill(
        &mut self,
        mut filling: Filling,
        wire: &mut Wire,
        units: &mut Units,
    ) -> Result<bool, CloseReason> {
        let length: usize = filling.request.length as usize;
        let moved = wire.read_into(&mut filling.buffer.bytes_mut()[filling.filled..length]);
        filling.filled += moved.as_ref().unwrap_or(&0);
        if filling.filled < length {
            self.filling = Some(filling);
            moved?;
            return Ok(false);
        }
        self.submit(filling.id, filling.request, Some(filling.buffer), units);
        Ok(true)
    }

    fn submit(
        &mut self,
        id: RequestId,
        request: Request,
        buffer: Option<Buffer>,
        units: &mut Units,
    ) {
        if let Some(handle) = self.handle {
            self.in_flight += 1;
            units.submit(handle, id.0.into(), request, buffer);
        }
    }

    pub fn on_opened(&mut self, result: Result<Geometry, Refusal>, wire: &mut Wire, units: &Units) {
        self.in_flight -= 1;
        let Some(handle) = self.handle else { return };
        if result.is_err() {
            self.handle = None;
        }
        let answer = tcp::opened(result, units.flush_count(handle), units.takes_commands(handle));
        wire.send(answer.as_bytes());
    }

    pub fn on_done(
        &mut self,
        tag: u64,
        request: &Request,
        buffer: Option<Buffer>,
        result: Result<(), Errno>,
        wire: &mut Wire,
        units: &mut Units,
    ) {
        self.in_flight -= 1;
        let has_data: bool = request.op == Op::Read && result.is_ok();
        let length: u32 = if has_data { request.length } else { 0 };
        let flush_count: Option<u64> = self.handle.and_then(|handle| units.flush_count(handle));
        wire.send(&tcp::done(RequestId(tag as u16), result.map(|()| length), flush_count));
        match buffer {
            Some(buffer) if length > 0 => wire.send_buffer(buffer, length as usize),
            Some(buffer) => wire.return_buffer(units, buffer),
            None => {}
        }
    }

    pub fn announce(&self, state: ServerState, wire: &mut Wire) {
        if self.has_greeted {
            wire.send(tcp::state(state).as_bytes());
        }
    }

    /// So that the client can tell a slow disk, or its own slow link, from a server that has gone.
    /// Returns whether it has queued one.
    pub fn send_heartbeat_if_owed(&self, now: Instant, wire: &mut Wire) -> bool {
        let is_receiving: bool =
            self.filling.is_some() && now < wire.heard_at() + HEARTBEAT_INTERVAL;
        let is_owed: bool = self.in_flight > 0 || self.is_paused || is_receiving;
        let is_due: bool = is_owed && wire.is_flushed();
        if is_due {
            wire.send(&tcp::heartbeat());
        }
        is_due
    }

    pub fn end(self, units: &mut Units) {
        if let Some(filling) = self.filling {
            units.return_buffer(filling.buffer);
        }
        if let Some(handle) = self.handle {
            units.close(handle, self.is_leaving);
        }
    }
}
