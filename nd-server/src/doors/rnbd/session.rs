//! The devices that one RTRS session has open.

use super::naming::ParsedName;
use super::refusals::ClientError;
use crate::io::group::Units;
use crate::model::message::{HandleId, Identity, OpenRequest};
use crate::model::refused::Machine;
use nd_base::{Access, Errno, Geometry, Refusal, Transport};
use rnbd::{DeviceId, OpenReply};
use rtrs::{Direction, Incoming, ServerGroup, SessionId};
use std::{
    net::IpAddr,
    time::{Duration, Instant},
};

/// A client opens its devices as soon as one path is back, and the kernel's does not ask twice. So a new session from
/// an address that the table does not list has this long to bring one that it does.
const PATHS_GRACE: Duration = Duration::from_secs(5);

/// Sends the answers to requests.
pub(super) struct Responder {
    pub transport: ServerGroup,
    pub max_io_size: u32,
}

impl Responder {
    pub fn give(&mut self, request: Incoming, result: Result<(), Errno>) {
        self.transport.answer(request.key, request.buffer, result);
    }

    pub fn refuse(&mut self, request: Incoming, peer: IpAddr, error: ClientError, units: &Units) {
        error.report(&Machine::at(peer, units.layout()));
        self.give(request, Err(error.errno()));
    }

    /// Answers a read with `reply` as its data.
    pub fn reply(&mut self, mut request: Incoming, peer: IpAddr, reply: &[u8], units: &Units) {
        if !has_room(&request, reply.len()) || !request.buffer.copy_in(0, reply) {
            return self.refuse(request, peer, ClientError::WrongLength, units);
        }

        self.give(request, Ok(()));
    }

    fn opened(&mut self, request: Incoming, device: &Device, geometry: Geometry, units: &Units) {
        let geometry = Geometry { max_transfer: self.max_io_size, ..geometry };
        let claimed: Option<HandleId> = device.handle.filter(|_| device.parsed.claim().is_some());
        let count: Option<u64> = claimed.and_then(|handle| units.flush_count(handle));
        let reply: OpenReply = OpenReply { device: device.parsed.id, geometry };
        self.reply(request, device.peer, &reply.emit_with_flush_count(count), units);
    }
}

fn has_room(request: &Incoming, reply_size: usize) -> bool {
    request.direction == Direction::Read && request.length as usize >= reply_size
}

struct Device {
    parsed: ParsedName,
    access: Access,
    /// None while the open is held for another path.
    handle: Option<HandleId>,
    /// The address that the open was made under.
    peer: IpAddr,
    token: u64,
    /// Opens that wait for the core's answer.
    waiting: Vec<Incoming>,
}

impl Device {
    fn fail_waiting(self, errno: Errno, responder: &mut Responder) {
        for request in self.waiting {
            responder.give(request, Err(errno));
        }
    }
}

pub(super) struct Session {
    pub id: SessionId,
    pub name: String,
    /// Says which client it is: the first of its paths' addresses that the table lists, or else the first.
    pub peer: IpAddr,
    /// As its last open said.
    pub can_wait_for_room: bool,
    uuid: u128,
    connected_at: Instant,
    devices: Vec<Device>,
}

impl Session {
    pub const fn new(
        id: SessionId,
        connected_at: Instant,
        uuid: u128,
        name: String,
        peer: IpAddr,
    ) -> Self {
        Self { id, name, peer, can_wait_for_room: false, uuid, connected_at, devices: Vec::new() }
    }

    pub fn parse_name(&self, name: &[u8], searches: bool) -> Result<ParsedName, Errno> {
        ParsedName::parse(name, searches.then_some((self.uuid, &self.name)))
    }

    fn position(&self, id: DeviceId) -> Option<usize> {
        self.devices.iter().position(|device| device.parsed.id == id)
    }

    pub fn handle(&self, id: DeviceId) -> Option<HandleId> {
        self.devices[self.position(id)?].handle
    }

    pub fn has(&self, token: u64) -> bool {
        self.devices.iter().any(|device| device.token == token)
    }

    /// Takes the first of its paths' addresses that the table lists as its own. Returns whether there is one.
    fn identify(&mut self, units: &Units, responder: &Responder) -> bool {
        let mut addresses = std::iter::once(self.peer).chain(responder.transport.peers(self.id));
        let listed = addresses.find(|address| units.layout().client_at(*address).is_some());
        self.peer = listed.unwrap_or(self.peer);
        listed.is_some()
    }

