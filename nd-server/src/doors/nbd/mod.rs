//! NBD on TCP, for hypervisors and the kernel's driver.

mod programs;
mod protocol;
mod session;
mod tls;

pub(crate) use protocol::Nbd;
pub use tls::TlsSettings;

use super::stream::{CloseReason, Connection, Streams, Wire};
use crate::io::door::{Door, Event};
use crate::io::group::Units;
use crate::model::layout::Layout;
use crate::model::message::{HandleId, Identity, OpenRequest, Target};
use crate::model::refused::Machine;
use nbd::{Handshake, Offer, Step, Tls};
use nd_base::{Access, Geometry, Refusal, Transport, UnitName};
use nd_control::status::SessionStatus;
use nd_proto::extended::message::ListedUnit;
use nd_sys::keyed::Key;
use programs::{Program, Programs};
use rustls::ServerConnection;
use session::Session;
use std::net::IpAddr;
use std::{os::fd::BorrowedFd, sync::Arc, time::Instant};

/// The TCP port that is assigned to NBD.
pub const PORT: u16 = 10809;
/// After each step of a TLS handshake, others wait this many times as long, so that they take a small part of a group.
const TLS_REST: u32 = 7;
/// Every store takes any range of bytes, and keeps changes to neighbouring bytes apart.
const BLOCK_SIZE: u32 = 1;

struct Client {
    handshake: Handshake,
    /// The step of the handshake that the core has yet to answer.
    asked: Option<Step>,
    open: Option<Open>,
    session: Option<Session>,
}

struct Open {
    unit: UnitName,
    handle: HandleId,
    program: Arc<Program>,
}

impl Open {
    fn advance(
        &self,
        session: &mut Session,
        wire: &mut Wire,
        units: &mut Units,
    ) -> Result<Turn, CloseReason> {
        if session.advance(wire, units)? {
            self.program.note_request();
        }
        Ok(Turn::Over)
    }
}

/// Takes connections through their handshakes.
struct Negotiator {
    tls: Option<TlsSettings>,
    tls_rests_until: Instant,
    programs: Arc<Programs>,
}

enum Turn {
    Over,
    Established,
    Deferred,
}

impl Negotiator {
    fn new_client(&self) -> Client {
        let tls: Tls = match &self.tls {
            None => Tls::Off,
            Some(settings) if settings.is_required => Tls::Required,
            Some(_) => Tls::Optional,
        };
        let handshake = Handshake::offering(UnitName::ROOT, Offer { tls, inquiries: true });
        Client { handshake, asked: None, open: None, session: None }
    }

    fn negotiate(
        &mut self,
        now: Instant,
        key: Key,
        connection: &mut Connection<Client>,
        units: &mut Units,
    ) -> Result<Turn, CloseReason> {
        let Connection { wire, state: client, born_at, .. } = connection;
        while client.asked.is_none() && !wire.is_congested() {
            // TLS must not start, nor the socket close, before what is owed in plain text has gone.
            wire.flush(units)?;
            if !wire.is_flushed() {
                break;
            }
            let mut input = wire.input();
            let step = client.handshake.step(&mut input).map_err(CloseReason::fault)?;
            wire.consume(wire.input().len() - input.len());
            if let Some(option) = client.handshake.take_refusal() {
                let machine = Machine::at(wire.peer.ip(), units.layout());
                machine.refused(Transport::Nbd, option.what, option.remedy);
            }
            match step {
                Step::Send => {
                    wire.send(client.handshake.output());
                    client.handshake.sent(usize::MAX);
                }
                Step::Receive if wire.socket.is_shaking_hands() && wire.socket.is_readable => {
                    let started = Instant::now();
                    if started < self.tls_rests_until {
                        return Ok(Turn::Deferred);
                    }
                    let filled = wire.fill();
                    self.tls_rests_until = Instant::now() + started.elapsed() * TLS_REST;
                    if !filled? {
                        break;
                    }
                }
                Step::Receive if wire.fill()? => {}
                Step::Receive => break,
                Step::StartTls => {
                    let config = self.tls.as_ref().ok_or(CloseReason::Lost)?.config.clone();
                    wire.socket.tls =
                        Some(ServerConnection::new(config).map_err(CloseReason::fault)?.into());
                }
                Step::List | Step::Describe(_) => {
                    units.list(key.0, wire.peer.ip(), None);
                    client.asked = Some(step);
                }
                Step::Open(unit) => {
                    let program = self.programs.join(now, wire.peer.ip(), unit);
                    let request = OpenRequest {
                        peer: wire.peer.ip(),
                        target: Target::Unit(unit),
                        access: if units.layout().is_read_only_alone(wire.peer.ip(), unit) {
                            Access::ReadOnly
                        } else {
                            Access::ReadWrite
                        },
                        identity: Identity::Program(program.number),
                        transport: Transport::Nbd,
                        connected_at: *born_at,
                        key: None,
                    };
                    client.open = Some(Open { unit, handle: units.open(key.0, request), program });
                    client.asked = Some(step);
                }
                Step::Transmit(terms) => {
                    let open: &Open = client.open.as_ref().ok_or(CloseReason::Lost)?;
                    client.session = Some(Session::new(terms, open.unit, open.handle));
                    return Ok(Turn::Established);
                }
                Step::Close => return Err(CloseReason::Left),
            }
        }
        // A client that has given up must not be made a writer once the server is on.
        if client.asked.is_some() && wire.socket.has_hung_up && wire.input().is_empty() {
            wire.fill()?;
        }
        Ok(Turn::Over)
    }
}

