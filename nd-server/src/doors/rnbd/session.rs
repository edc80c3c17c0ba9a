//! The devices that one RTRS session has open.

use crate::group::Units;
use crate::message::{HandleId, Identity, OpenRequest};
use nd_base::{Access, Errno, Geometry, Refusal, Transport};
use rnbd::{DeviceId, DevicePath, OpenReply};
use rtrs::{Direction, Incoming, ServerGroup};
use std::{net::IpAddr, time::Instant};

/// The way back to the clients.
pub(super) struct Answers {
    pub transport: ServerGroup,
    pub max_io_size: u32,
}

impl Answers {
    pub fn give(&mut self, request: Incoming, result: Result<(), Errno>) {
        self.transport.answer(request.key, request.buffer, result);
    }

    /// Answers a read with `reply` as its data.
    pub fn reply(&mut self, mut request: Incoming, reply: &[u8]) {
        let fits = has_room(&request, reply.len());
        if fits {
            request.buffer.bytes_mut()[..reply.len()].copy_from_slice(reply);
        }
        self.give(request, if fits { Ok(()) } else { Err(Errno::EINVAL) });
    }

    fn opened(&mut self, request: Incoming, device: DeviceId, geometry: Geometry) {
        let geometry = Geometry { max_transfer: self.max_io_size, ..geometry };
        self.reply(request, &OpenReply { device, geometry }.emit());
    }
}

fn has_room(request: &Incoming, reply_size: usize) -> bool {
    request.direction == Direction::Read && request.length as usize >= reply_size
}

/// A unit always has the same id. After a reconnect the kernel's client may quote an id from its last session, and
/// that must not reach another unit.
fn id_of(path: &DevicePath) -> DeviceId {
    DeviceId(path.unit.minor().into())
}

struct Device {
    path: DevicePath,
    handle: HandleId,
    token: u64,
    /// Opens that wait for the core's answer.
    waiting: Vec<Incoming>,
}

pub(super) struct Session {
    pub name: String,
    /// The address of its first path, which says which client it is.
    pub peer: IpAddr,
    uuid: u128,
    connected_at: Instant,
    devices: Vec<Device>,
}

impl Session {
    pub const fn new(connected_at: Instant, uuid: u128, name: String, peer: IpAddr) -> Self {
        Self { name, peer, uuid, connected_at, devices: Vec::new() }
    }

    fn position(&self, id: DeviceId) -> Option<usize> {
        self.devices.iter().position(|device| id_of(&device.path) == id)
    }

    pub fn handle(&self, id: DeviceId) -> Option<HandleId> {
        self.position(id).map(|index| self.devices[index].handle)
    }

    pub fn has(&self, token: u64) -> bool {
        self.devices.iter().any(|device| device.token == token)
    }

    /// As in the kernel's server, opening a device again gives the same open, whatever the mode.
    pub fn open(
        &mut self,
        token: u64,
        path: DevicePath,
        access: Access,
        request: Incoming,
        units: &mut Units,
        answers: &mut Answers,
    ) {
        if !has_room(&request, OpenReply::SIZE) {
            return answers.give(request, Err(Errno::EINVAL));
        }
        let id = id_of(&path);
        if let Some(device) = self.devices.iter_mut().find(|device| device.path == path) {
            if !device.waiting.is_empty() {
                return device.waiting.push(request);
            } else if let Some(geometry) = units.geometry(device.handle) {
                return answers.opened(request, id, geometry);
            }
        }
        // Any that is there has been revoked, or was opened under another claim.
        self.close(id, true, units, answers);
        let Self { peer, connected_at, .. } = *self;
        let identity = path.claim.map_or(Identity::Session(self.uuid), Identity::Claim);
        let open = OpenRequest {
            peer,
            unit: path.unit,
            access,
            identity,
            transport: Transport::Rdma,
            connected_at,
        };
        self.devices.push(Device {
            path,
            handle: units.open(token, open),
            token,
            waiting: vec![request],
        });
    }

    pub fn on_opened(
        &mut self,
        token: u64,
        result: Result<Geometry, Refusal>,
        answers: &mut Answers,
    ) {
        let Some(device) = self.devices.iter_mut().find(|device| device.token == token) else {
            return;
        };
        for request in device.waiting.drain(..) {
            match result {
                Ok(geometry) => answers.opened(request, id_of(&device.path), geometry),
                Err(refusal) => answers.give(request, Err(device.path.errno_for(refusal))),
            }
        }
        self.devices.retain(|device| device.token != token || result.is_ok());
    }

    pub fn close(
        &mut self,
        id: DeviceId,
        on_purpose: bool,
        units: &mut Units,
        answers: &mut Answers,
    ) {
        let Some(device) = self.position(id).map(|index| self.devices.swap_remove(index)) else {
            return;
        };
        units.close(device.handle, on_purpose);
        device.waiting.into_iter().for_each(|request| answers.give(request, Err(Refusal::REVOKED)));
    }

    pub fn end(mut self, on_purpose: bool, units: &mut Units, answers: &mut Answers) {
        while let Some(id) = self.devices.last().map(|device| id_of(&device.path)) {
            self.close(id, on_purpose, units, answers);
        }
    }
}
