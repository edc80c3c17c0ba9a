//! The sessions of one socket: handshakes, finding a packet's session, timers and limits. No socket and no clock.

mod admission;

use super::connection::{Connection, Pause};
use crate::io::door::Event;
use crate::io::group::Units;
use crate::model::refused::{ADD_MACHINE, CHECK_CLIENT, Machine, TURN_ON};
use nd_base::{Sectors, Transport, UnitName};
use nd_control::status::SessionStatus;
use nd_proto::classic::{self, discovery};
use nd_proto::extended::packet::{Body, Envelope, MAX_PACKET, Packet};
use nd_proto::extended::server::Cookies;
use nd_sys::datagram::{Datagram, Outlet, Route};
use slab::Slab;
use std::collections::HashMap;
use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

/// Timers are looked through at most this often.
const TICK: Duration = Duration::from_micros(500);

/// The sessions of extended nd on one socket. The caller supplies the packets and the time.
pub struct Sessions {
    transport: Transport,
    random: Box<dyn FnMut() -> u64 + Send>,
    cookies: Cookies,
    connections: Slab<Connection>,
    /// By slot, apart from the connections so that a search touches little memory.
    deadlines: Vec<Option<Instant>>,
    earliest: Option<Instant>,
    by_channel: HashMap<(SocketAddr, u32), usize>,
    /// The slots with `is_scheduled`.
    active: Vec<usize>,
    /// When a connection that has stayed in `active` is to go on.
    resume_at: Option<Instant>,
    /// How many sessions there have been, which makes each token unique.
    made: u32,
    /// The keyed handshakes of each address since `counted_from`.
    handshakes: HashMap<IpAddr, u32>,
    counted_from: Instant,
    /// Space for a sealed packet in plain text.
    room: Vec<u8>,
    /// What the sessions that have ended sent again.
    resent_packets: u64,
}

fn send(outlet: &mut dyn Outlet, route: Route, envelope: Envelope, body: Body<'_>) {
    outlet.send(route, &mut |buffer| Some(Packet { envelope, body }.emit(buffer)));
}

impl Sessions {
    /// Starts with no session. `random` must give unguessable numbers.
    pub fn new(
        now: Instant,
        transport: Transport,
        mut random: Box<dyn FnMut() -> u64 + Send>,
    ) -> Self {
        Self {
            transport,
            cookies: Cookies::new(now, [random(), random()]),
            random,
            connections: Slab::new(),
            deadlines: Vec::new(),
            earliest: None,
            by_channel: HashMap::new(),
            active: Vec::new(),
            resume_at: None,
            made: 0,
            handshakes: HashMap::new(),
            counted_from: now,
            room: vec![0; MAX_PACKET],
            resent_packets: 0,
        }
    }

    /// Takes in one datagram. `max_packet` says what its interface can carry. Follow a batch with `take_requests`.
    pub fn receive(
        &mut self,
        now: Instant,
        datagram: Datagram<'_>,
        max_packet: &dyn Fn() -> usize,
        units: &mut Units,
        outlet: &mut dyn Outlet,
    ) {
        let route = datagram.route;
        let Ok(Packet { envelope, body }) = Packet::parse(datagram.bytes) else {
            // Raw IP also carries classic nd, whose door speaks for itself.
            // A single zero is how a mirror's other servers ask whether this port is open.
            if self.transport == Transport::Udp && !datagram.is_broadcast && datagram.bytes != [0] {
                self.refuse(route, "sent a datagram that is not extended nd", CHECK_CLIENT, units);
            }
            return answer_classic(datagram, units, outlet);
        };
        match body {
            _ if envelope.from_server => {}
            Body::Hello => {
                let listed: bool = units.layout().client_at(route.peer.ip()).is_some();
                let state = units.state();
                // Another server on the network may be the one that this machine is looking for.
                if !datagram.is_broadcast || (listed && state.serving) {
                    let cookie = self.cookies.issue(now, route.peer, envelope);
                    send(outlet, route, envelope.answer(), Body::Welcome { cookie, listed, state });
                } else if !state.serving {
                    self.refuse(route, "looks for a server, and this one is off", TURN_ON, units);
                } else {
                    self.refuse(
                        route,
                        "looks for a server, and is not in the table",
                        ADD_MACHINE,
                        units,
                    );
                }
            }
            _ if datagram.is_broadcast => {}
            Body::Connect { cookie, max_packet: theirs }
            | Body::KeyedConnect { cookie, max_packet: theirs, .. } => {
                if self.cookies.is_valid(now, route.peer, envelope, cookie) {
                    let max_packet = max_packet().min(theirs.into()).min(MAX_PACKET) as u16;
                    self.connect(now, route, Packet { envelope, body }, max_packet, units, outlet);
                } else {
                    let remedy: &str = "if it goes on, check that no two machines have one address";
                    self.refuse(route, "connected with an old or wrong cookie", remedy, units);
                }
            }
            _ => {
                let slot = self.by_channel.get(&(route.peer, envelope.channel)).copied();
                match slot
                    .filter(|slot| self.connections[*slot].session.envelope() == envelope.answer())
                {
                    Some(slot) => self.deliver(now, slot, body, datagram.bytes, units),
                    None if body == Body::Reset => {}
                    None => send(outlet, route, envelope.answer(), Body::Reset),
                }
            }
        }
    }