    /// As in the kernel's server, opening a device again gives the same open, whatever the mode.
    pub fn open(
        &mut self,
        token: u64,
        parsed: ParsedName,
        access: Access,
        request: Incoming,
        units: &mut Units,
        responder: &mut Responder,
    ) {
        if !has_room(&request, OpenReply::SIZE) {
            return responder.refuse(request, self.peer, ClientError::WrongLength, units);
        }
        let id = parsed.id;
        if let Some(device) = self.devices.iter_mut().find(|device| device.parsed.id == id) {
            if device.parsed.target != parsed.target {
                return responder.refuse(
                    request,
                    self.peer,
                    ClientError::SameId(parsed.target),
                    units,
                );
            }
            if device.parsed == parsed {
                if !device.waiting.is_empty() {
                    device.waiting.push(request);
                    return;
                }
                if let Some(geometry) = device.handle.and_then(|handle| units.geometry(handle)) {
                    return responder.opened(request, device, geometry, units);
                }
            }
        }
        // Any that is there has been revoked, or was opened under another claim.
        self.close(id, true, units, responder);
        self.identify(units, responder);
        let device =
            Device { parsed, access, handle: None, peer: self.peer, token, waiting: vec![request] };
        self.ask(device, units);
    }

    fn ask(&mut self, device: Device, units: &mut Units) {
        let Self { peer, connected_at, .. } = *self;
        let open = OpenRequest {
            peer,
            target: device.parsed.target.clone(),
            access: device.access,
            identity: device.parsed.claim().map_or(Identity::Session(self.uuid), Identity::Claim),
            transport: Transport::Rdma,
            connected_at,
            key: None,
        };
        let handle: HandleId = units.open(device.token, open);
        units.set_can_wait_for_room(handle, self.can_wait_for_room);
        self.devices.push(Device { handle: Some(handle), peer, ..device });
    }

    pub fn on_opened(
        &mut self,
        token: u64,
        result: Result<Geometry, Refusal>,
        units: &Units,
        responder: &mut Responder,
    ) {
        let Some(device) = self.devices.iter_mut().find(|device| device.token == token) else {
            return;
        };
        match result {
            Ok(geometry) => {
                for request in std::mem::take(&mut device.waiting) {
                    responder.opened(request, device, geometry, units);
                }
            }
            Err(Refusal::NoSuchUnit) if units.layout().client_at(device.peer).is_none() => {
                device.handle = None
            }
            Err(refusal) => {
                let errno = device.parsed.errno_for(refusal);
                self.refuse(token, errno, responder);
            }
        }
    }

    pub fn refuse(&mut self, token: u64, errno: Errno, responder: &mut Responder) {
        for device in self.devices.extract_if(.., |device| device.token == token) {
            device.fail_waiting(errno, responder);
        }
    }

    pub fn holds_opens(&self) -> bool {
        self.devices.iter().any(|device| device.handle.is_none())
    }

    /// Makes the held opens again if a listed path has come, or refuses them once it is too late for one.
    pub fn review_held(&mut self, now: Instant, units: &mut Units, responder: &mut Responder) {
        let is_listed = self.identify(units, responder);
        if !is_listed && now < self.connected_at + PATHS_GRACE {
            return;
        }
        let held: Vec<Device> =
            self.devices.extract_if(.., |device| device.handle.is_none()).collect();
        for device in held {
            if is_listed {
                self.ask(device, units);
            } else {
                let errno = device.parsed.errno_for(Refusal::NoSuchUnit);
                device.fail_waiting(errno, responder);
            }
        }
    }

    pub fn close(
        &mut self,
        id: DeviceId,
        on_purpose: bool,
        units: &mut Units,
        responder: &mut Responder,
    ) {
        let Some(index) = self.position(id) else { return };
        let device: Device = self.devices.swap_remove(index);
        if let Some(handle) = device.handle {
            units.close(handle, on_purpose);
        }
        device.fail_waiting(Refusal::REVOKED, responder);
    }

    pub fn end(mut self, on_purpose: bool, units: &mut Units, responder: &mut Responder) {
        while let Some(id) = self.devices.last().map(|device| device.parsed.id) {
            self.close(id, on_purpose, units, responder);
        }
    }
}