impl Client {
    fn on_listed(&mut self, units: &[ListedUnit], peer: IpAddr, layout: &Layout) {
        match self.asked.take() {
            Some(Step::Describe(name)) => {
                let found =
                    units.iter().find(|listed| listed.unit == name).map(|listed| Geometry {
                        size: listed.size,
                        block_size: BLOCK_SIZE,
                        read_only: layout.is_read_only_alone(peer, name),
                        max_transfer: u32::MAX,
                        max_discard: u32::MAX,
                        max_zero: u32::MAX,
                    });
                if found.is_none() {
                    let is_keyed: bool = layout.key_of(peer).is_some();
                    let refusal = if is_keyed { Refusal::NeedsKey } else { Refusal::NoSuchUnit };
                    Machine::at(peer, layout).refused_open(Transport::Nbd, name, refusal);
                }
                self.handshake.export(found.ok_or(Refusal::NoSuchUnit));
            }
            _ => self.handshake.list(units.iter().map(|listed| listed.unit)),
        }
    }
}

struct NbdDoor {
    streams: Streams<Client>,
    negotiator: Negotiator,
}

impl NbdDoor {
    fn new(streams: Streams<Client>, tls: Option<TlsSettings>, programs: Arc<Programs>) -> Self {
        Self { streams, negotiator: Negotiator { tls, tls_rests_until: Instant::now(), programs } }
    }

    /// Gives each connection that needs one a turn.
    fn serve(&mut self, now: Instant, units: &mut Units) {
        for _ in 0..self.streams.active_count() {
            let Some((key, connection)) = self.streams.next_active(now) else { continue };
            let turn = match &mut connection.state {
                Client { session: Some(session), open: Some(open), .. } => {
                    open.advance(session, &mut connection.wire, units)
                }
                _ => self.negotiator.negotiate(now, key, connection, units),
            };
            let outcome = turn.and_then(|turn| {
                match turn {
                    Turn::Over => {}
                    Turn::Established => self.streams.establish(key)?,
                    Turn::Deferred => self.streams.defer(key),
                }
                self.streams.end_turn(key, units)
            });
            if let Err(why) = outcome {
                self.close(key, &why, units);
            }
        }
        while let Some((key, why)) = self.streams.next_to_close() {
            self.close(key, &why, units);
        }
    }

    fn close(&mut self, key: Key, why: &CloseReason, units: &mut Units) {
        if let Some(Client { open, session, .. }) = self.streams.remove(key, why, units) {
            if let Some(session) = session {
                session.end(units);
            }
            // It has no reconnect that could be told from a new client, so nothing is kept for one.
            if let Some(open) = open {
                units.close(open.handle, true);
            }
        }
    }
}

impl Door for NbdDoor {
    fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.streams.fd()
    }

    fn receive(&mut self, now: Instant, is_readable: bool, units: &mut Units) -> bool {
        self.streams.poll(now, is_readable, || self.negotiator.new_client());
        self.serve(now, units);
        self.streams.is_busy()
    }

    fn on_event(&mut self, _: Instant, event: Event, units: &mut Units) {
        match event {
            Event::Opened { token, result } => {
                if let Some(Connection { state: client, .. }) = self.streams.schedule(Key(token)) {
                    if result.is_err() {
                        client.open = None;
                    }
                    client.asked = None;
                    let in_bytes = |geometry| Geometry { block_size: BLOCK_SIZE, ..geometry };
                    client.handshake.export(result.map(in_bytes));
                }
            }
            Event::Listed { token, units: listed } => {
                if let Some(Connection { wire, state, .. }) = self.streams.schedule(Key(token)) {
                    state.on_listed(&listed, wire.peer.ip(), units.layout());
                }
            }
            Event::Done { token, tag, buffer, result, .. } => match self
                .streams
                .schedule(Key(token))
            {
                Some(Connection { wire, state: Client { session: Some(session), .. }, .. }) => {
                    session.on_done(tag, buffer, result, wire, units);
                }
                _ => {
                    if let Some(buffer) = buffer {
                        units.return_buffer(buffer);
                    }
                }
            },
            Event::Revoked { token, .. }
                if self.streams.schedule(Key(token)).is_some_and(|one| one.wire.holds_pages()) =>
            {
                self.close(Key(token), &CloseReason::Lost, units);
            }
            // Any other revoked connection stays open and fails every request. Closing it would invite a reconnect, which
            // could not be fenced.
            Event::Revoked { .. } | Event::Denied { .. } | Event::StateChanged => {}
        }
    }

    fn transmit(&mut self, now: Instant, units: &mut Units) {
        self.serve(now, units);
    }

    fn prepare_to_sleep(&mut self, now: Instant) -> Option<Instant> {
        self.streams.deadline(now)
    }

    fn sessions(&self) -> Vec<SessionStatus> {
        self.streams.sessions()
    }
}