    fn refuse(&self, route: Route, what: impl Display, remedy: &str, units: &Units) {
        Machine::at(route.peer.ip(), units.layout()).refused(self.transport, what, remedy);
    }

    /// Gives a packet to its session. A keyed session hears only what is sealed.
    fn deliver(
        &mut self,
        now: Instant,
        slot: usize,
        body: Body<'_>,
        bytes: &[u8],
        units: &mut Units,
    ) {
        let mut room = std::mem::take(&mut self.room);
        let body = match &mut self.connections[slot].keyed {
            Some(keyed) => keyed
                .seal
                .open(bytes, &mut room)
                .and_then(|inner| Some(Packet::parse(inner).ok()?.body)),
            None => Some(body),
        };
        match body {
            Some(Body::Reset) => self.remove(slot, true, units),
            Some(body) => self.schedule(slot).session.receive(now, &body),
            None => self.refuse(
                self.connections[slot].route,
                "sent a packet that is a repeat, or is not sealed with its key",
                "if it goes on, look for a faulty network or another machine with its address",
                units,
            ),
        }
        self.room = room;
    }

    fn remove(&mut self, slot: usize, on_purpose: bool, units: &mut Units) {
        let connection = self.connections.remove(slot);
        self.by_channel.remove(&(connection.route.peer, connection.session.envelope().channel));
        self.active.retain(|active| *active != slot);
        self.deadlines[slot] = None;
        self.resent_packets += connection.session.resent_packets();
        if let Some(handle) = connection.handle {
            units.close(handle, on_purpose);
        }
    }

    fn schedule(&mut self, slot: usize) -> &mut Connection {
        let connection = &mut self.connections[slot];
        if !connection.is_scheduled {
            connection.is_scheduled = true;
            self.active.push(slot);
        }
        connection
    }

    /// Starts the requests that have come whole.
    pub fn take_requests(&mut self, now: Instant, units: &mut Units) {
        let mut index = 0;

        while let Some(&slot) = self.active.get(index) {
            let connection = &mut self.connections[slot];
            match connection.take_requests(now, self.transport, units) {
                Ok(pause) => {
                    connection.pause = pause;
                    index += 1;
                }
                Err(error) => {
                    let route: Route = connection.route;
                    let what: String = format!("was dropped for a bad message: {error}");
                    self.refuse(route, what, CHECK_CLIENT, units);
                    self.remove(slot, false, units);
                }
            }
        }
    }

    /// Passes an event to the session that it is for.
    pub fn on_event(&mut self, now: Instant, mut event: Event, units: &mut Units) {
        match event {
            Event::Opened { token, .. }
            | Event::Denied { token, .. }
            | Event::Listed { token, .. }
            | Event::Done { token, .. }
            | Event::Revoked { token, .. } => {
                let slot = token as u32 as usize;
                if self.connections.get(slot).is_some_and(|connection| connection.token == token) {
                    self.schedule(slot).on_event(now, &mut event, units);
                }
            }
            Event::StateChanged => {
                for slot in 0..self.deadlines.len() {
                    if self.connections.contains(slot) {
                        self.schedule(slot).session.announce(units.state());
                    }
                }
            }
        }
        if let Event::Done { buffer: Some(buffer), .. } = event {
            units.return_buffer(buffer);
        }
    }

    /// Runs timers, and sends what each scheduled session has ready.
    pub fn transmit(&mut self, now: Instant, units: &mut Units, outlet: &mut dyn Outlet) {
        if self.earliest.is_some_and(|at| at <= now) {
            self.earliest = None;
            self.run_timers(now, units);
        }
        self.take_requests(now, units);
        self.resume_at = None;
        self.active.retain(|&slot| {
            let connection = &mut self.connections[slot];
            while outlet
                .send(connection.route, &mut |buffer| connection.emit(now, &mut self.room, buffer))
            {
            }
            // Another door may free a buffer after this one has looked. A backlog that stays waits for an acknowledgement.
            let resume_at = match connection.pause {
                Pause::NoBuffer => Some(now + TICK * 20),
                Pause::Backlog if !connection.has_backlog() => Some(now),
                Pause::Backlog | Pause::Idle => None,
            };
            self.resume_at = self.resume_at.into_iter().chain(resume_at).min();
            connection.is_scheduled = resume_at.is_some();
            let deadline = connection.session.deadline();
            self.deadlines[slot] = Some(deadline);
            self.earliest = Some(self.earliest.map_or(deadline, |at| at.min(deadline)));
            connection.is_scheduled
        });
    }

    fn run_timers(&mut self, now: Instant, units: &mut Units) {
        for slot in 0..self.deadlines.len() {
            match self.deadlines[slot] {
                Some(at) if at > now => {
                    self.earliest =
                        Some(self.earliest.map_or(at, |earliest| earliest.min(at)).max(now + TICK))
                }
                Some(_) if self.connections[slot].session.has_expired(now) => {
                    self.remove(slot, false, units)
                }
                Some(_) => {
                    self.schedule(slot);
                }
                None => {}
            }
        }
    }

    /// When `transmit` is due even if nothing arrives.
    pub fn deadline(&self) -> Option<Instant> {
        self.earliest.into_iter().chain(self.resume_at).min()
    }

    /// How many packets it has ever sent again.
    pub fn resent_packets(&self) -> (Transport, u64) {
        let open: u64 = self
            .connections
            .iter()
            .map(|(_, connection)| connection.session.resent_packets())
            .sum();
        (self.transport, self.resent_packets + open)
    }

    /// A line of status for each session.
    pub fn status(&self, now: Instant) -> Vec<SessionStatus> {
        let describe = |connection: &Connection| SessionStatus {
            resent_packets: connection.session.resent_packets(),
            round_trip_us: connection.session.round_trip().map(|time| time.as_micros() as u64),
            is_keyed: connection.keyed.is_some(),
            is_silent: connection.session.is_silent(now),
            ..SessionStatus::new(self.transport, connection.route.peer.ip())
        };
        self.connections.iter().map(|(_, connection)| describe(connection)).collect()
    }
}

/// Answers nd-client's search on raw IP, if this is its server.
fn answer_classic(datagram: Datagram<'_>, units: &Units, outlet: &mut dyn Outlet) {
    let layout = units.layout();
    let route: Route = datagram.route;
    if let Ok((question, [_, _, _, _, ..])) = classic::Header::parse(datagram.bytes)
        && discovery::is_question(&question)
        && let Some(client) = layout.client_at(route.peer.ip()).filter(|_| layout.serving)
    {
        let size = UnitName::from_minor(question.minor).and_then(|name| {
            let unit = layout
                .unit(Some(client), name)
                .filter(|_| layout.key_of(route.peer.ip()).is_none())?;
            layout.size_of(route.peer.ip(), name, unit, None).or(Some(unit.place.size))
        });
        let size = size.unwrap_or(Sectors(0));
        outlet.send(route, &mut |buffer| {
            Some(discovery::answer(&question, layout.stamp.version, size, buffer))
        });
    }
}
